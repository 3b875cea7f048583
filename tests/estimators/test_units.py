"""A model's sizes reach every kind of prediction. The model here is simple enough to work out by hand."""

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.estimators.demand import WeightedTrips
from nf_spark.estimators.estimator import Estimator, Probabilities
from nf_spark.estimators.situation import Situation
from nf_spark.panel import aisle
from tests.helpers import ROOT

PANEL = ROOT / "tests/formats/v1/panel"
APPETITES = {"h01": 1.0, "h02": 3.0}
TRIPS = pd.DataFrame({"household_id": ["h02", "stranger", "h01"], "date": "2024-01-10"})
PRICES = pd.DataFrame({"item_id": [f"{n:03d}" for n in range(12)], "price": 2.0 + np.arange(12)})


class Bulk(Estimator):
    """probability = appetite / (100 * price), and size = appetite * price^2, so units rank items the other way."""

    has_quantities = True

    def __init__(self, knows_all=False):
        self.path, self.manifest, self.catalogue = PANEL, {}, nf.Panel(PANEL).catalogue
        self.population, self._knows_all = np.array(list(APPETITES), object), knows_all

    def knows(self, household_ids):
        return np.isin(household_ids, self.population) | self._knows_all

    def probabilities(self, situation):
        appetite = np.array([APPETITES.get(one, 2.0) for one in situation.household_id])[:, None]
        price = np.where(situation.available, situation.price, 1.0)
        item = situation.available * appetite / (100 * price)
        return Probabilities(self.catalogue.by_category(item), item, appetite * price**2)


@pytest.mark.parametrize("asked", [{}, {"items": ["013", "002", "009"]}, {"top_k": 3}])
def test_predictions_have_units_and_an_unknown_household_gets_the_mean_of_them(asked, monkeypatch):
    monkeypatch.setattr(aisle, "WIDTH", 6)
    model = Bulk()
    for _cold_then_cached in range(2):
        found = model.predict(TRIPS, PRICES, **asked)
        assert list(found)[-3:] == ["probability", "units", "known_household"]
        price = found.item_id.map(PRICES.set_index("item_id").price).fillna(0)
        np.testing.assert_allclose(
            found.units, found.household_id.map({"h01": 1, "h02": 9, "stranger": 5}) * price / 100
        )
    if "top_k" in asked:
        assert found.item_id.tolist() == ["000", "001", "002"] * 3


@pytest.mark.usefixtures("in_process")
def test_predict_writes_units(tmp_path):
    found = pd.read_parquet(nf.predict(Bulk(knows_all=True), PANEL, tmp_path / "out")).query("probability > 0")
    appetite = found.household_id.map(APPETITES).fillna(2.0)
    np.testing.assert_allclose(found.units * found.probability, appetite**3 / 100**2)


def test_the_generic_demand_is_of_units():
    model, ids = Bulk(), np.array(["h02"], object)
    price = np.arange(2.0, 2 + model.catalogue.widths[1])
    trips = WeightedTrips.of(Situation.on_one_shelf(ids, 0, price, price > 0), np.zeros(1, int))
    np.testing.assert_allclose(model.demands(ids)(1).units(trips), [9 * price / 100])
