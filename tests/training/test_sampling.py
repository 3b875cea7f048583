"""Sampled options, lazy rows and streaming."""

import logging
import tempfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nf_spark as nf
from nf_spark.distributed.group import Group, Pending
from nf_spark.model.item_stage import ItemStage
from nf_spark.model.store import fill_stage, read_households
from nf_spark.model.terms import declared
from nf_spark.panel.calendar import TRAIN
from nf_spark.training import arrays, plan, ram, trainer
from nf_spark.training.cpu import softmax
from nf_spark.training.plan import deal_blocks, plan_for
from nf_spark.training.sampling.groups import RunId
from nf_spark.training.sampling.strata import stratify
from nf_spark.training.state import State
from nf_spark.training.tables import AdamStep, ParameterTable
from tests.helpers import QUICK, UNTRACKED, files_in
from tests.training.covariates import DISPLAY, on_display
from tests.training.shops import KnownShop
from tests.training.trainers import differentiate, item_trainer, setup_of, trainers, working_table


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(st.lists(st.lists(st.integers(0, 10**6), min_size=1, max_size=40), min_size=1, max_size=4), st.integers(2, 20))
def test_strata_divide_each_family_into_as_many_as_were_asked_for(families, most):
    widths = np.array(list(map(len, families)))
    strata = stratify(np.concatenate(families).astype(float), widths, most)
    np.testing.assert_array_equal(np.diff(strata.first), widths.clip(max=most))
    np.testing.assert_array_equal(
        strata.of[strata.order], np.arange(len(strata.edges) - 1).repeat(np.diff(strata.edges))
    )
    for own, options in zip(
        *(np.split(one, widths.cumsum()) for one in (strata.order, np.arange(widths.sum()))), strict=True
    ):
        assert sorted(own) == list(options)


def test_sampled_categories_give_an_unbiased_gradient(wide_panel, everyone, kernels):
    exact, sampled = (
        list(trainers(setup_of(wide_panel, [everyone], kernels, sampled_categories=size)))[1] for size in (None, 4)
    )
    expected, values = differentiate(exact), exact.sampler.values

    def exact_values(groups, cells, run):
        whole = exact.sampler.batch(groups, exact.sampler.training, 0, run).cells
        x = values(groups, whole, run).reshape(len(groups.day), -1)
        trips = np.split(x, groups.edges[1:-1])
        options = np.split(np.where(cells.weight > 0, cells.option, -1), cells.start[1:-1])
        return np.concatenate([rows[:, own].ravel() for rows, own in zip(trips, options, strict=True)])

    sampled.sampler.values, batch, draws = exact_values, sampled.batch, []
    for sample in range(300):
        # The same draws of the latents, on another sample.
        sampled.batch = lambda block, split, _, run, sample=sample: batch(block, split, sample, run)
        draws.append(differentiate(sampled))
    for side, name in (
        ("shared", "intercept"),
        ("shared", "slope_own"),
        ("shared", "week_factor"),
        ("own", "intercept"),
    ):
        found = np.array([getattr(draw, side)[name] for draw in draws], float)
        error = found.std(0) / len(draws) ** 0.5
        assert error.max() > 1e-3
        assert (np.abs(found.mean(0) - getattr(expected, side)[name]) < 4.5 * error + 1e-3).all(), name


def test_a_sampled_softmax_is_the_true_chance_of_the_choice_given_its_set(wide_panel, everyone):
    """So the score has mean zero at the true utilities, where a softmax without the correction is far off."""
    sampler = item_trainer(setup_of(wide_panel, [everyone], sampled_items=3)).sampler
    random, count, width = np.random.default_rng(0), 40_000, sampler.widths[0]
    _, available = wide_panel.market.at(np.array(0), everyone.trips.day.max(), np.arange(width))
    utility = random.normal(0, 1.5, width)
    item = (np.where(available, utility, -np.inf) + random.gumbel(size=(count, width))).argmax(1)
    same = np.zeros(count, int)
    trips = type(everyone.trips)(np.arange(count), same + everyone.trips.day.max(), same, same, same + 1, item)
    shoppers = type(everyone)(everyone.households.iloc[same], trips)
    groups = sampler.groups(trips, sampler.stage.households_of(shoppers, None).history)

    def mean_score(strata):
        batch = sampler.batch(groups, strata, 1, RunId(0, TRAIN, 0))
        level, by = utility[batch.cells.option].astype(np.float32), np.zeros((2, len(batch.cells.option)), np.float32)
        softmax.log_likelihood(batch, level, 0 * level, level[:0], by)
        return by[0] @ level / count

    assert abs(mean_score(sampler.training)) < 0.015
    assert abs(mean_score(sampler.training._replace())) > 0.1


def test_a_lazy_step_touches_only_the_rows_that_it_uses(wide_panel, everyone, monkeypatch, kernels):
    monkeypatch.setattr(trainer, "LAZY_FROM", 0)
    blocks = [everyone.take(np.array([row])) for row in (3, 20)]
    lazy = item_trainer(setup_of(wide_panel, blocks, kernels, sampled_items=3))
    before = lazy.shared.options.parameters.copy()
    lazy.run_steps([0])
    moved = (lazy.shared.options.parameters != before).any((0, 2))
    cells = [lazy.batch(0, TRAIN, 1, run).cells for run in range(len(lazy.blocks[0].runs[TRAIN]))]
    assert set(np.flatnonzero(moved)) == {option for one in cells for option in one.option[one.weight > 0]}
    assert set(blocks[0].trips.in_split(TRAIN).item) < set(np.flatnonzero(moved))
    assert moved.mean() < 0.5
    assert not lazy.shared.options.gradient.any()


@pytest.mark.parametrize("every", [1, 3, 10])
def test_a_row_finds_the_same_posterior_however_seldom_it_is_updated(every, kernels):
    """In every step, or for all those since its turn, it sees data of precision 0.3 around 2. A pass has ten steps."""
    table, rows = ParameterTable(1, 256, {"latent": slice(0, 256)}), np.zeros(1, int)
    working = working_table(table, kernels)
    for step in range(every, 6000, every):
        working.draw(step, rows=rows)
        table.gradient[:] = every * 0.3 * (2 - table.draw)
        working.update(AdamStep(step, 10, 0.003, 0.9), rows)
    assert table.parameters[0].mean() == pytest.approx(2 * 3 / 4, abs=0.02)
    assert table.variances().mean() == pytest.approx(1 / 4, abs=0.02)


def test_sampled_and_lazy_training_scores_as_exact_training_does(
    shop_panel, shop_model, tmp_path, monkeypatch, caplog, kernels
):
    monkeypatch.setattr(trainer, "LAZY_FROM", 0)
    with caplog.at_level(logging.INFO, "nf_spark"):
        sampled = {**UNTRACKED, "train": {"sampled_items": 4, "sampled_categories": 3, "kernels": kernels}}
        model = nf.train(shop_panel, tmp_path / "sampled", sampled)
    assert "4 sampled items" in caplog.text
    assert "3 sampled categories" in caplog.text
    fit = nf.evaluate([shop_model, model], shop_panel, tmp_path / "scores", UNTRACKED)["fit"].query("split == 'test'")
    np.testing.assert_allclose(*fit[["item_ll", "category_ll", "total_ll"]].to_numpy(), atol=0.01)


def inclusive_values(panel, model, kernels):
    """The exact and the indexed ones, on some training trips."""
    blocks, items = deal_blocks(panel.read_shards(list(panel.shards)), 1), ItemStage(model.design)
    fill_stage(items, model.tensors)
    households = [read_households(items, model.households.take(blocks[0].households.household_id.to_numpy()))]
    setups = (setup_of(panel, blocks, kernels, exact_values=exact) for exact in (True, False))
    return [setup.category_trainer(items, households).batch(0, TRAIN, 1, 0).x for setup in setups]


def test_a_shift_reaches_the_indexed_inclusive_values_as_it_does_the_exact_ones(tmp_path, kernels):
    shop = KnownShop(100, [0.5] * 3, sensitivity=0.3, item_shift=lambda day, item, _: 2.0 * on_display(day, item))
    with declared(DISPLAY):
        model = nf.train(panel := shop.panel(tmp_path / "panel"), tmp_path / "model", QUICK)
        exact, indexed = inclusive_values(panel, model, kernels)
    # Prices alone would move them by less than 0.05.
    assert np.nanstd(exact) > 0.3
    assert np.nanstd(indexed - exact) < 0.15 * np.nanstd(exact)


def test_indexed_inclusive_values_follow_the_exact_ones(shop_panel, shop_model, kernels):
    exact, indexed = inclusive_values(shop_panel, shop_model, kernels)
    np.testing.assert_array_equal(np.isnan(indexed), np.isnan(exact))
    assert np.nanstd(indexed - exact) < 0.15 * np.nanstd(exact)
    # Also where the household's favourite has run out.
    low = exact < np.nanquantile(exact, 0.001)
    assert indexed[low].mean() == pytest.approx(exact[low].mean(), rel=0.1)


@pytest.mark.parametrize("preset", ["default", "paper"])
@pytest.mark.slow
def test_blocks_may_be_empty(wide_panel, tmp_path, monkeypatch, preset, kernels):
    """There are 40 steps for 24 households."""
    monkeypatch.setattr(trainer, "LAZY_FROM", 0)
    monkeypatch.setattr(plan, "_MIN_STEPS", 40)
    model = nf.train(
        wide_panel,
        tmp_path / "model",
        nf.load_settings(QUICK, [f"model.preset={preset}", "train.sampled_items=5", f"train.kernels={kernels}"]),
    )
    fit = nf.evaluate(model, wide_panel, tmp_path / "scores", UNTRACKED)["fit"].iloc[0]
    assert fit.predicted_over_actual == pytest.approx(1, abs=0.2)


def test_a_large_panel_is_sampled_without_being_asked(wide_panel, monkeypatch):
    def samples(*overrides):
        resolved = nf.load_settings(None, overrides)
        found = plan_for(wide_panel, resolved.model, resolved.train)
        return found.sampled_items, found.sampled_categories, found.exact_values

    assert samples() == (None, None, True)
    monkeypatch.setattr(plan, "_EXACT_CELLS", 0)
    assert samples() == samples("train.kernels=reference") == (30, None, False)
    assert samples("train.sampled_items=all") == (None, None, True)
    assert samples("model.preset=paper") == (30, None, True)
    with pytest.raises(nf.NFSparkError, match=r"needs model\.category\.centre"):
        samples("model.preset=paper", "train.sampled_categories=5")


def test_what_is_done_while_waiting_for_a_peer_does_not_change_the_fit(wide_panel, everyone):
    found, ahead = [], []
    for pending in (Pending(lambda: True, lambda: None), Pending(lambda: False, lambda: None)):
        # The peer adds nothing to any sum.
        group = Group(size=2, start_sum=lambda _, pending=pending: pending)
        own = item_trainer(setup_of(wide_panel, deal_blocks(everyone, 3), group=group, sampled_items=4))
        ahead.append(leads := [])

        def batch(block, split, step, run, own=own, leads=leads, build=own.batch):
            leads.append(step - own.steps_taken)
            return build(block, split, step, run)

        own.batch = batch
        found.append([own.run_pass(learn_priors=True) for _ in range(2)])
        found[-1] += [tensor.numpy().tobytes() for tensor in State.of(own)]
    assert found[0] == found[1]
    assert len(ahead[0]) == len(ahead[1])
    assert (set(ahead[0]), set(ahead[1])) == ({0}, {0, 1, 2})


def test_households_past_the_budget_are_streamed_to_the_same_model(shop_panel, tmp_path, monkeypatch, caplog, kernels):
    monkeypatch.setattr(plan, "BUNDLE_PURCHASES", 1000)
    held = nf.train(shop_panel, tmp_path / "held", nf.load_settings(QUICK, [f"train.kernels={kernels}"]))
    for constant in ("_PROCESS", "_TORCH_SCRATCH", "_TORCH_PER_PURCHASE"):
        monkeypatch.setattr(ram, constant, 0)
    opened, scratch = [], arrays._scratch
    monkeypatch.setattr(arrays, "_scratch", lambda size: opened.append(size) or scratch(size))
    tight = nf.load_settings(QUICK, ["train.memory_mb=10", f"train.kernels={kernels}"])
    with caplog.at_level(logging.INFO, "nf_spark"):
        streamed = nf.train(shop_panel, tmp_path / "streamed", tight)
    assert opened
    assert "of households from disk" in caplog.text
    assert len(streamed.households.ids) == shop_panel.sizes["households"]
    first, second = ({k: v for k, v in files_in(one.path).items() if "json" not in k} for one in (held, streamed))
    assert first == second

    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    with pytest.raises(nf.NFSparkError, match="Set TMPDIR"):
        nf.train(shop_panel, tmp_path / "failed", tight)


def test_a_fit_that_cannot_fit_is_refused_with_advice(small_panel, tmp_path):
    for override in ("train.memory_mb=100", "model.item.factors=1000000000"):
        with pytest.raises(nf.NFSparkError, match=r"A worker needs .* Lower model\.item\.factors"):
            nf.train(small_panel, tmp_path / "model", nf.load_settings(QUICK, [override]))
    assert list(tmp_path.iterdir()) == []
