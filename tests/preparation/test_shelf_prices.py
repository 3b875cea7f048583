"""Shelf prices from receipt lines. Each item of one made-up log has its own fault, and prices change on Mondays."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.optimize import brentq

from nf_spark.panel.calendar import Calendar
from nf_spark.preparation.price_record import price_findings
from nf_spark.preparation.shelf_prices import find_shelf_prices, with_regular
from tests.helpers import day, value_on

WEEKS, TEST_FROM = 40, day(7 * 34 + 1)
LINE = ["week", "price", "quantity", "household_id", "regular_price"]


def sold(week, price, count=1, quantity=1.0, card=True, regular=np.nan):
    return [(week, float(price), float(quantity), f"{price} {n}" if card else None, regular) for n in range(count)]


def steady(count=1, but=(), price=4):
    return [line for week in range(WEEKS) if week not in but for line in sold(week, price, count)]


def in_weeks(weeks, *args, **options):
    return [line for week in weeks for line in sold(week, *args, **options)]


# By item: its lines, and its true price in the weeks when that is not 4.
ITEMS = {
    "outlier": (steady(but=[0, 9, 20]) + in_weeks([0, 9], 400) + sold(20, 0.04), {}),
    "cases": (steady(but=[5, 6]) + in_weeks([5, 6, 12], 48) + sold(17, 48, 2) + sold(25, 8), {}),
    "multi_buy": (steady(but=[7]) + in_weeks(range(2, 14), 3, 3, quantity=3), {}),
    "only_in_pairs": (in_weeks(range(WEEKS), 4, 2, quantity=2), {}),
    "coupon": (steady(but=[8]) + sold(8, 4, 2) + in_weeks([8, 15], 3), {}),
    "no_card": (steady(but=[0, 11]) + in_weeks(range(WEEKS), 6, 3, card=False), {}),
    "deep_cut": (steady(but=[10]) + sold(10, 1), {10: 1}),
    "clearance": (steady(but=[10]) + sold(10, 0.4, 3), {10: 0.4}),
    "lasting_rise": (steady(but=range(28, 40)) + in_weeks(range(28, 40), 10), dict.fromkeys(range(28, 40), 10)),
    "slow": (in_weeks([0, 3, 7, 18, 22, 29], 4) + sold(10, 3), {10: 3}),
    "cut_at_the_end": (steady(but=range(31, 40)) + sold(31, 3, 2) + sold(38, 4), {31: 3}),
    "stated": (in_weeks(range(12), 3, 2, regular=4.0) + sold(14, 4, regular=4.0), dict.fromkeys(range(12), 3)),
    "by_the_piece": (steady(4) + [line for n in range(3 * WEEKS) for line in sold(n // 3, 6 + n / 100)], {}),
    "two_sizes": (steady(3) + in_weeks(range(0, WEEKS, 2), 6.5, 2), {}),
}


def keep(table):
    return table.localCheckpoint()


def frame(spark, lines):
    return spark.createDataFrame(pa.Table.from_pandas(lines, preserve_index=False))


def dated(lines):
    return lines.assign(date=[day(7 * week + 3) for week in lines.week])


@pytest.fixture(scope="module")
def shelf(spark):
    tables = [pd.DataFrame(rows, columns=LINE).assign(item_id=item) for item, (rows, _) in ITEMS.items()]
    lines = dated(pd.concat([*tables, tables[0].assign(item_id="listed")])).assign(zone="n")
    listed = pd.DataFrame({"item_id": "listed", "zone": "n", "date": [day(1), day(2)], "price": 7.0})
    sales, listed = frame(spark, lines), frame(spark, listed)
    return find_shelf_prices(sales, listed, Calendar(0), "expected", TEST_FROM, day(7 * WEEKS), keep)


@pytest.fixture(scope="module")
def prices(shelf):
    return with_regular(keep(shelf.points), None, TEST_FROM, day(7 * WEEKS)).toPandas()


def by_week(prices, item, value="price"):
    mondays = pd.DataFrame({"item_id": item, "zone": "n", "date": [day(7 * week + 1) for week in range(WEEKS)]})
    return value_on(mondays, prices, value).tolist()


@pytest.mark.parametrize("item", ITEMS)
def test_the_shelf_price_is_the_true_one_in_every_week(prices, item):
    assert by_week(prices, item) == [ITEMS[item][1].get(week, 4) for week in range(WEEKS)]


def test_the_price_list_replaces_sales_where_it_speaks(prices):
    assert by_week(prices, "listed") == [7] * WEEKS


@pytest.mark.parametrize("item", ["slow", "stated"])
def test_the_regular_price_is_the_stated_one_or_else_that_around_a_cut(prices, item):
    assert by_week(prices, item, "regular_price") == [4] * WEEKS


def test_what_was_set_aside_is_counted_and_named(shelf):
    found = {one.name: one for one in price_findings(shelf.records)}
    counts = {name: one.count for name, one in found.items() if name != "uncertain_prices"}
    assert counts == {
        "price_outliers": 3 + 6,
        "multi_buys": 12 * 3,
        "two_price_levels": WEEKS * 3,
        "off_shelf_prices": 2 + 3 * WEEKS,
        "two_prices": 1,
    }
    assert found["price_outliers"].example == "48.0 for cases, usually 4.0, from 2024-02-05"
    assert (found["two_prices"].example, found["two_prices"].severity) == ("two_sizes", "warning")
    assert found["uncertain_prices"].example.startswith("by_the_piece")


def test_a_price_is_known_as_far_as_other_lines_confirm_it(shelf):
    known = shelf.records.toPandas().set_index("item_id").known
    assert (known["slow"], known["only_in_pairs"], known["by_the_piece"]) == (0, 1, round(4 / 7, 3))


def slope(log_price, sales):
    """The Poisson regression of [series, periods] sales on the log price."""
    log_price, sales = log_price[~np.isnan(log_price)], sales[~np.isnan(log_price)]
    target = np.average(log_price, weights=sales)
    return brentq(lambda b: np.average(log_price, weights=np.exp(b * log_price)) - target, -20, 5)


@pytest.mark.parametrize(("days", "rate"), [(7, 0.5), (1, 0.15)])
def test_periods_without_a_sale_do_not_bias_the_elasticity(spark, days, rate):
    """Prices are drawn by the week and inferred by the week or day, and most periods have no sale."""
    random, zones = np.random.default_rng(0), 250
    true = 4 * random.choice([1, 1, 1, 1, 1, 1, 0.8, 0.6], (zones, 52)).repeat(7 // days, axis=1)
    sales = random.poisson(rate * (true / 4) ** -2.0)
    zone, period = np.indices(true.shape).reshape(2, -1)
    cells = pd.DataFrame({"item_id": "a", "zone": zone.astype(str), "date": [day(int(n) * days + 1) for n in period]})
    lines = cells.assign(price=true.ravel(), quantity=1.0).loc[cells.index.repeat(sales.ravel())]
    lines = frame(spark, lines.assign(household_id=np.arange(len(lines)).astype(str)))
    shelf = find_shelf_prices(lines, None, Calendar(0) if days == 7 else None, "expected", None, day(364), keep)

    def slope_at(points):
        return slope(np.log(value_on(cells, points.toPandas(), "price").sort_index().to_numpy()), sales.ravel())

    assert slope_at(shelf.points) == pytest.approx(-2, rel=0.1)
    assert slope_at(shelf.seen) > -1.5
