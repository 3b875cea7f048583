from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.simulation.store import simulate_store
from nf_spark.simulation.store_demand import StoreDemand
from nf_spark.simulation.store_offers import draw_offers
from tests.helpers import TRIP, files_in, value_on
from tests.panels import plain_panel

SIZES = {"households": 40, "items": 9, "categories": 4, "lines": 4000}


@pytest.fixture(scope="module")
def store():
    return simulate_store(households=400, seed=1)


@pytest.fixture(scope="module")
def lines(store):
    tables = store.tables
    lines = tables["choices"].merge(tables["trips"]).merge(tables["items"])
    paid = value_on(lines, tables["prices"], "price") / value_on(lines, tables["prices"], "regular_price")
    return lines.assign(paid=paid, day=pd.to_datetime(lines.date)).sort_values("day")


@pytest.fixture(scope="module")
def one_day():
    """A shop, and the arguments of `on_trips` for a trip of each household."""
    random, household = np.random.default_rng(0), np.arange(50)
    shop = StoreDemand(50, 12, 4, random)
    offers = draw_offers(shop.base_price, 1, 50, random).at(household * 0, household)
    return shop, household, shop.first_pantries(random), offers


def test_the_true_slopes_are_finite_differences_of_expected_units(one_day):
    shop, household, pantries, offers = one_day

    def units(factor, regular_too):
        regular = offers.regular_price * (factor if regular_too else 1)
        moved = replace(offers, price=offers.price * factor, regular_price=regular)
        return shop.expected_units(shop.on_trips(household, 9, pantries, moved)).sum(0)

    def slope(moves, regular_too):
        return (units(np.exp(1e-5 * moves), regular_too) - units(np.exp(-1e-5 * moves), regular_too)) / 2e-5

    found = shop.price_slopes(household, shop.on_trips(household, 9, pantries, offers), offers)
    for (own, together), regular_too in zip(found, (True, False), strict=True):
        np.testing.assert_allclose(own, np.diag([slope(one, regular_too) for one in np.eye(12)]), rtol=1e-6)
        np.testing.assert_allclose(together, slope(np.ones(12), regular_too), rtol=1e-6)


def test_the_units_that_are_drawn_average_to_the_true_ones(store, lines):
    sold = lines.assign(square=lines.quantity**2).groupby("item_id")[["quantity", "square"]].sum()
    errors = (sold.quantity.to_numpy() - store.items.units) / np.sqrt(sold.square.to_numpy())
    assert errors.abs().max() < 3.5
    assert lines.quantity.sum() == pytest.approx(store.categories.units.sum(), rel=0.015)


def test_true_elasticities_lie_on_both_sides_of_one_and_cuts_sell_more(store):
    assert store.items.elasticity.min() < -1.5
    assert -0.7 < store.items.elasticity.max() < 0
    assert (store.items.cut_elasticity < store.items.elasticity).all()


def test_displays_and_mailers_mostly_come_with_cuts_but_not_always():
    offers = draw_offers(np.full(200, 5.0), 2, 53, np.random.default_rng(0))
    cut = offers.price < offers.regular_price
    for promoted in (offers.display, offers.mailer):
        assert 0.4 < promoted[cut].mean() < 0.75
        assert 0.65 < cut[promoted].mean() < 0.9
    assert 3 < (np.diff(offers.regular_price, axis=1) != 0).sum(1).mean() < 7


def test_baskets_have_several_items_counts_and_weights(store, lines):
    assert 0.05 < (lines.groupby([*TRIP, "category"]).size() > 1).mean() < 0.3
    fractional = (lines.quantity % 1 > 0).groupby(lines.category).mean().round(1)
    assert fractional.tolist() == [0, 1, 0, 0]
    assert (store.tables["items"].category == "C0003").sum() == 1
    assert lines.quantity[lines.paid < 0.75].mean() > 1.15 * lines.quantity[lines.paid == 1].mean()


def test_a_large_purchase_puts_off_the_next(lines):
    bought = lines.groupby(["household_id", "category", "day"]).quantity.sum().reset_index()
    bought["wait"] = -bought.groupby(["household_id", "category"]).day.diff(-1).dt.days
    logs = np.log(bought.dropna()[["quantity", "wait"]])
    within = logs - logs.groupby([bought.household_id, bought.category]).transform("mean")
    assert within.quantity.corr(within.wait) > 0.1


def test_a_household_repeats_its_last_item_more_than_its_tastes_explain(lines):
    single = lines[lines.category != "C0003"].drop_duplicates([*TRIP, "category"], keep=False)

    def repeats(rows):
        return (rows.groupby(["household_id", "category"]).item_id.shift() == rows.item_id).mean()

    assert repeats(single) > repeats(single.sample(frac=1, random_state=0)) + 0.05


def test_the_tables_make_a_store_panel(store, tmp_path):
    panel = plain_panel(store.tables, tmp_path)
    assert (panel.split_by_time, panel.has_quantities, panel.has_regular_prices) == (True, True, True)
    assert panel.promotion_features == ["display", "mailer"]
    assert panel.sizes["purchases"] == len(store.tables["choices"])


def test_the_logs_say_what_the_tables_do(tmp_path):
    folder = nf.simulate(tmp_path / "shop", **SIZES, store=True).parent
    log, periods = (
        pd.read_csv(folder / f"{name}.csv", dtype={"item_id": str, "household_id": str})
        for name in ("lines", "promotions")
    )
    tables = {path.stem: pd.read_parquet(path) for path in (folder / "tables").iterdir()}
    assert len(log) == pytest.approx(SIZES["lines"], rel=0.15)
    assert (log.item_id == "bag").sum() == len(tables["trips"])
    sales = log[log.item_id != "bag"].assign(date=lambda rows: pd.to_datetime(rows.time).dt.date).reset_index(drop=True)
    assert len(sales.merge(tables["choices"])) == len(sales) == len(tables["choices"])
    np.testing.assert_allclose(
        sales.amount, sales.quantity * value_on(sales, tables["prices"], "price").sort_index(), atol=0.0051
    )
    met = sales.reset_index().merge(periods)
    met = met[met.time.str[:10].between(met.start, met.end)].set_index("index")
    for name in ("display", "mailer"):
        logged = met[name].reindex(sales.index, fill_value=0)
        np.testing.assert_array_equal(logged, value_on(sales, tables["promotions"], name).sort_index())


def test_a_seed_gives_one_store(tmp_path):
    first, again, other = (
        files_in(nf.simulate(tmp_path / "shop", **SIZES, seed=seed, store=True).parent) for seed in (1, 1, 2)
    )
    assert first == again
    assert first["lines.csv"] != other["lines.csv"]


def test_the_smallest_store_is_written_and_too_large_a_one_refused(tmp_path):
    sizes = {"households": 1, "items": 1, "categories": 1, "lines": 2, "zones": 1}
    assert len(pd.read_csv(nf.simulate(tmp_path / "shop", **sizes, store=True).parent / "lines.csv")) >= 1
    with pytest.raises(nf.NFSparkError, match=r"households \* items"):
        nf.simulate(tmp_path / "shop", households=10**4, items=10**4, store=True)


@pytest.mark.slow
def test_prepare_finds_the_stores_purchases_promotions_and_cuts_in_its_logs(spark, tmp_path):
    conf = nf.simulate(tmp_path / "shop", **SIZES | {"lines": 8000}, store=True)
    panel = nf.prepare(conf, tmp_path / "panel")
    tables = {path.stem: pd.read_parquet(path) for path in (conf.parent / "tables").iterdir()}
    assert (panel.split_by_time, panel.has_quantities) == (True, True)
    assert (panel.sizes["trips"], panel.sizes["purchases"]) == (len(tables["trips"]), len(tables["choices"]))
    offers = tables["trips"][["zone", "date"]].drop_duplicates().merge(panel.items[["item_id"]], how="cross")
    zone, item = (
        pd.Index(panel.zones).get_indexer(offers.zone),
        pd.Index(panel.items.item_id).get_indexer(offers.item_id),
    )
    cut, promotions = panel.market.offer_at(zone, offers.date.to_numpy("datetime64[D]").astype(int), item)
    for name in ("display", "mailer"):
        np.testing.assert_array_equal(promotions[name], value_on(offers, tables["promotions"], name).sort_index())
    regular, price = (value_on(offers, tables["prices"], name).sort_index() for name in ("regular_price", "price"))
    assert np.isclose(cut, np.log(regular / price), atol=1e-3).mean() > 0.9
