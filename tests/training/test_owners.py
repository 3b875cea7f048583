"""Rows that have one owner each, on three workers."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import nf_spark as nf
from nf_spark.estimators.design import design_for
from nf_spark.model.formula import Formula
from nf_spark.training import ram, trainer
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.checkpoints import Checkpoints
from nf_spark.training.plan import deal_blocks, plan_for
from nf_spark.training.sampling.category_offers import OfferIndex
from nf_spark.training.sampling.market_index import MarketIndex
from nf_spark.training.sampling.zones import Crew
from nf_spark.training.snapshot import Snapshot
from nf_spark.training.state import State
from nf_spark.training.threads import Threads
from tests.training.peers import on_workers
from tests.training.trainers import item_trainer, setup_of


def trainer_of(panel, everyone, kernels, group, overrides=(), blocks=2, **plan):
    own = everyone.take(np.arange(group.rank, len(everyone.households), group.size))
    return item_trainer(setup_of(panel, deal_blocks(own, blocks), kernels, group, **plan), overrides)


def test_owners_take_the_steps_of_workers_that_each_update_every_row(small_panel, monkeypatch, kernels):
    """Every step uses every row here, and without residuals no step reads another worker's means."""
    everyone, found = small_panel.read_shards(list(small_panel.shards)), []

    def fit(group):
        own = trainer_of(small_panel, everyone, kernels, group, overrides=["model.item.residuals=false"])
        start, elbos = own.shared.options.parameters.copy(), [own.run_pass(learn_priors=True) for _ in range(4)]
        assert np.abs(own.shared.options.parameters - start).max() > 0.05
        return own.owners is not None, elbos, own.shared.options.parameters

    for lazy_from in (0, 2**19):
        monkeypatch.setattr(trainer, "LAZY_FROM", lazy_from)
        found += on_workers(3, fit)
    assert [one[0] for one in found] == [True] * 3 + [False] * 3
    for _, elbos, parameters in found:
        np.testing.assert_allclose(elbos, found[-1][1], rtol=1e-5)
        np.testing.assert_allclose(parameters, found[-1][2], atol=1e-4)


def test_a_checkpoint_has_every_owners_state_and_suits_other_workers(
    wide_panel, everyone, monkeypatch, tmp_path, kernels
):
    monkeypatch.setattr(trainer, "LAZY_FROM", 0)
    first = Checkpoints.beside(tmp_path / "model", {}, 0, resume=False)

    def adam(own):
        return own.shared.options.moments * own.shared.options.free, own.shared.options.updated.copy()

    def saving(group):
        (own := trainer_of(wide_panel, everyone, kernels, group, sampled_items=4)).run_pass(learn_priors=False)
        replace(first).save("item", Snapshot(own, {"current": State.of(own)}), {}, group)
        return adam(own), own.run_pass(learn_priors=False)

    def restored(group):
        own = trainer_of(wide_panel, everyone, kernels, group, sampled_items=4)
        first.latest().restore("item", Snapshot(own, {"current": State.of(own)}), group)
        state = adam(own)
        own.resume_at(1, 2)
        return state, own.run_pass(learn_priors=False)

    saved, again, ((whole, _),) = on_workers(3, saving), on_workers(3, restored), on_workers(1, restored)
    assert [elbo for _, elbo in again] == [elbo for _, elbo in saved]
    for rank, (state, _) in enumerate(saved):
        assert state[0].any()
        for part, of_all in zip(state, whole, strict=True):
            np.testing.assert_array_equal(part, of_all[rank::3])


def test_a_workers_ram_for_items_falls_as_workers_are_added(small_panel, monkeypatch):
    for constant in ("LAZY_FROM", "_PER_PURCHASE_READ", "_PER_HOUSEHOLD"):
        monkeypatch.setattr(ram, constant, 0)
    needs = []
    for workers in (1, 2, 3):
        settings = nf.load_settings({"train": {"workers": workers}})
        design, plan = design_for(small_panel, settings.model), plan_for(small_panel, settings.model, settings.train)
        needs.append(ram.ram_for(small_panel, design, plan, settings).resident)
    assert (needs[0] - needs[1]) / (needs[0] - needs[2]) == pytest.approx((1 / 2) / (2 / 3), rel=0.01)


def test_workers_divide_the_indices_of_zones_and_days_and_each_ends_with_the_whole(tiny_store_panel):
    panel, everyone = tiny_store_panel, tiny_store_panel.read_shards(list(tiny_store_panel.shards))
    items = item_trainer(setup_of(panel, [everyone])).stage

    def indices(group):
        crew, arrays, ones = Crew(group, Threads(2)), ArrayStore(np.inf), np.ones(items.options, np.float32)
        offers = OfferIndex(Formula(items.design, "category"), panel.market, panel.days, arrays, crew)
        return offers._values, MarketIndex(items, panel, ones, ones, arrays, crew).values

    (alone,) = on_workers(1, indices)
    for found in on_workers(3, indices):
        for ours, whole in zip(found, alone, strict=True):
            assert np.nan_to_num(whole).any()
            np.testing.assert_array_equal(ours, whole)


def test_what_is_done_while_waiting_for_an_owner_does_not_change_the_fit(wide_panel, everyone, monkeypatch):
    """Only the CPU engine builds batches while it waits."""
    monkeypatch.setattr(trainer, "LAZY_FROM", 0)

    def fit(group, is_done):
        def paced(start):
            return lambda *given: start(*given)._replace(is_done=lambda: is_done)

        group = replace(group, start_sum=paced(group.start_sum), start_exchange=paced(group.start_exchange))
        own, leads = trainer_of(wide_panel, everyone, "fast", group, blocks=3, sampled_items=4), set()

        def batch(block, split, step, run, build=own.batch):
            leads.add(step - own.steps_taken)
            return build(block, split, step, run)

        own.batch = batch
        elbos = [own.run_pass(learn_priors=True) for _ in range(2)]
        return max(leads), elbos, [tensor.numpy().tobytes() for tensor in State.of(own)]

    idle, busy = (on_workers(3, partial(fit, is_done=is_done)) for is_done in (True, False))
    for one, other in zip(idle, busy, strict=True):
        assert one[0] < other[0]
        assert one[1:] == other[1:]
