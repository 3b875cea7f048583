"""The quantity stage's fit by itself, against a shop whose quantities are known."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import nf_spark as nf
from nf_spark.distributed.group import Group, Pending
from nf_spark.estimators.design import design_for
from nf_spark.estimators.situation import Situation
from nf_spark.model.formula import Formula
from nf_spark.model.quantity_stage import QuantityStage
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.plan import deal_blocks
from nf_spark.training.quantities import fit
from nf_spark.training.quantities.credibility import credibility, nested_cells
from nf_spark.training.sampling.category_offers import OfferIndex
from tests.panels import plain_panel
from tests.training.bulk_shop import CATEGORY_OF, WEEKS, WEIGHED, BulkShop

SETTINGS = nf.load_settings({"model": {"item": {"history": False}, "category": {"history": False}}}).model


class Fitted:
    def __init__(self, panel, shards=(0, 1, 2), group=None, steps=3, room=np.inf):
        self.panel, self.design, arrays = panel, design_for(panel, SETTINGS), ArrayStore(room)
        self.offers = OfferIndex(Formula(self.design, "category"), panel.market, panel.days, arrays)
        blocks = deal_blocks(panel.read_shards(shards), steps)
        self.tensors, columns = fit.fit_quantities(
            self.design, panel.market, self.offers, blocks, group or Group(), arrays
        )
        ids = pd.concat([block.households.household_id for block in blocks])
        self.rows = pa.concat_tables(map(pa.table, columns)).append_column("id", pa.array(ids)).sort_by("id")
        self.stage = QuantityStage(self.design, self.tensors, panel.catalogue.everything)

    def sizes(self, shop, rows=None):
        """[trips, items] On the shop's trips, in its order."""
        ids, day = np.char.mod("h%04d", shop.who), shop.day.astype(int)
        situation = Situation.in_market(self.panel.market, ids, day, 0 * day)
        return self.stage.size(self.stage.habits(rows or self.rows).take(shop.who), situation)


@pytest.fixture(scope="module")
def shop():
    return BulkShop()


@pytest.fixture(scope="module")
def fitted(shop, tmp_path_factory):
    return Fitted(shop.panel(tmp_path_factory.mktemp("bulk")))


@pytest.mark.parametrize(
    "truth",
    [
        {"units": (2.5, 1.5, 0.8), "items": (3.0, 0.0, 1.0), "extra": 0.15},
        {"units": (-1.0, -1.5, -0.8), "items": (-2.0, 0.0, -1.0), "extra": 3.0, "grams": 1000.0},
    ],
)
def test_effects_far_from_the_priors_are_recovered(truth, tmp_path):
    shop = BulkShop(800, **truth)
    found = Fitted(shop.panel(tmp_path))
    np.testing.assert_array_equal(found.tensors["quantity.weighed.scale"] > 0, WEIGHED)
    for name, categories in {"counted": [0, 1, 2], "weighed": [3]}.items():
        slopes = found.tensors[f"quantity.{name}.slopes"][categories].mean(0)
        np.testing.assert_allclose(slopes, shop.units, atol=0.2, err_msg=name)
    np.testing.assert_allclose(found.tensors["quantity.items.slopes"][:4, [0, 2]].mean(0), shop.items[::2], atol=0.3)
    late = shop.week >= WEEKS - 4
    sizes, true = found.sizes(shop)[late], shop.sizes()[late]
    np.testing.assert_allclose(np.bincount(CATEGORY_OF, sizes.sum(0)), np.bincount(CATEGORY_OF, true.sum(0)), rtol=0.05)


def test_habits_are_recovered_and_a_lone_item_is_taken_alone(shop, fitted):
    habits = fitted.stage.habits(fitted.rows)
    assert np.corrcoef(habits.units.ravel(), shop.habit.ravel())[0, 1] > 0.85
    assert np.corrcoef(habits.items[:, :4].ravel(), shop.variety[:, :4].ravel())[0, 1] > 0.45
    assert fitted.tensors["quantity.items.scale"].tolist() == [1, 1, 1, 1, 0]


def test_the_draws_spread_as_far_as_estimates_do_from_the_truth(tmp_path):
    errors = []
    for seed in range(6):
        shop = BulkShop(120, seed=10 * seed)
        found = Fitted(shop.panel(tmp_path / str(seed)))
        draws = [found.stage.drawn(n)._posteriors["counted"].slopes[:3] for n in range(100)]
        errors.append((found.tensors["quantity.counted.slopes"][:3] - shop.units) / np.std(draws, 0))
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.3


@pytest.mark.parametrize("item", ["000", "020", "024"])
def test_one_line_of_5000_units_moves_nothing(item, shop, fitted, tmp_path):
    tables = shop.tables()
    lines = tables["choices"].merge(tables["trips"])
    lines.loc[lines.query("item_id == @item and split == 'train'").index[0], "quantity"] = 5000
    found = Fitted(plain_panel(tables | {"choices": lines.drop(columns="split")}, tmp_path))
    np.testing.assert_allclose(found.sizes(shop).sum(0), fitted.sizes(shop).sum(0), rtol=0.005)
    assert (found.tensors["quantity.left_out"] - fitted.tensors["quantity.left_out"]).tolist() == pytest.approx(
        [1, 5000]
    )


def test_such_a_line_is_left_out_even_as_its_items_only_one(tmp_path):
    tables = BulkShop(60).tables()
    lines = tables["choices"].merge(tables["trips"])
    only = lines.query("item_id == '000' and split == 'train'").head(1).assign(quantity=5000)
    lines = pd.concat([lines.query("item_id != '000'").assign(quantity=1.0), only]).drop(columns="split")
    found = Fitted(plain_panel(tables | {"choices": lines}, tmp_path))
    assert found.tensors["quantity.left_out"].tolist() == [1, 5000]
    assert not found.tensors["quantity.counted.scale"].any()
    assert not found.tensors["quantity.weighed.scale"].any()


def test_a_wholesalers_large_orders_stay_in_the_total(tmp_path):
    shop = BulkShop(200)
    tables = shop.tables()
    quantity = np.ceil(np.random.default_rng(0).lognormal(0.5, 1.5, len(tables["choices"])))
    found = Fitted(plain_panel(tables | {"choices": tables["choices"].assign(quantity=quantity)}, tmp_path))
    assert quantity[quantity > 20 * np.exp(np.log(quantity).mean())].sum() > 0.15 * quantity.sum()
    assert found.tensors["quantity.left_out"][1] < 0.02 * quantity.sum()
    assert found.sizes(shop)[:, -1].mean() == pytest.approx(quantity.mean(), rel=0.15)


def test_held_out_quantities_move_no_parameter(shop, fitted, tmp_path):
    tables = shop.tables()
    lines = tables["choices"].merge(tables["trips"])
    lines = lines.assign(quantity=lines.quantity.where(lines.split == "train", 7.5)).drop(columns="split")
    found = Fitted(plain_panel(tables | {"choices": lines}, tmp_path))
    np.testing.assert_equal(found.tensors, fitted.tensors)
    assert found.rows == fitted.rows


def test_two_workers_with_empty_blocks_and_no_ram_agree_with_one(shop, fitted, monkeypatch):
    monkeypatch.setattr(fit, "_PART_PURCHASES", 3000)
    barrier, sent = threading.Barrier(2, timeout=60), {}

    def work(rank):
        def start_sum(tensor):
            sent[rank] = tensor.clone()
            barrier.wait()
            tensor.copy_(sent[0] + sent[1])
            barrier.wait()
            return Pending(lambda: True, lambda: None)

        return Fitted(nf.Panel(fitted.panel.path), [[0], [1, 2]][rank], Group(rank, 2, start_sum=start_sum), 140, 0)

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(work, range(2))
    np.testing.assert_equal(first.tensors, second.tensors)
    rows = pa.concat_tables([first.rows, second.rows]).sort_by("id")
    np.testing.assert_allclose(first.sizes(shop, rows), fitted.sizes(shop), rtol=1e-5)


def test_a_folded_in_household_gets_the_habits_that_training_gave_it(shop, fitted):
    shard = fitted.panel.read_shards([0, 1, 2])
    shard = shard.take(np.argsort(shard.households.household_id.to_numpy()))
    rows = pa.table(fit.fold_in_habits(fitted.design, fitted.tensors, fitted.panel.market, fitted.offers, shard))
    np.testing.assert_allclose(fitted.sizes(shop, rows), fitted.sizes(shop), rtol=1e-5)


def test_credibility_is_the_gaussian_posterior():
    random = np.random.default_rng(0)
    household, item, variances = random.integers(3, size=30), random.integers(6, size=30), np.array([0.3, 0.2, 0.5])
    expected = random.uniform(0.2, 2, 30)
    actual = random.poisson(expected)
    levels, cell = nested_cells(4, household, [item // 3, item])
    found = credibility(levels, variances, np.bincount(cell, actual), np.bincount(cell, expected))
    keys = household, 9 * household + item // 3, 9 * household + item
    prior = sum(variance * (key[:, None] == key) for variance, key in zip(variances, keys, strict=True))
    gain = prior @ np.linalg.inv(prior + np.diag(1 / expected))
    np.testing.assert_allclose(found.habits[-1][cell], 1 + gain @ (actual / expected - 1))
    np.testing.assert_allclose(found.variance[cell], np.diag(prior - gain @ prior))
    assert found.habits[0][3] == 1
