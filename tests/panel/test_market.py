import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from nf_spark.panel.calendar import day_numbers
from nf_spark.panel.market import Market
from tests.helpers import day


def test_an_item_that_waits_for_its_launch_has_not_been_withdrawn():
    items = ["listed early", "priced late", "ran out", "steady"]
    prices = pa.table({"item_id": items, "date": [day(1), day(9), day(1), day(1)], "price": [2.0] * 4})
    stock = pa.table({"item_id": ["listed early", "ran out"], "date": [day(1), day(2)], "available": [False, False]})
    market = Market(prices, stock, pd.Series(items), ["all"])
    found = market.withdrawn(np.array(0), day_numbers(pa.chunked_array([[day(5)]])), np.arange(4))
    assert found.tolist() == [False, False, True, False]


@pytest.mark.parametrize("trips", [1, 60])
@pytest.mark.parametrize("zoned", [(), ("price",), ("available",), ("price", "available")])
def test_shelves_hold_the_latest_row_of_each_item_in_any_part_of_the_market(zoned, trips):
    random, ids, zones = np.random.default_rng(0), pd.Series(list("abcdef")), ["east", "north", "west"]
    zone, dates = random.integers(3, size=trips), [day(int(n)) for n in random.integers(-2, 33, trips)]
    tables, expected = [], []
    for name, initial, choices in (("price", np.nan, [1.0, 2.0, 3.0]), ("available", True, [True, False])):
        keys = [ids[:5], [day(n) for n in range(30)], zones if name in zoned else [None]]
        rows = pd.MultiIndex.from_product(keys, names=["item_id", "date", "zone"]).to_frame(index=False)
        rows = rows.sample(frac=0.3, random_state=1).sort_values("date")
        rows[name] = random.choice(choices, len(rows))
        tables.append(pa.table(rows if name in zoned else rows.drop(columns="zone")))
        known = (
            rows[(rows.date <= date) & (rows.zone.isna() | (rows.zone == zones[z]))]
            for z, date in zip(zone, dates, strict=True)
        )
        expected.append(
            np.array([one.groupby("item_id")[name].last().reindex(ids, fill_value=initial) for one in known])
        )
    market = Market(*tables, ids, zones)
    for items in (slice(0, 6), slice(0, 2), slice(2, 6), slice(5, 6)):
        price, available, shelf = market.within(items).shelves(zone, day_numbers(pa.chunked_array([dates])))
        np.testing.assert_array_equal(price[shelf], expected[0][:, items])
        np.testing.assert_array_equal(available[shelf], (expected[1] & ~np.isnan(expected[0]))[:, items])


def test_sorting_the_searches_first_changes_no_price(small_panel, monkeypatch):
    random = np.random.default_rng(0)
    cells = random.integers(0, 2, (40, 1)), random.integers(19700, 19790, (40, 1)), np.arange(15)
    plain = small_panel.market.at(*cells)
    for constant in ("_SORTED_FROM", "_FEWEST_SORTED"):
        monkeypatch.setattr(f"nf_spark.panel.series.{constant}", 0)
    np.testing.assert_equal(small_panel.market.at(*cells), plain)
    assert 0 < plain[1].mean() < 1
