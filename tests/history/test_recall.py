"""The kernels' features against their definitions, worked out from the receipts with pandas."""

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.estimators.design import design_for
from nf_spark.history.loyalty import LOYALTY
from nf_spark.history.recall import TripColumns
from nf_spark.history.timing import TIMING
from tests.helpers import TRIP, value_on


def in_force(lines, changes, name):
    return value_on(lines, changes, name).sort_index().fillna(0).to_numpy(float)


def in_days(dates):
    return pd.to_datetime(dates).to_numpy("datetime64[D]").astype(int)


@pytest.fixture(scope="module")
def recall(tiny_store_panel):
    return design_for(tiny_store_panel, nf.load_settings().model).recall


@pytest.fixture(scope="module")
def trips(tiny_store_tables):
    trips = tiny_store_tables["trips"]
    return trips.assign(day=in_days(trips.date))


@pytest.fixture(scope="module")
def lines(tiny_store_tables, trips, recall):
    """With the weights for the item and for its category."""
    tables, basis = tiny_store_tables, recall.basis
    lines = tables["choices"].merge(trips, on=TRIP).merge(tables["items"][["item_id", "category"]])
    item = basis.item_index.get_indexer(lines.item_id)
    price, regular = (in_force(lines, tables["prices"], name) for name in ("price", "regular_price"))
    features = [in_force(lines, tables["promotions"], one) for one in basis.promotions]
    lift = (basis.lift @ [basis.log_price[item] - np.log(price), np.log(regular / price), *features]).clip(-2, 2)
    return lines.assign(weight=np.exp(-lift), for_category=np.exp(-lift * (0.4 + 0.6 * basis.share[item].clip(max=1))))


@pytest.fixture(scope="module")
def asked(trips):
    """In no order, and with each household's first trip, which has no history."""
    return pd.concat([trips.sample(25, random_state=0), trips.sort_values("day").head(3)])


def features(method, of_items, asked, panel):
    columns = TripColumns(asked.household_id.to_numpy(), asked.day.to_numpy(), asked.zone.to_numpy(), panel.market.past)
    options = len(panel.items) if of_items else len(panel.catalogue.categories)
    return method(of_items, columns, np.arange(len(asked))[:, None], np.arange(options)[None])


def decayed(rows, day, half_life, weight=None):
    return ((rows[weight] if weight else 1) * 0.5 ** ((day - rows.day) / half_life)).sum()


def test_a_purchase_on_a_deal_counts_for_less(lines, tiny_store_tables):
    on_display = in_force(lines, tiny_store_tables["promotions"], "display") > 0
    assert lines.weight[on_display].mean() < 0.6 * lines.weight[~on_display].mean()


def test_loyalty_follows_the_households_earlier_purchases(recall, asked, lines, tiny_store_panel):
    found = dict(zip(LOYALTY, features(recall.of_households, True, asked, tiny_store_panel), strict=True))
    for row, trip in enumerate(asked.itertuples()):
        earlier = lines[(lines.household_id == trip.household_id) & (lines.day < trip.day)]
        for column, item in enumerate(tiny_store_panel.items.itertuples()):
            own, rivals = earlier[earlier.item_id == item.item_id], earlier[earlier.category == item.category]
            prior, recent = 3 * recall.basis.share[column], decayed(own, trip.day, 60, "weight")
            expected = {
                "shrunk share": np.log1p(own.weight.sum() / prior),
                "shrunk share at 14 days": np.log1p(decayed(own, trip.day, 14, "weight") / prior),
                "share at 60 days": recent / (decayed(rivals, trip.day, 60, "weight") + 1),
                "ever bought": len(own) > 0,
                "bought last time": own.day.max() == rivals.day.max(),
            }
            for name, value in expected.items():
                assert found[name][row, column] == pytest.approx(float(value), abs=1e-4), name
    assert found["bought last time"].sum() > len(asked)


def test_timing_follows_the_households_earlier_trips(recall, asked, lines, trips, tiny_store_panel):
    found = dict(zip(TIMING, features(recall.of_households, False, asked, tiny_store_panel), strict=True))
    usual = recall.basis.rate
    for row, trip in enumerate(asked.itertuples()):
        visits, earlier = (
            one[(one.household_id == trip.household_id) & (one.day < trip.day)] for one in (trips, lines)
        )
        basket = (len(earlier) + 3 * usual.sum()) / (len(visits) + 3) / usual.sum()
        for column, category in enumerate(tiny_store_panel.catalogue.categories.category):
            own = earlier[earlier.category == category].sort_values("item_id").drop_duplicates("day")
            rate = usual[column] * basket
            expected = {
                "basket": np.log(basket),
                "trips in this zone": ((visits.zone == trip.zone).sum() + 1) / (len(visits) + 1) - 1,
                "trips at 3 days": np.log1p(decayed(visits, trip.day, 3)),
                "days since the last trip": np.log((trip.day - visits.day.max() if len(visits) else 14) / 5),
                "rate": np.log((own.for_category.sum() + 20 * rate) / (len(visits) + 20) / rate),
                "last purchase at 14 days": 0.5 ** ((trip.day - own.day.max()) / 14) if len(own) else 0,
                "bought on the last trip": own.day.max() == visits.day.max(),
            }
            for name, value in expected.items():
                assert found[name][row, column] == pytest.approx(float(value), abs=1e-4), name


def test_recent_demand_follows_everyones_earlier_purchases(recall, asked, lines, tiny_store_panel):
    short, _, in_zone = features(recall.of_everyone, True, asked, tiny_store_panel)
    for row, trip in enumerate(asked.itertuples()):
        for column, item in enumerate(tiny_store_panel.items.itertuples()):
            rivals = lines[(lines.day < trip.day) & (lines.category == item.category)]
            own = rivals[rivals.item_id == item.item_id]
            share = (own.weight.sum() + 2) / (rivals.weight.sum() + 2 / recall.basis.share[column])
            sold, total = (decayed(one, trip.day, 5, "weight") for one in (own, rivals))
            assert short[row, column] == pytest.approx(np.log((sold + 2) / (share * total + 2)), abs=1e-4)
            sold, total = (one.weight[one.zone == trip.zone].sum() for one in (own, rivals))
            assert in_zone[row, column] == pytest.approx(np.log((sold + 2) / (share * total + 2)), abs=1e-4)
