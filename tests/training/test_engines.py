"""The two engines against each other. `test_elbo.py` holds each to the paper's equations."""

from unittest.mock import DEFAULT, patch

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from nf_spark.distributed.group import Group, Pending
from nf_spark.model.terms import declared
from nf_spark.panel import shard
from nf_spark.training import trainer as trainer_module
from nf_spark.training.cpu.engine import CpuEngine
from nf_spark.training.moments import quadratic_likelihoods
from nf_spark.training.plan import deal_blocks
from nf_spark.training.state import State
from nf_spark.training.tables import AdamStep, ParameterTable
from nf_spark.training.threads import Threads
from nf_spark.training.torch import engine
from nf_spark.training.torch.transfers import Transfers
from tests.model import reference
from tests.training.covariates import CURVATURE, DISPLAY, LOCAL, PAYDAY
from tests.training.trainers import differentiate, item_trainer, setup_of, trainers, working_table

ENGINES = ["fast", "reference"]
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)


@st.composite
def models(draw):
    overrides = [f"model.item.price={draw(st.sampled_from(['log', 'linear']))}"]
    for stage in ("item", "category"):
        values = {key: draw(st.booleans()) for key in ("learn_priors", "pooled_slope", "bounded_slope", "predictive")}
        values["residuals"] = draw(st.booleans())
        values["centre"] = draw(st.booleans()) or (stage == "category" and values["residuals"])
        values |= {"factors": draw(st.integers(0, 50)), "slope_factors": draw(st.integers(0, 18))}
        values["slope"] = draw(st.sampled_from(["factorised", "household"]))
        values |= {key: draw(st.sampled_from(["all", "[]"])) for key in ("features", "household_features")}
        overrides += [f"model.{stage}.{key}={value}" for key, value in values.items()]
    time = f"week_factors={draw(st.integers(0, 3))}", f"weekday_effects={draw(st.booleans())}"
    return [*overrides, *(f"model.category.{one}" for one in time)]


@seeded
@given(
    models(),
    st.sets(st.integers(0, 23), min_size=3),
    st.integers(1, 3),
    st.sampled_from([64, 2**16]),
    st.sampled_from([None, 5]),
    st.booleans(),
)
@example([], set(range(24)), 2, 64, None, True)
@example([], set(range(24)), 2, 64, 5, True)
def test_the_engines_agree_on_gradients_scores_and_information(
    wide_panel, everyone, overrides, rows, threads, run_cells, sampled, shifted
):
    block, centred = everyone.take(np.array(sorted(rows))), "model.category.centre=False" not in overrides
    plan = {
        "sampled_items": sampled,
        "sampled_categories": sampled if centred else None,
        "exact_values": not (sampled and centred),
    }
    with (
        declared(*([DISPLAY, CURVATURE, PAYDAY, LOCAL] if shifted else [])),
        patch.object(CpuEngine, "run_cells", run_cells),
        patch.object(engine, "CPU_RUN_CELLS", run_cells),
        patch.object(shard, "BLOCK_CELLS", 16 * run_cells),
    ):
        both = (trainers(setup_of(wide_panel, [block], one, threads=threads, **plan), overrides) for one in ENGINES)
        for cpu, pytorch in zip(*both, strict=True):
            ours, theirs = differentiate(cpu), differentiate(pytorch)
            for side in ("shared", "own"):
                for name, values in getattr(theirs, side).items():
                    np.testing.assert_allclose(getattr(ours, side)[name], values, rtol=1e-3, atol=2e-3, err_msg=name)
            assert ours.totals.elbo == pytest.approx(theirs.totals.elbo, rel=1e-4)
            np.testing.assert_allclose(ours.totals.residuals, theirs.totals.residuals, rtol=1e-3)
            assert cpu.validate() == pytest.approx(pytorch.validate(), rel=2e-3)
            for left, right in zip(*map(quadratic_likelihoods, (cpu, pytorch)), strict=True):
                for part in ("score", "information"):
                    np.testing.assert_allclose(getattr(left, part), getattr(right, part), rtol=2e-3, atol=5e-3)


@pytest.mark.parametrize("lazy_from", [0, 2**19], ids=["lazy", "dense"])
@pytest.mark.parametrize("sampled", [None, 4], ids=["exact", "sampled"])
def test_the_engines_take_the_same_steps(wide_panel, everyone, monkeypatch, lazy_from, sampled):
    monkeypatch.setattr(trainer_module, "LAZY_FROM", lazy_from)
    plan = {"sampled_items": sampled, "sampled_categories": sampled, "exact_values": not sampled}
    for pair in zip(
        *(trainers(setup_of(wide_panel, deal_blocks(everyone, 3), one, **plan)) for one in ENGINES), strict=True
    ):
        before = pair[0].shared.options.parameters.copy()
        np.testing.assert_allclose(*([one.run_pass(learn_priors=True) for _ in range(3)] for one in pair), rtol=1e-4)
        assert np.abs(pair[0].shared.options.parameters - before).max() > 0.05
        for left, right in zip(*map(State.of, pair), strict=True):
            np.testing.assert_allclose(left, right, rtol=1e-3, atol=2e-3)


@seeded
@given(
    st.sampled_from(ENGINES),
    st.integers(1, 5),
    st.integers(1, 40),
    st.integers(1, 9),
    st.floats(1e-3, 0.2),
    st.floats(0.05, 5),
)
def test_an_update_is_pytorchs_adam_on_the_elbos_gradient(kernels, rows, columns, steps, size, prior_std):
    parameters = torch.randn(2, rows, columns, generator=(generator := torch.Generator().manual_seed(rows)))
    table, place = ParameterTable(rows, columns + 1, {"latent": slice(1, columns + 1)}), (..., slice(1, columns + 1))
    table.parameters[place], table.parameters[0, :, 0], table.prior[:] = parameters, 7, prior_std**2
    working = working_table(table, kernels)
    optimiser = torch.optim.Adam([parameters.requires_grad_()], size, betas=(0.9, 0.99), maximize=True)
    for step in range(1, 6):
        working.draw(step)
        table.gradient[:] = torch.randn(table.gradient.shape, generator=generator)
        mean, std = parameters[0], parameters[1].exp()
        noise = (table.draw - table.parameters[0])[place] / np.exp(table.parameters[1][place])
        log_likelihood = (torch.tensor(table.gradient[place]) * (mean + std * torch.tensor(noise))).sum()
        optimiser.zero_grad()
        (log_likelihood - reference.kl(mean, std, torch.tensor(prior_std**2)) / steps).backward()
        optimiser.step()
        working.update(AdamStep(step, steps, size, 0.9))
        assert not table.gradient.any()
    np.testing.assert_allclose(table.parameters[place], parameters.detach(), atol=2e-4)
    assert (table.parameters[0, :, 0] == 7).all()
    assert (table.draw[:, 0] == 7).all()


@pytest.mark.parametrize("sampled", [None, 4], ids=["exact", "sampled"])
def test_a_step_never_reads_from_the_device_or_mixes_devices(wide_panel, everyone, monkeypatch, sampled):
    """The meta device stands in for a GPU. Like CUDA it refuses tensors left on the CPU, and as it holds no data, any
    operation that would synchronise with the host fails.
    """
    monkeypatch.setattr(trainer_module, "LAZY_FROM", 0 if sampled else 2**19)
    with declared(DISPLAY, CURVATURE, PAYDAY, LOCAL):
        # A peer that adds nothing to any sum, and answers every message with the like.
        group = Group(
            size=2,
            start_sum=lambda _: Pending(lambda: True, lambda: None),
            start_exchange=lambda rows, _, coming: Pending(lambda: True, lambda: rows[[0] * sum(coming)]),
        )
        setup = setup_of(wide_panel, deal_blocks(everyone, 3), "reference", group, sampled_items=sampled)
        for trainer in trainers(setup):
            trainer.engine = on_meta = engine.TorchEngine(trainer.shared, torch.device("meta"), Threads(1))
            with patch.multiple(on_meta, end_step=DEFAULT, end_pass=DEFAULT) as copies_back:
                trainer.run_steps([0, 1, 2])
            assert copies_back["end_step"].call_count == 3
            with pytest.raises(NotImplementedError, match="meta tensor"):
                on_meta.end_pass()


def test_households_stream_through_a_device_that_does_not_share_the_hosts_memory(wide_panel, everyone, monkeypatch):
    def fitted():
        trainer = item_trainer(setup_of(wide_panel, deal_blocks(everyone, 7), "reference"))
        return [trainer.run_pass(learn_priors=True) for _ in range(3)], [
            one.numpy().tobytes() for one in State.of(trainer)
        ]

    class Copying(Transfers):
        def __init__(self, device):
            super().__init__(device)
            self.shares_memory = False

        def upload(self, values):
            return super().upload(values).clone()

    in_place = fitted()
    monkeypatch.setattr(engine, "Transfers", Copying)
    assert fitted() == in_place
