from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from nf_spark.decisions.outlook.shoppers import Shoppers
from nf_spark.panel.shard import Shard, Trips


def test_a_sample_by_size_is_weighted_back_to_the_trips_of_light_and_heavy_shoppers():
    """Each kind makes half the trips, and a zone's day has about two sampled visits."""
    random, counts = np.random.default_rng(0), np.repeat([40, 4], [300, 3000])
    household = np.arange(len(counts)).repeat(counts)
    day, zone, nothing = random.integers(0, 84, len(household)), household % 50, np.zeros(len(household), int)
    shard = Shard(pd.DataFrame({"household_id": counts}), Trips(household, day, zone, nothing, nothing, nothing[:0]))
    cells, trips = np.unique([zone, day], axis=1, return_counts=True)
    found = Shoppers.for_everyone(SimpleNamespace(visited=lambda: (*cells, trips)), shard, 0, 84, 400)
    visits, heavy = found.visits, found.ids == 40
    assert (len(heavy), heavy.mean()) == (400, pytest.approx(0.5, abs=0.05))
    assert visits.weight[heavy[visits.row]].sum() / len(household) == pytest.approx(0.5, abs=0.06)
    np.testing.assert_allclose(visits.groupby("zone").weight.sum(), np.bincount(zone))
    np.testing.assert_allclose(visits.groupby(visits.day // 7).weight.sum(), np.bincount(day // 7), rtol=0.01)
