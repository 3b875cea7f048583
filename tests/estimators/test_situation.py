"""The household, day, zone and every field of the shelves reach the model on every path."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.estimators.demand import WeightedTrips, WithUnknownHouseholds
from nf_spark.estimators.estimator import Estimator, Probabilities
from nf_spark.estimators.situation import Shelves, Situation
from nf_spark.model.fitted import NestedFactorization
from nf_spark.serving.scorer import Scorer, write_scorer
from tests.helpers import ROOT, UNTRACKED

STORED = ROOT / "tests/formats/v1"
PANEL = nf.Panel(STORED / "panel")
JANUARY_10 = 19732


class Recording(NestedFactorization):
    """Notes the household, day and zone of every trip that it is asked about. It does not know h20."""

    demands, predictor = Estimator.demands, Estimator.predictor
    population = np.array(["h02", "h03"], object)

    def __init__(self, path):
        super().__init__(path)
        self.seen = set()

    def knows(self, household_ids):
        return household_ids != "h20"

    def probabilities(self, situation):
        self.seen |= set(zip(situation.household_id, situation.day.tolist(), situation.zone, strict=True))
        return super().probabilities(situation)


@pytest.fixture
def model():
    return Recording(STORED / "model")


def with_representatives(trips):
    return {(one, *rest) for own, *rest in trips for one in (Recording.population if own == "h20" else [own])}


def panel_trips():
    shard = PANEL.read_shards(list(PANEL.shards))
    zones = np.array(PANEL.zones)[shard.trips.zone]
    return pd.DataFrame({"household_id": shard.ids_of(shard.trips), "day": shard.trips.day, "zone": zones})


def usual_zones():
    return panel_trips().groupby("household_id").zone.agg(lambda zones: zones.mode()[0])


@pytest.mark.parametrize("step", ["whatif", "elasticities", "target"])
@pytest.mark.usefixtures("in_process")
def test_decisions_ask_about_the_panels_own_trips(step, model, tmp_path):
    settings, expected = UNTRACKED | {"intervals": {"draws": 2}}, set(panel_trips().itertuples(index=False))
    changes = [pd.DataFrame({"item_id": ["002"], "price_factor": 0.8, "zone": "north"})] if step == "whatif" else []
    getattr(nf, step)(model, PANEL, *changes, tmp_path / "out", settings)
    if step == "target":
        expected |= {(one, PANEL.days.day.max() + 7, zone) for one, zone in usual_zones().items()}
    assert model.seen == with_representatives(expected)


@pytest.mark.parametrize("panel", [PANEL, None])
def test_recommendations_are_for_the_households_usual_zone(panel, model):
    zones = usual_zones()
    chosen = panel_trips().groupby("household_id").filter(lambda own: own.zone.nunique() == 1).household_id.unique()
    chosen = chosen[chosen != "h20"]
    assert zones[chosen].nunique() == 2
    nf.recommend(model, panel, chosen, date="2024-01-10")
    assert model.seen == {(one, JANUARY_10, zones[one]) for one in chosen}


def test_a_zone_reaches_the_model_even_if_all_zones_share_their_prices(model, tmp_path):
    trips = pd.DataFrame({"household_id": ["h05", "h05", "h20", "h20"], "zone": ["north", None, "north", "south"]})
    trips = trips.assign(date="2024-01-10", item_id="002")
    expected = with_representatives({(one, JANUARY_10, zone or "") for one, zone in trips.iloc[:, :2].to_numpy()})
    model.predict(trips, model.items[["item_id"]].assign(price=2.0))
    assert model.seen == expected

    write_scorer(model, PANEL, tmp_path)
    for name in ("prices", "availability"):
        table = pd.read_parquet(tmp_path / f"{name}.parquet").query("zone == 'north'")
        table.drop(columns="zone").to_parquet(tmp_path / f"{name}.parquet", index=False)
    (tmp_path / "market.json").write_text('{"version": 1, "zones": [], "first_date": "2024-01-01"}')
    scorer = Scorer(tmp_path)
    scorer.model = Recording(STORED / "model")
    scorer.predict(trips)
    assert scorer.model.seen == expected


class Additive(Recording):
    """Adds up a number for the household, for the zone and for the display."""

    def probabilities(self, situation):
        by_trip = 100 * (situation.household_id == "h02") + 10 * (situation.zone == "south")
        item = by_trip[:, None] + situation.shelves.promotions["display"][situation.shelf]
        return Probabilities(self.catalogue.by_category(item), item)


def test_an_unknown_households_trips_are_told_apart_by_zone_and_by_promotion():
    model = Additive(STORED / "model")
    ones = np.ones((2, len(model.items)))
    shelves = Shelves(ones, ones > 0, promotions={"display": ones * [[1], [2]]})
    zone = np.array(["north", "south", "north"], object)
    situation = Situation(np.full(3, "h20", object), np.full(3, JANUARY_10), zone, np.array([0, 0, 1]), shelves)
    expected = [51, 61, 52]
    one_by_one = [model.probabilities_of_anyone(situation.take([trip])).item[0, 0] for trip in range(3)]
    assert one_by_one == expected
    assert Additive(STORED / "model").probabilities_of_anyone(situation).item[:, 0].tolist() == expected

    trips = WeightedTrips.of(replace(situation, shelves=shelves.within(model.catalogue.items_of(1))), np.zeros(3, int))
    demand = WithUnknownHouseholds(model.demands(model.population)(1), np.array([-1]), model.population, np.arange(2))
    assert demand.units(trips)[:, 0].tolist() == expected
