"""Mending receipts, on the typed lines."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from nf_spark.ingest.logs import Logs, receipt_lines
from nf_spark.panel.findings import collecting
from nf_spark.preparation.causes import causes
from nf_spark.preparation.mend import mend_logs
from nf_spark.preparation.receipt_cards import spread_cards
from nf_spark.preparation.voids import cancel_voids
from nf_spark.settings.panel import PanelSettings
from nf_spark.settings.receipts import ReceiptSettings
from nf_spark.settings.sources import Transactions
from tests.helpers import assert_rows, at
from tests.preparation import tills

CLEAN = tills.clean_log()
SCHEMA = (
    "household_id string, time timestamp_ntz, item_id string, category string, zone string, quantity double, "
    "amount double, receipt string"
)


def typed(spark, log, receipts):
    rows = log[[*tills.NAMES, "receipt"]].assign(time=log.time.astype(str)).astype(object)
    raw = spark.createDataFrame(
        rows.where(rows.notna(), None).to_numpy().tolist(), SCHEMA.replace("timestamp_ntz", "string")
    )
    columns = tills.COLUMNS | ({"receipt": "receipt"} if receipts else {})
    return keep(receipt_lines(raw.withColumn("time", raw.time.cast("timestamp_ntz")), Transactions(columns=columns)))


def keep(table):
    return table.coalesce(2).localCheckpoint()


def table(lines):
    return pd.DataFrame(lines.collect(), columns=lines.columns)


def mended(spark, log, receipts=False, **given):
    """The mended lines, and the findings by name."""
    logs = Logs(typed(spark, log, receipts), None, None, None, None, None)
    with collecting() as found:
        lines = mend_logs(logs, ReceiptSettings(**given), keep).lines
    return lines, {one.name: one for one in found}


def sales(lines):
    """Units and money by card, day and item."""
    lines = lines if isinstance(lines, pd.DataFrame) else table(lines.where("price is not null"))
    keys = [lines.household_id.fillna(""), lines.time.dt.date, lines.item_id]
    return lines.groupby(keys)[["quantity", "amount"]].sum().round(6).to_dict("index")


def receipts_of(cases):
    """Each case is a card's lines of one item, as minutes after noon, quantity, amount and any receipt."""
    rows = [
        (name, at(1) + pd.Timedelta(minutes=minute), "a", "tea", "1", float(quantity), float(amount), *receipt, None)[
            :8
        ]
        for name, (lines, _) in cases.items()
        for minute, quantity, amount, *receipt in lines
    ]
    return pd.DataFrame(rows, columns=[*tills.NAMES, "receipt"])


# The lines, and the quantity and amount of the sales that stand.
VOIDS = {
    "a void": ([(0, 1, 4), (1, -1, -4)], []),
    "in the same second": ([(0, -1, -4), (0, 1, 4)], []),
    "with a positive amount": ([(0, 1, 4), (1, -1, 4)], []),
    "with a positive quantity": ([(0, 1, 4), (1, 1, -4)], []),
    "without an amount": ([(0, 1, 4), (1, -1, 0)], []),
    "at a rounded price": ([(0, 3, 1), (1, -1, -0.33)], [(2, 0.666667)]),
    "a return of what cost less": ([(0, 1, 4), (1, -1, -3.5)], [(1, 4)]),
    "on a receipt, at another price": ([(0, 2, 7, "7"), (1, -1, -3, "7")], [(1, 3.5)]),
    "on a receipt, a coupon": ([(0, 1, 4, "7"), (1, -1, -2, "7")], [(1, 4)]),
    "of a part": ([(0, 3, 12), (1, -1, -4)], [(2, 8)]),
    "of a weight": ([(0, 0.3, 1.23), (1, 0.5, 2.05), (2, -0.3, -1.23)], [(0.3, 1.23), (0.2, 0.82)]),
    "of one scan of two": ([(0, 1, 4), (1, 1, 4), (2, -1, -4)], [(1, 4)]),
    "of several scans": ([(0, 2, 8), (1, 1, 4), (2, -2, -8)], [(1, 4)]),
    "of the scan at its price": ([(0, 1, 400), (1, 1, 4), (2, -1, -400)], [(1, 4)]),
    "and a new scan": ([(0, 1, 4), (1, -1, -4), (2, 1, 4)], [(1, 4)]),
    "of more than was scanned": ([(0, 1, 4), (1, -3, -12), (2, 1, 4)], [(1, 4)]),
    "past midnight": ([(719, 1, 4), (721, -1, -4)], []),
    "a coupon": ([(0, 1, 4), (1, -1, -1), (1, 1, -3)], [(1, 4)]),
    "a return before a sale": ([(0, -1, -4), (5, 1, 4)], [(1, 4)]),
    "a return in the evening": ([(0, 1, 4), (300, -1, -4)], [(1, 4)]),
    "a return on the next day": ([(0, 1, 4), (1440, -1, -4)], [(1, 4)]),
    "on a receipt, hours later": ([(0, 1, 4, "7"), (300, -1, -4, "7")], []),
    "on a receipt, listed first": ([(0, -1, -4, "7"), (1, 2, 8, "7")], [(1, 4)]),
    "on another receipt": ([(0, 1, 4, "7"), (5, -1, -4, "8")], [(1, 4)]),
    "on the next day's receipt of that number": ([(0, 1, 4, "7"), (1440, -1, -4, "7")], [(1, 4)]),
}


def test_a_void_cancels_its_own_scan_and_the_totals_stay(spark):
    before = typed(spark, receipts_of(VOIDS), receipts=True)
    before, after = (
        table(before),
        table(cancel_voids(before, 60)).round({"quantity": 6, "amount": 6}).sort_values("time"),
    )
    for name, (_, stand) in VOIDS.items():
        own = after[after.household_id == name]
        assert list(own[own.price.notna()][["quantity", "amount"]].itertuples(index=False)) == stand, name
    totals = (
        lines.groupby("household_id").agg({"quantity": "sum", "amount": "sum", "time": "size"})
        for lines in (before, after)
    )
    pd.testing.assert_frame_equal(*totals)


def test_a_card_covers_its_receipt_and_no_other_of_that_number(spark):
    def line(name, card, day, minute, zone="1", receipt="7"):
        return card, at(day) + pd.Timedelta(minutes=minute), name, "tea", zone, 1.0, 1.0, receipt

    rows = [
        *(line("first", "A", 1, 0), line("soon", None, 1, 0.5), line("late", None, 1, 90)),
        *(line("other store", None, 1, 0, zone="2"), line("other day", None, 2, 0)),
        *(line("last", "B", 3, 719.9), line("past midnight", None, 4, -720)),
        *(
            line("till 1", "C", 5, 0),
            line("with 1", None, 5, 0),
            line("till 2", "D", 5, 0.5),
            line("between", None, 5, 0.2),
        ),
        *(line("no receipt", "E", 6, 0, receipt=None), line("nor this", None, 6, 0, receipt=None)),
    ]
    lines = typed(spark, pd.DataFrame(rows, columns=[*tills.NAMES, "receipt"]), receipts=True)
    sure = [("soon", "A", True), ("past midnight", "B", True), ("with 1", "C", True), ("between", None, False)]
    for repeating, expected in {True: sure, False: [*sure, ("late", "A", True)]}.items():
        spread = spread_cards(lines, repeating)
        assert spread.count() == len(rows)
        assert_rows(spread.where("given is not null"), expected, "item_id string, household_id string, given boolean")


def heavy_shopper(lines):
    """Twice a day, every day, with every item."""
    days = pd.DataFrame({"day": pd.date_range(tills.FIRST_DAY, periods=84)}).merge(
        pd.Series([10, 17], name="hour"), how="cross"
    )
    days["receipt"] = "h" + days.index.astype(str)
    own = days.merge(lines.drop_duplicates("item_id").drop(columns="receipt"), how="cross")
    own = own[(own.item_id < "15") == (own.hour == 10)]
    return pd.concat([lines, own.assign(household_id="5", zone="1", time=own.day + pd.to_timedelta(own.hour, "h"))])


ORDINARY = {
    "a heavy shopper": heavy_shopper(CLEAN),
    "a heavy shopper, by date": tills.without_clock(heavy_shopper(CLEAN)),
    "one price for everything": CLEAN.assign(amount=CLEAN.quantity),
    "one item an order": CLEAN.drop_duplicates("receipt"),
    "cards that count from 0": CLEAN.assign(household_id=CLEAN.shopper.astype(str)),
    "returns on later days": pd.concat(
        [CLEAN, CLEAN[:50].assign(quantity=-1.0, time=CLEAN.time + pd.Timedelta(hours=36))]
    ),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_log_is_left_alone_without_a_finding(spark, name):
    log = ORDINARY[name]
    lines, found = mended(spark, log)
    assert found == {}
    assert sales(lines) == sales(log[log.quantity > 0])


@pytest.mark.parametrize(
    ("log", "receipts", "card"),
    [
        (CLEAN, False, "4711"),
        (tills.without_clock(CLEAN), True, "4711"),
        (tills.without_clock(tills.clean_log(walk_ins=40)), False, "4711"),
        (tills.clean_log(walk_ins=5), False, "0000"),
        (tills.clean_log(walk_ins=1), False, "Guest"),
    ],
    ids=["by times", "by receipts", "by repeated items", "a filler", "a word"],
)
def test_a_default_card_becomes_anonymous_and_is_named(spark, log, receipts, card):
    lines, found = mended(spark, tills.with_default_card(log, card), receipts)
    assert sales(lines) == sales(log)
    assert list(found) == ["shared_cards"]
    assert f"card '{card}'" in found["shared_cards"].message
    assert found["shared_cards"].count == log.household_id.isna().sum()


def test_listed_cards_overrule_the_check(spark):
    log = tills.with_default_card(CLEAN, "0")
    lines, found = mended(spark, log, real_cards=[0], anonymous_cards=[100, "007"])
    assert sales(lines) == sales(log.assign(household_id=log.household_id.mask(log.household_id == "100")))
    assert {name: one.example for name, one in found.items()} == {"unknown_cards": "007"}


def test_cards_on_first_lines_cover_receipts_whose_numbers_repeat_on_each_till(spark):
    receipts = CLEAN.drop_duplicates("receipt").sort_values("time").set_index("receipt")
    numbers = receipts.groupby([receipts.time.dt.date, receipts.zone, receipts.shopper % 3]).cumcount().astype(str)
    # The till fills the other lines with its default card.
    log = tills.with_default_card(tills.on_first_lines(CLEAN), "0").assign(receipt=CLEAN.receipt.map(numbers))
    lines, found = mended(spark, log[CLEAN.household_id.notna()], receipts=True)
    assert sales(lines) == sales(CLEAN.dropna())
    assert found["cards_from_receipts"].count == CLEAN.dropna().receipt.duplicated().sum()


@pytest.mark.parametrize("form", [lambda log: log, tills.without_clock], ids=["times", "dates"])
def test_cards_on_first_lines_are_a_warning_without_the_receipt(spark, form):
    log = form(tills.on_first_lines(CLEAN))
    (finding,) = mended(spark, log)[1].values()
    assert (finding.name, finding.severity) == ("card_on_first_line", "warning")
    assert (finding.count, finding.setting) == (log.household_id.isna().sum(), "transactions.columns.receipt")


@pytest.mark.parametrize("once", [False, True], ids=["on every line", "on the first line"])
def test_a_receipts_total_as_the_amount_is_an_error(spark, once):
    log = tills.with_totals(CLEAN)
    (finding,) = mended(spark, log.assign(amount=log.amount.mask(once & log.receipt.duplicated(), 0.0)))[1].values()
    assert (finding.name, finding.severity) == ("receipt_totals", "error")
    assert finding.count == (CLEAN.dropna().groupby("receipt").size() > 1).sum()


def test_ids_that_gained_a_decimal_point_are_mended_in_every_table(spark):
    log = CLEAN[:200].assign(household_id="0" + CLEAN.household_id, category="1.0")
    late = log.index % 2 == 0
    faulty = log.assign(household_id=log.household_id.mask(late, log.household_id.str[1:] + ".0"), zone=log.zone + ".0")
    faulty.loc[0, "category"] = "1.5"
    products = spark.createDataFrame(
        [("10.0", "11.0", 1.0), ("x.0", None, 2.0)], "item_id string, successor string, `a.b` double"
    )
    logs = Logs(typed(spark, faulty, False), products, None, None, None, None)
    with collecting() as found:
        logs = mend_logs(logs, ReceiptSettings(), keep)
    assert sales(logs.lines) == sales(log)
    assert sorted(logs.products.collect()) == [("10", "11", 1.0), ("x.0", None, 2.0)]
    assert {(row.zone, row.category) for row in logs.lines.collect()} == {
        ("1.0", "1.0"),
        ("2.0", "1.0"),
        ("2.0", "1.5"),
    }
    assert sorted((one.severity, one.example, one.count) for one in found if one.name == "float_ids") == [
        ("note", "1.0 in transactions", 2),
        ("warning", "10.0 in products", 2),
        ("warning", "100.0 in transactions", log.household_id.nunique()),
    ]
    stripped = mend_logs(logs, ReceiptSettings(float_ids="strip"), keep).lines
    assert {row.zone for row in stripped.collect()} == {"1", "2"}


@settings(max_examples=6, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(
    seed=st.integers(0, 10**6),
    voids=st.integers(1, 300),
    card=st.sampled_from(["0", "-1", "4711", "STAFF-7"]),
    receipts=st.booleans(),
    clock=st.booleans(),
)
def test_voids_and_a_default_card_change_no_sale(spark, seed, voids, card, receipts, clock):
    clean = tills.clean_log(walk_ins=40, seed=seed)
    faulty = tills.with_default_card(tills.with_voids(clean, voids, seed), card).sample(frac=1, random_state=seed)
    lines, found = mended(spark, faulty if clock else tills.without_clock(faulty), receipts)
    assert sales(lines) == sales(clean)
    assert set(found) == {"voids", "shared_cards"}
    totals = table(lines)[["quantity", "amount"]].sum()
    np.testing.assert_allclose(totals, faulty[["quantity", "amount"]].sum())


@pytest.mark.parametrize(
    ("rule", "changes", "cause"),
    [
        ("not_a_sale", {"amount": -1.0}, "the quantity or the amount is negative on every line"),
        ("anonymous", {"household_id": None}, "the household is blank, or a default card, on every line"),
        ("trip_window", {"household_id": CLEAN.receipt}, "every household has one trip, so"),
        ("trip_window", {"time": tills.FIRST_DAY}, "every household has one trip, since all sales are on one day"),
        ("trip_window", {"household_id": CLEAN.zone}, "each of the 2 households has at least 84 trips"),
        ("no_category", {"item_id": None}, "the item is blank on every line"),
        ("rare_item", {"item_id": CLEAN.index.astype(str)}, "every item is bought once"),
        ("price_variation", {"amount": CLEAN.quantity}, "no item's price ever changes"),
    ],
)
def test_the_cause_is_that_of_the_rule_that_took_most_and_not_of_the_last(spark, rule, changes, cause):
    logs = Logs(typed(spark, CLEAN.assign(**changes), False), None, None, None, None, None)
    funnel = pd.DataFrame({"rule": [rule, "unavailable"], "lines_removed": [99, 1], "lines": [1, 0]})
    (said,) = causes(funnel, logs, PanelSettings(max_trips=50))
    assert said.startswith(cause)


def test_households_that_never_return_are_a_warning(spark):
    assert list(mended(spark, CLEAN.assign(household_id=CLEAN.receipt))[1]) == ["one_trip_each"]
