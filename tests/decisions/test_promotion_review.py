import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from tests.decisions.week import settings, sold
from tests.helpers import value_on

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def review(tiny_store_model, tiny_store_panel):
    def events(**chosen):
        return nf.promotions(tiny_store_model, tiny_store_panel, None, settings(review={"min_units": 0} | chosen))[
            "events"
        ]

    return events


def test_the_events_hold_each_promoted_line_of_the_receipts_once(review, tiny_store_tables):
    events, lines, (prices, promotions) = (
        review(),
        sold(tiny_store_tables),
        map(tiny_store_tables.get, ("prices", "promotions")),
    )
    lines["paid"] = value_on(lines, prices, "price")
    features = [
        value_on(lines, promotions, name).sort_index() > 0 for name in ("display", "mailer=back", "mailer=front")
    ]
    promoted = np.any([lines.paid < value_on(lines, prices, "regular_price").sort_index(), *features], 0)
    assert events.units.sum() == pytest.approx(lines.quantity[promoted].sum())
    for event in events.iloc[::10].itertuples():
        own = lines[(lines.item_id == event.item_id) & lines.date.dt.date.between(event.start, event.end)]
        own = own if event.zones == "all" else own[own.zone == event.zones]
        assert (event.units, event.revenue) == pytest.approx((own.quantity.sum(), own.quantity @ own.paid))


def test_the_lift_and_the_profit_are_the_sums_of_their_parts(review):
    events = review()
    causes = events[["lift_price", "lift_display", "lift_mailer=back", "lift_mailer=front", "lift_unexplained"]]
    np.testing.assert_allclose(events.baseline_units + causes.sum(axis=1), events.units, atol=1e-9)
    np.testing.assert_allclose(events.lift_price[events.price > events.regular_price - 1e-6], 0, atol=1e-9)
    assert (events.rivals_lost_units[events.category == "C0003"] == 0).all(), "it has one item"
    lost = events.baseline_profit + events.rivals_lost_profit + events.dip_profit
    np.testing.assert_allclose(events.net_profit, events.revenue - events.units * events.cost - lost)
    unsure = (events.net_profit_lower <= 0) & (events.net_profit_upper >= 0)
    assert (unsure == (events.verdict == "cannot tell")).all()


def test_funding_and_fixed_costs_reach_their_event_alone(review, tmp_path):
    before = review()
    event = before[before.zones == "Z0"].drop_duplicates("item_id").iloc[-1]
    touched = (before.item_id == event.item_id) & (before.start <= event.end) & (before.end >= event.start)
    row = f"{event.item_id},{event.start},{event.end},100,0.5,30"
    (tmp_path / "deals.csv").write_text(f"item_id,start,end,funding,funding_per_unit,fixed_cost\n{row}\n")
    change = review(funding=str(tmp_path / "deals.csv")).net_profit - before.net_profit
    assert change[touched].sum() == pytest.approx(70 + 0.5 * before.units[touched].sum())
    assert (change[~touched] == 0).all()


@pytest.mark.parametrize(("row", "message"), [("Total,5", "line 2 .*totals"), ("00000001,-5", "line 2 .*below zero")])
def test_bad_funding_names_its_row(review, tmp_path, row, message):
    (tmp_path / "deals.csv").write_text(f"item_id,fixed_cost\n{row}\n")
    with pytest.raises(nf.NFSparkError, match=message):
        review(funding=str(tmp_path / "deals.csv"))


def test_only_the_last_weeks_are_reviewed_if_asked(review, tiny_store_tables):
    last = pd.Timestamp(tiny_store_tables["trips"].date.max())
    assert review(weeks=3).end.min() > (last - pd.Timedelta(weeks=3)).date() > review().end.min()


def test_a_panel_that_cannot_tell_promotions_is_refused(small_model, small_panel):
    with pytest.raises(nf.NFSparkError, match="neither regular prices nor promotion records"):
        nf.promotions(small_model, small_panel, None, settings())


def test_a_lump_sum_is_not_all_credited_to_the_weeks_that_are_reviewed(review, tmp_path):
    (tmp_path / "deals.csv").write_text("item_id,funding\n00000009,1200\n")
    whole, last = (review(funding=str(tmp_path / "deals.csv"), weeks=weeks) for weeks in (None, 8))
    assert whole.funding.sum() == pytest.approx(1200)
    assert 0 < last.funding.sum() == pytest.approx(whole.funding[: len(last)].sum())
    assert last.funding.sum() < 1000
