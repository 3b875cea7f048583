"""The kernels against the PyTorch reference, which tests/model checks against the formulas."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st

from nf_spark.model.variational import Gaussians, Term
from nf_spark.panel import shard
from nf_spark.training.cpu.tables import Table
from nf_spark.training.sampling import groups
from tests.fast.twins import fast_step, twins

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
@given(models(), st.sets(st.integers(0, 23), min_size=3), st.integers(1, 3), st.sampled_from([64, 2**16]))
@example([], set(range(24)), 2, 64)
def test_elbo_gradients_and_validation_agree_with_the_reference(wide_panel, overrides, rows, threads, run_cells):
    block = wide_panel.read_shards(list(wide_panel.shards)).take(np.array(sorted(rows)))
    with patch.object(groups, "RUN_CELLS", run_cells), patch.object(shard, "BLOCK_CELLS", 16 * run_cells):
        for reference, (exposed, shared_noise, noise), fast in twins(wide_panel, block, overrides, threads):
            expected, own = reference.set_gradients(0, exposed, shared_noise, noise), reference.households[0].posterior
            sums, *found = fast_step(fast, reference, exposed, noise)
            at_own = expected.households[0] + own.parameters[0] / own.prior_variance
            by_side = reference.stage.shared.unpack(expected.shared_draw), own.unpack(at_own)
            for ours, theirs in zip(found, by_side, strict=True):
                assert ours.keys() == theirs.keys()
                for name, values in theirs.items():
                    np.testing.assert_allclose(ours[name], values, rtol=1e-3, atol=2e-3, err_msg=name)
            table = fast.blocks[0].tables[0]
            assert sums.elbo - table.kl(table.sums()) == pytest.approx(expected.elbo.item(), rel=1e-4)
            kl = sum(table.kl(table.sums()) for table in fast.shared)
            assert kl == pytest.approx(reference.stage.shared.kl().item(), rel=1e-4)
            if "residual" in expected.evidence:
                np.testing.assert_allclose(sums.evidence, expected.evidence["residual"][:, 0], rtol=1e-3)
            assert fast.validate() == pytest.approx(reference.validate(), rel=2e-3)


@seeded
@given(st.integers(1, 5), st.integers(1, 40), st.integers(1, 9), st.floats(1e-3, 0.2), st.floats(0.05, 5))
def test_an_update_is_pytorchs_adam_on_the_elbos_gradient(rows, columns, steps, size, prior_std):
    posterior = Gaussians({"term": Term(rows, columns, prior_std)}, torch.device("cpu"))
    posterior.parameters.normal_(generator=(generator := torch.Generator().manual_seed(rows)))
    table = Table(rows, columns + 1, {"term": slice(1, columns + 1)})
    table.parameters[0, :, 0] = 7
    table.read(posterior)
    optimiser = torch.optim.Adam([posterior.parameters], size, betas=(0.9, 0.99), maximize=True)
    for step in range(1, 6):
        table.sample(np.arange(rows), step)
        table.gradient[:] = torch.randn(table.gradient.shape, generator=generator)
        draw, gradient = (torch.tensor(table.term(one, "term")).ravel() for one in (table.draw, table.gradient))
        posterior.parameters.grad = posterior.elbo_gradient(gradient, draw - posterior.parameters[0], 1 / steps)
        optimiser.step()
        table.update(np.arange(rows), step, steps, size, 0.9)
        assert not table.gradient.any()
    np.testing.assert_allclose(table.term(table.parameters, "term").reshape(2, -1), posterior.parameters, atol=2e-4)
    assert (table.parameters[0, :, 0] == 7).all()
    assert (table.draw[:, 0] == 7).all()
