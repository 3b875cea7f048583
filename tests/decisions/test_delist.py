import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from tests.decisions.week import first_day_ahead, settings, sold
from tests.helpers import TRIP, value_on

pytestmark = pytest.mark.usefixtures("in_process")


@pytest.fixture
def delist(tiny_store_model, tiny_store_panel):
    return lambda **chosen: nf.delist(tiny_store_model, tiny_store_panel, None, settings(delist=chosen))


def test_protected_items_and_the_minimum_range_stay(delist):
    items = delist(share=1, min_items=2, protected=["00000000"])["items"].set_index("item_id")
    widths = items.groupby("category").size()
    assert (items[~items.delist].groupby("category").size() == widths.clip(upper=2)).all()
    assert items.stays["00000000"] == "protected"
    assert set(items.stays[~items.delist]) == {"protected", "min_items"}
    with pytest.raises(nf.NFSparkError, match=r"delist\.protected: there is no item '0'"):
        delist(protected=["0"])


def test_the_loss_is_joint_so_an_emptied_store_loses_all_its_profit(delist):
    tables = delist(share=1, min_items=0)
    profit = tables["items"].profit.sum()
    np.testing.assert_allclose(tables["total"].profit_lost, profit)
    np.testing.assert_allclose(
        tables["curve"].iloc[-1][["profit_lost", "lowest_sellers_profit_lost"]].astype(float), profit
    )


def test_the_loss_agrees_with_a_forecast_without_the_items(delist, tiny_store_model, tiny_store_panel):
    tables = delist(share=0.3, min_items=1)
    plan = tables["items"].query("delist")[["item_id"]].assign(available=False)
    weeks = nf.forecast(tiny_store_model, tiny_store_panel, None, settings(), weeks=8, plan=plan)["weeks"]
    assert tables["total"].units_lost[0] == pytest.approx(-weeks.units_lift[4:].sum(), rel=0.15)
    substitutes = tables["substitutes"]
    assert set(plan.item_id) <= set(substitutes.item_id)
    assert not substitutes.substitute_item_id.isin(plan.item_id).any()
    assert (substitutes.substitute_item_id != substitutes.item_id).all()


def test_baskets_at_risk_are_those_of_the_receipts(delist, tiny_store_tables):
    lines = sold(tiny_store_tables).merge(tiny_store_tables["items"][["item_id", "category"]])
    lines["paid"] = lines.quantity * value_on(lines, tiny_store_tables["prices"], "price")
    lines = lines[lines.date >= first_day_ahead(tiny_store_tables) - pd.Timedelta(weeks=12)]
    own, all_lines = (lines.groupby(["household_id", key]).paid.transform("size") for key in ("item_id", "category"))
    loyal = lines.assign(basket=lines.groupby(TRIP).paid.transform("sum"))[(own >= 2) & (2 * own >= all_lines)]
    items = delist(weeks=6)["items"].set_index("item_id").query("loyal_households > 0").sort_index()
    assert items.loyal_households.to_dict() == loyal.groupby("item_id").household_id.nunique().to_dict()
    np.testing.assert_allclose(items.baskets_at_risk, loyal.groupby("item_id").basket.sum() / 2, rtol=1e-5)
