import numpy as np
import pandas as pd
import pytest
import yaml

import nf_spark as nf
from nf_spark.estimators.situation import Shelves, Situation
from nf_spark.simulation.files import write_shop
from nf_spark.simulation.large_shop import LargeShop, category_widths
from nf_spark.simulation.shop import FIRST_DAY, ShopTrips
from nf_spark.simulation.truth import TrueDemand
from tests.helpers import ROOT, files_in, value_on

SIZES = {"households": 500, "items": 10_000, "categories": 50, "lines": 100_000}


def read(shop, name):
    return pd.read_csv(shop / f"{name}.csv", dtype={"item_id": str, "household_id": str})


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    return nf.simulate(tmp_path_factory.mktemp("large") / "shop", **SIZES).parent


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    """[trips, items] tables of a shop that is drawn as large ones are, and is small enough for the dense formulas."""
    folder, random, households, days = tmp_path_factory.mktemp("cells"), np.random.default_rng(0), 300, 70
    shop = LargeShop(households, 90, 30, 2, days, random, sales=200_000)
    visits = ShopTrips(np.repeat(np.arange(households), days), np.tile(np.arange(days), households))
    shop.calibrate(visits, 3)
    write_shop(folder, shop, visits, random)

    lines, truth = read(folder, "lines").query("item_id != 'bag'"), TrueDemand(folder / "truth")
    day = (pd.to_datetime(lines.time) - FIRST_DAY).dt.days
    bought = np.zeros((len(visits.day), 90))
    np.add.at(bought, (lines.household_id.astype(int) * days + day, lines.item_id.astype(int)), 1)
    dates = (FIRST_DAY + np.arange(days)).astype(str)
    shelf = pd.MultiIndex.from_product([["Z0", "Z1"], dates, truth.items.item_id], names=["zone", "date", "item_id"])
    shelf = shelf.to_frame(index=False)
    out = shelf.reset_index().merge(read(folder, "stockouts")).query("start <= date <= end")["index"]
    price, available = (
        np.reshape(values, (2, days, 90))[visits.household % 2, visits.day]
        for values in (value_on(shelf, read(folder, "prices"), "price").sort_index(), ~shelf.index.isin(out))
    )
    ids = np.char.mod("%07d", visits.household)
    zone, shelves = np.char.mod("Z%d", visits.household % 2), Shelves(price, available)
    situation = Situation(ids, FIRST_DAY.astype(int) + visits.day, zone, np.arange(len(ids)), shelves)
    chance = truth.probabilities(situation).item
    favourite = np.zeros((households, 90), bool)
    favourite[shop.habits.household, shop.habits.item] = True
    groups = {
        "item": np.arange(90),
        "household": visits.household[:, None],
        "day": visits.day[:, None],
        "discount": (10 - 10 * price / shop.base_price).round().astype(int) * 30 + shop.category_of,
        "favourite": favourite[visits.household] * 30 + shop.category_of,
        "taste": (shop.taste @ shop.attributes.T > 0)[visits.household] * 90 + np.arange(90),
        "chance": np.digitize(chance, np.quantile(chance[::10], np.linspace(0, 1, 50))),
    }
    return bought, chance, groups, shop.category_of


@pytest.mark.parametrize("by", ["item", "household", "day", "discount", "favourite", "taste", "chance"])
def test_purchases_come_at_the_true_rates(cells, by):
    bought, chance, groups, _ = cells
    group = np.broadcast_to(groups[by], bought.shape).ravel()
    found, expected, variance = (np.bincount(group, x.ravel()) for x in (bought, chance, chance * (1 - chance)))
    errors = (found - expected)[variance > 10] / np.sqrt(variance[variance > 10])
    assert len(errors) > 25
    assert (errors**2).mean() < 1 + 4 * np.sqrt(2 / len(errors))


def test_nothing_sold_out_is_bought_and_never_two_items_of_a_category(cells):
    bought, chance, _, category_of = cells
    assert (chance == 0).mean() > 0.01
    assert not bought[chance == 0].any()
    assert (bought @ np.eye(30)[category_of]).max() == 1


@pytest.mark.parametrize(
    ("items", "categories", "widest"),
    [(1_000_000, 5000, 50_000), (100_000, 500, 5000), (10_000, 1, 10_000), (10_000, 10_000, 1), (10_000, 4999, 4)],
)
def test_the_widest_category_has_a_twentieth_of_the_items_where_it_can(items, categories, widest):
    widths = category_widths(items, categories)
    assert (len(widths), widths.sum(), widths.max()) == (categories, items, widest)
    assert widths.min() >= min(2, items // categories)


def test_a_large_shop_has_the_size_asked_for_a_long_tail_and_short_side_files(large):
    lines = read(large, "lines")
    assert len(lines) == pytest.approx(SIZES["lines"], rel=0.05)
    assert len(read(large, "prices")) + len(read(large, "stockouts")) < len(lines) / 2
    sales = lines[lines.item_id != "bag"].assign(date=lambda frame: frame.time.str[:10])
    assert (sales.amount / sales.quantity - value_on(sales, read(large, "prices"), "price")).abs().max() < 1e-9
    sold = sales.item_id.value_counts()
    assert len(sold) > SIZES["items"] / 2
    assert sold.head(SIZES["items"] // 10).sum() > len(sales) / 2
    by_category = read(large, "products").join(sold, on="item_id", how="inner").groupby("category")["count"]
    assert by_category.size().corr(by_category.sum()) > 0.5


def test_a_seed_gives_one_large_shop(large, tmp_path):
    assert files_in(nf.simulate(tmp_path / "shop", **SIZES).parent) == files_in(large)


def test_the_ecommerce_settings_are_those_of_a_large_shop(large):
    written, shown = (yaml.safe_load(path.read_text()) for path in (large / "conf.yaml", ROOT / "conf/ecommerce.yaml"))
    assert written == shown
    assert nf.load_settings(large / "conf.yaml").run.baselines == ["counting"]
