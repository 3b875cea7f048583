"""`prepare` from end to end on made-up logs with faults of price, stores and codes."""

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.panel.findings import read_findings
from tests.helpers import day

COLUMNS = {name: name for name in ("household_id", "time", "item_id", "category", "zone", "price")}
DAYS = 140


def shelf_price(store, item, n):
    """Stores 0 to 2 cut tea in odd weeks, and stores 3 and 4 in even ones."""
    return 3.0 if item == "tea" and (n - 1) // 7 % 2 == (store < 3) else 4.0


def visits():
    """On every day, four households of each store shop. Household 20 is alone in the tiny store 2."""
    trips = [(n, 4 * store + k, store) for n in range(1, DAYS + 1) for store in (0, 1, 3, 4) for k in range(4)]
    return trips + [(n, 20, 2) for n in range(3, DAYS, 9)]


def log_of(rows):
    lines = pd.DataFrame(rows, columns=["n", "household_id", "zone", "item_id", "price"])
    return lines.assign(time=[str(day(n)) for n in lines.n], zone=lines.zone.astype(str), category="drinks")


@pytest.fixture(scope="module")
def panel(spark, tmp_path_factory):
    """Every trip buys drinks. Cocoa gets a new code on day 50, mate stops on day 60, and store 1 has no chai."""
    random, rows = np.random.default_rng(0), []
    for n, household, store in visits():
        for item in ["tea", "cocoa" if n < 50 else "cocoa2", "mate", "chai"]:
            if item == "tea" or (
                random.random() < 0.7 and (item != "mate" or n <= 60) and (item, store) != ("chai", 1)
            ):
                price = shelf_price(store, item, n)
                rows.append((n, str(household), store, item, price))
    lines = log_of(rows)
    settings = {
        "transactions": {"columns": COLUMNS | {"discount": "off"}},
        "products": {"columns": {"successor": "next"}},
        "panel": {"preset": "store", "shards": 2},
    }
    products = pd.DataFrame({"item_id": ["cocoa", "tea"], "next": ["cocoa2", None]})
    frames = {
        "transactions": lines.assign(off=np.where(lines.item_id == "tea", 5 - lines.price, 0)),
        "products": products,
    }
    return nf.prepare(settings, tmp_path_factory.mktemp("faults") / "panel", frames=frames)


def on_shelf(panel, item):
    """[stores, days] The price, and whether the item is on offer."""
    days = np.array([day(n) for n in range(1, DAYS + 1)], "datetime64[D]").astype(int)
    return panel.market.at(np.arange(5)[:, None], days, np.array(list(panel.items.item_id).index(item)))


def test_every_store_keeps_its_name_and_has_its_price_zones_prices(panel):
    assert panel.zones == list("01234")
    assert "Price zones among the 5 stores: 2" in set(panel.funnel.note)
    true = [[shelf_price(store, "tea", n) for n in range(1, DAYS + 1)] for store in range(5)]
    assert on_shelf(panel, "tea")[0].tolist() == true


def test_the_logs_discounts_give_the_regular_price(panel):
    assert set(panel.table("prices").to_pandas().query("item_id == 'tea'").regular_price) == {5}


def test_codes_are_joined_and_items_leave_the_shelves_that_stop_selling_them(panel):
    assert panel.items.to_dict("list") == {"item_id": ["chai", "cocoa2", "mate", "tea"], "category": ["drinks"] * 4}
    assert on_shelf(panel, "cocoa2")[1].all()
    assert on_shelf(panel, "mate")[1].sum(1).tolist() == [60] * 5
    assert on_shelf(panel, "chai")[1].sum(1).tolist() == [DAYS, 0, DAYS, DAYS, DAYS]


def test_a_log_of_one_category_is_named_and_recorded(panel):
    found = [(one.name, one.severity, one.example) for one in read_findings(panel.path)]
    assert found == [("one_category", "warning", "drinks")]
    assert panel.table("price_record").to_pandas().always_bought.all()


def test_members_constant_prices_stay_constant_and_keep_their_category(spark, tmp_path):
    rows = []
    for n, household, _ in visits():
        card = household < 6
        rows.append((n, str(household) if card else None, 0, "ab"[(n + household) % 2], 2.0 if card else 3.0))
    panel = nf.prepare(
        {"transactions": {"columns": COLUMNS}}, tmp_path / "panel", frames={"transactions": log_of(rows)}
    )
    assert panel.table("prices").to_pandas().price.tolist() == [2, 2]
    assert {"constant_prices", "two_price_levels"} <= {one.name for one in read_findings(panel.path)}
