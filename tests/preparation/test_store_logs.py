"""The store preset on a made-up log: 30 households and 20 weeks, in four stores that share their prices."""

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.preparation.availability import retirement_closures
from nf_spark.preparation.promotion_features import EncodedFeatures
from nf_spark.preparation.promotions import sweep
from tests.helpers import TRIP, assert_rows, day

# The log ends on day 143, a Wednesday, so its five test weeks begin in the middle of a price week.
TEST_FROM = day(109)
COLUMNS = {name: name for name in ("household_id", "time", "item_id", "category", "zone", "quantity", "amount")}
SETTINGS = {
    "transactions": {"columns": COLUMNS},
    "promotions": {
        "columns": {"zone": "store", "period": "week"},
        "first_date": "2024-01-01",
        "days": 7,
        "features": {
            "display": {"column": "slot", "flag": True, "none": ["shelf"]},
            "slot": {"groups": {"cap": ["front", "rear"]}, "none": ["shelf"]},
            "rank": None,
        },
    },
    "stockouts": {"columns": {"zone": "zone"}},
    "panel": {"preset": "store", "shared_prices": True, "retire_after_days": 21, "shards": 2},
}
PROMOTIONS = [("tea1", "a", 3, "front", 2), ("tea1", "a", 3, "shelf", 4), ("tea1", "a", 4, "rear", 3)]
PROMOTIONS += [("tea2", "a", 21, "shelf", 0), ("ham", "b", 1, "bin", None), ("ham", "b", 21, "shelf", 0)]
PROMOTIONS += [("unheard", "a", 5, "bin", 0), ("ham", "closed", 5, "bin", 0), ("ham", "closed", 6, "bin", 0)]
SIDE_TABLES = {
    "promotions": pd.DataFrame(PROMOTIONS, columns=["item_id", "store", "week", "slot", "rank"]),
    "stockouts": pd.DataFrame({"item_id": ["ham"], "zone": "a", "start": "2024-02-01", "end": "2024-02-10"}),
}


def made_up_lines():
    """Tea's prices are cut in every third week. Ham is weighed, eggnog sells until day 60, and figs are rare."""
    random = np.random.default_rng(0)
    rows = [
        ("0", 1, "figs", 1, 9.0),
        ("0", 143, "tea1", -1, -4.0),
        ("0", 143, "tea2", 1, 3.0),
        (None, 2, "ham", 1, 8.0),
    ]
    for household, n in np.argwhere(random.random((30, 143)) < 0.3):
        cut = 0.75 if n // 7 % 3 == 2 else 1
        for item, price in [("tea1", 4 * cut), ("tea1", 4 * cut), ("tea2", 3 * cut), ("ham", 8), ("eggnog", 2)]:
            quantity = random.integers(1, 4) / (8 if item == "ham" else 1)
            if random.random() < 0.5 and (item != "eggnog" or n < 60):
                rows.append((str(household), int(n) + 1, item, quantity, quantity * price))
    lines = pd.DataFrame(rows, columns=[*TRIP, "item_id", "quantity", "amount"])
    lines = lines.assign(date=lines.date.map(day), category=lines.item_id.str.rstrip("12"))
    return lines.assign(
        time=lines.date.astype(str), zone=["abcd"[int(one) % 4] for one in lines.household_id.fillna(0)]
    )


@pytest.fixture(scope="module")
def lines():
    return made_up_lines()


@pytest.fixture(scope="module")
def panel(spark, lines, tmp_path_factory):
    return nf.prepare(
        SETTINGS, tmp_path_factory.mktemp("store") / "panel", frames=SIDE_TABLES | {"transactions": lines}
    )


def trips_of(panel):
    return panel.trip_table(list(panel.shards)).to_pandas()


def test_the_last_weeks_are_the_test_and_some_households_supply_their_prices(panel):
    trips = trips_of(panel)
    late = trips[trips.date >= TEST_FROM]
    assert set(trips[trips.date < TEST_FROM].split) == {"train", "validation"}
    assert set(late.split) == {"test", "unscored"}
    assert late.groupby("household_id").split.nunique().max() == 1
    assert (panel.split_by_time, panel.manifest["price_change_day"]) == (True, "monday")


def test_every_line_is_kept_with_its_quantity_and_the_funnel_has_the_rest(panel, lines):
    out_of_stock = (lines.item_id == "ham") & (lines.zone == "a") & lines.time.between("2024-02-01", "2024-02-10")
    kept = lines[lines.household_id.notna() & (lines.quantity > 0) & (lines.item_id != "figs") & ~out_of_stock]
    found = trips_of(panel).explode(["items", "quantities"]).dropna()
    found["item_id"] = panel.items.item_id.to_numpy()[found["items"].astype(int)]
    keys = [*TRIP, "item_id"]
    assert found.set_index(keys).quantities.to_dict() == kept.groupby(keys).quantity.sum().to_dict()

    def sums(table, keys):
        return table.groupby(keys).agg(units=("quantity", "sum"), revenue=("amount", "sum")).reset_index()

    pd.testing.assert_frame_equal(panel.table("receipts").to_pandas(), sums(lines, ["category", "date"]))
    by_zone = sums(kept.replace({"zone": {"c": "other", "d": "other"}}), ["item_id", "zone", "date"])
    pd.testing.assert_frame_equal(panel.table("sales").to_pandas().drop(columns="purchases"), by_zone)
    funnel = panel.funnel
    for row, table in ((0, lines), (-1, kept)):
        assert funnel[["units", "revenue"]].iloc[row].tolist() == [table.quantity.sum(), table.amount.sum()]
    assert funnel.lines_removed.sum() + panel.sizes["purchases"] == len(lines)


def test_the_papers_rules_flag_a_category_and_leave_it_in(panel):
    flags = pd.read_csv(panel.path / "category_rules.csv").set_index("category")["flags"]
    assert flags.to_dict() == {
        "tea": "multi_item price_correlation",
        "ham": "price_variation",
        "eggnog": "price_variation",
    }
    assert list(panel.items.item_id) == ["eggnog", "ham", "tea1", "tea2"]


def test_stores_share_prices_and_differ_in_promotions_and_stock(panel):
    assert panel.zones == ["a", "b", "other"]
    tea = panel.table("prices").to_pandas().query("item_id == 'tea1'")
    assert "zone" not in tea
    assert (set(tea.price), set(tea.regular_price)) == ({3, 4}, {4})
    ham = panel.table("availability").to_pandas().query("item_id == 'ham'")
    assert ham[["zone", "date"]].to_numpy().tolist() == [["a", day(32)], ["a", day(42)]]
    assert panel.promotion_features == ["display", "slot=bin", "slot=cap", "rank", "unrecorded_cut"]
    assert [tuple(row.values()) for row in panel.table("promotions").to_pylist()] == [
        ("ham", "b", day(1), 1, 1, 0, 0),
        ("ham", "b", day(8), 0, 0, 0, 0),
        ("tea1", "a", day(15), 1, 0, 1, 3),
        ("tea1", "a", day(29), 0, 0, 0, 0),
    ]


def test_what_the_promotion_rows_miss_is_in_the_funnel_and_reaches_the_model(panel):
    trips, cases = trips_of(panel), panel.funnel.set_index("rule").cases
    week = trips.date.map(lambda date: (date - day(1)).days // 7 + 1)
    early = (trips.zone == "a") & (week < 3)
    assert cases.filter(like="promotions_").to_dict() == {
        "promotions_overlapping": 7,
        "promotions_unknown_items": 1,
        "promotions_unknown_zones": 2,
        "promotions_uncovered_zones": (trips.zone == "other").sum(),
        "promotions_uncovered_days": early.sum(),
        "promotions_gaps": ((trips.zone != "other") & ~early & ~week.isin([1, 3, 4, 5, 6, 21])).sum(),
    }
    in_a_cut = np.array(np.datetime64(day(38)).astype(int))
    _, features = panel.market.offer_at(np.arange(3), in_a_cut, np.array(2))
    assert features["unrecorded_cut"].tolist() == [0, 0, 1]


def test_test_purchases_change_nothing_earlier_and_the_scored_ones_nothing_at_all(panel, lines, tmp_path):
    """Scored households pay 99 for eggnog. The others pay 7 for all, buy a new item, and take eggnog for tea."""
    split = lines.merge(trips_of(panel)[[*TRIP, "split"]], on=TRIP, how="left").split
    scored, unscored = lines[split == "test"], lines[split == "unscored"].assign(quantity=1, amount=7.0)
    last = unscored[unscored.date >= day(130)]
    forged = [scored.assign(item_id="eggnog", quantity=1, amount=99.0), unscored, unscored.assign(item_id="figs")]
    forged.append(pd.concat([last.assign(item_id="eggnog", category="tea")] * 10))
    changed = pd.concat([lines[~split.isin(["test", "unscored"])], *forged])
    other = nf.prepare(SETTINGS, tmp_path / "panel", frames=SIDE_TABLES | {"transactions": changed})

    assert (other.items.equals(panel.items), other.calendar) == (True, panel.calendar)
    for name in ("prices", "availability", "sales"):
        before, after = (
            one.table(name).to_pandas().query("date < @TEST_FROM", local_dict=globals()) for one in (panel, other)
        )
        pd.testing.assert_frame_equal(before.reset_index(drop=True), after.reset_index(drop=True))
    prices, stock = (other.table(name).to_pandas() for name in ("prices", "availability"))
    assert set(prices[prices.date >= TEST_FROM].price) == {7}
    assert set(stock[(stock.item_id == "eggnog") & stock.available].date) == {last.date.min()}


def test_exported_tables_give_the_same_panel(panel, tmp_path):
    again = nf.prepare_tables(nf.export(panel, tmp_path / "tables"), tmp_path / "panel")
    assert again.fingerprint == panel.fingerprint


def test_in_the_test_weeks_an_item_retires_and_returns_by_its_earlier_sales_alone(spark):
    sales = spark.createDataFrame(
        [("a", "n", day(n)) for n in (1, 40, 70, 75, 90)], "item_id string, zone string, date date"
    )
    expected = [(day(51), day(69)), (day(86), day(89)), (day(101), None)]
    assert_rows(retirement_closures(sales, 10, day(110), day(60)), expected, "first date, last date")


def test_the_sweep_agrees_with_looking_at_every_day(spark):
    random = np.random.default_rng(0)
    rows = [
        ("a", day(int(n)), day(int(n + random.integers(6))), random.integers(4) / 10)
        for n in random.integers(1, 60, 25)
    ]
    rows = [(*row[:3], float(row[3])) for row in [*rows, ("a", day(50), None, 0.7)]]
    table = spark.createDataFrame(rows, "item_id string, start date, end date, depth double")
    points = sweep(table, EncodedFeatures({"depth": table.depth}, ["depth"], []), day(70)).toPandas()
    days = [day(n) for n in range(1, 71)]
    in_force = [[depth for _, start, end, depth in rows if start <= one <= (end or one)] for one in days]
    found = points[points.changed].set_index("date").value0.sort_index().reindex(days, method="ffill").fillna(0)
    np.testing.assert_allclose(found, [np.mean(list(filter(None, depths)) or [0]) for depths in in_force], rtol=1e-6)
    assert points.overlap_days.sum() == sum(len(depths) > 1 for depths in in_force)


@pytest.mark.parametrize(
    ("promotions", "message"),
    [
        ({"columns": {"period": "week"}, "days": 7}, "needs days.*first_date"),
        ({"columns": {"end": "to"}, "days": 7}, "columns.end or days"),
        ({"features": {"slot": {"flag": ["a"], "none": ["b"]}}}, "not both"),
    ],
)
def test_promotion_settings_that_contradict_each_other_are_refused(promotions, message):
    with pytest.raises(nf.NFSparkError, match=message):
        nf.load_settings({"promotions": promotions})


def test_a_preset_can_be_changed_on_loaded_settings():
    panel = nf.load_settings(nf.load_settings({"panel": {"seed": 3}}), ["panel.preset=store"]).panel
    assert (panel.seed, panel.min_trips, panel.split.test_weeks) == (3, 1, 8)
