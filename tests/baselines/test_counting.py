"""The search for counting's shrinkage, against log-likelihoods of its own predictions."""

import numpy as np
import pytest

import nf_spark as nf
from nf_spark.baselines import counting
from nf_spark.estimators.design import design_for
from nf_spark.evaluation.fit import fit_by_trip
from nf_spark.panel import aisle
from nf_spark.panel.calendar import VALIDATION
from nf_spark.panel.offers import CategoryOffers
from tests.helpers import ROOT

STORED = ROOT / "tests/formats/v1"


@pytest.fixture(scope="module")
def panel():
    return nf.Panel(STORED / "panel")


def candidate_scores(panel, folder, monkeypatch):
    """[a and b, candidates] What a fit chooses from."""
    found, add = [], counting.sum_over_shards
    monkeypatch.setattr(counting, "sum_over_shards", lambda *work: found.append(add(*work)) or found[0])
    counting.fit_counting(panel, design_for(panel, nf.load_settings({"model": {"preset": "counting"}}).model), folder)
    return found[0]


def test_candidates_are_scored_by_their_validation_log_likelihood(panel, tmp_path, monkeypatch):
    found, model = candidate_scores(panel, tmp_path, monkeypatch), nf.load_model(STORED / "counting")
    shard = panel.read_shards(list(panel.shards))
    trips = shard.trips.in_split(VALIDATION)
    for n in (0, 9, 20):
        model.tensors["counting.shrinkage"] = counting._CANDIDATES[:, n]
        ((_, predicted),) = model.blocks(shard.ids_of(trips), trips.day, trips.zone, panel.market)
        assert found[:, n] == pytest.approx(fit_by_trip(trips, predicted, panel.catalogue)[1:3].sum(1), rel=1e-9)


def test_with_many_occasions_only_some_households_choose_the_categories_shrinkage(panel, tmp_path, monkeypatch):
    whole = candidate_scores(panel, tmp_path, monkeypatch)
    monkeypatch.undo()
    monkeypatch.setattr(counting, "_MAX_OCCASIONS", 2 * panel.total("validation_trips"))
    half = candidate_scores(panel, tmp_path, monkeypatch)
    np.testing.assert_array_equal(half[0], whole[0])
    np.testing.assert_allclose(half[1] / whole[1], 0.5, atol=0.25)


def test_a_categorys_offer_is_the_sum_over_its_available_items(panel, monkeypatch):
    monkeypatch.setattr(aisle, "WIDTH", 6)
    values, (zone, day) = np.random.default_rng(0).random(15), panel.days[["zone", "day"]].to_numpy().T[:, :, None]
    expected = panel.catalogue.by_category(panel.market.at(zone, day, np.arange(15))[1] * values)
    assert (expected == 0).any()
    np.testing.assert_allclose(CategoryOffers(panel, panel.days, values).at(zone, day, np.arange(4)), expected)
