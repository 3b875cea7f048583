import numpy as np
import pandas as pd
import pytest

from nf_spark.preparation.price_zones import group_stores

COLUMNS = ["series", "day", "zone", "level", "buyers"]


def sample_of(zones, rate, noise=0.0, weighed=0, cut_share=0.3, markup=1.0):
    """Stores in these `zones` sell each of 20 items at this `rate` a day. Each zone has its own weekly cuts."""
    random = np.random.default_rng(0)
    prices = np.where(random.random((max(zones) + 1, 20, 32)) < cut_share, 3.0, 4.0)
    if markup != 1:
        prices = prices[:1] * markup ** np.arange(len(prices))[:, None, None]
    counts = random.poisson(rate, (len(zones), 20, 224))
    store, item, day = (axis.repeat(counts[counts > 0]) for axis in np.nonzero(counts))
    price = prices[np.array(zones)[store], item, day // 7] * np.where(random.random(len(day)) < noise, 0.9, 1)
    price *= np.where(item < weighed, random.uniform(0.5, 2, len(day)), 1)
    lines = {"series": item * 4 + day // 56, "day": day, "zone": [f"{n:03d}" for n in store]}
    return pd.DataFrame(lines | {"level": (100 * np.log(price)).round()}).value_counts().reset_index(name="buyers")


CASES = {
    "thin stores with one price": ([0] * 40, {"rate": 0.05}),
    "the same with coupons and weighed goods": ([0] * 40, {"rate": 0.05, "noise": 0.1, "weighed": 8}),
    "prices that never change": ([0] * 10, {"rate": 0.05, "cut_share": 0}),
    "thin zones with their own": (list(range(20)), {"rate": 0.05}),
    "zones that seldom cut": (list(range(20)), {"rate": 0.1, "cut_share": 0.1}),
    "three zones of thin stores": ([0, 1, 2] * 12, {"rate": 0.08}),
    "one store apart": ([0] * 30 + [1], {"rate": 0.05}),
    "a dearer zone with the same cuts": ([0, 0, 1, 1], {"rate": 0.3, "markup": 1.05}),
}


@pytest.mark.parametrize(("zones", "options"), CASES.values(), ids=CASES)
def test_the_stores_that_agree_are_pooled(zones, options):
    stores = [f"{n:03d}" for n in range(len(zones))]
    expected = {store: stores[zones.index(zone)] for store, zone in zip(stores, zones, strict=True)}
    assert group_stores(sample_of(zones, **options), stores) == expected


@pytest.mark.parametrize(("zones", "expected"), [([0, 0, 0], "000"), ([0, 1, 2], "new")])
def test_a_store_without_evidence_joins_the_others_only_if_they_agree(zones, expected):
    assert group_stores(sample_of(zones, 0.3), ["000", "001", "002", "new"])["new"] == expected


def test_a_tiny_store_joins_the_busy_zone_that_it_agrees_with():
    sample = sample_of([0, 0, 1, 1, 1], 1)
    sample = sample[(sample.zone != "004") | (sample.day % 75 == 0)]
    assert group_stores(sample, ["000", "001", "002", "003", "004"])["004"] == "002"


def test_a_bag_on_every_receipt_does_not_make_zones_agree():
    stores = [f"{n:03d}" for n in range(20)]
    bags = pd.DataFrame([(-1, day, store, 0, 1) for day in range(224) for store in stores], columns=COLUMNS)
    sample = pd.concat([sample_of(list(range(20)), 0.03), bags], ignore_index=True)
    assert group_stores(sample, stores) == {store: store for store in stores}


def test_stores_that_never_sell_the_same_item_stay_apart():
    sample = sample_of([0, 0], 0.3)
    apart = sample.assign(series=sample.series + 1000 * sample.zone.astype(int))
    for one in (apart, apart.head(0)):
        assert group_stores(one, ["000", "001"]) == {"000": "000", "001": "001"}


def test_many_stores_that_agree_on_the_whole_are_pooled_with_a_finding(caplog):
    """A quarter of them has other prices for a few items."""
    zones = [0] * 90 + [1] * 30
    same, own = sample_of([0] * 120, 0.05), sample_of(zones, 0.05)
    sample = pd.concat([same[same.series >= 28], own[own.series < 28]])
    stores = [f"{n:03d}" for n in range(len(zones))]
    assert set(group_stores(sample, stores).values()) == {"000"}
    assert "25% of the lines" in caplog.text
    few = [*stores[:60], *stores[100:]]
    assert set(group_stores(sample[sample.zone.isin(few)], few).values()) == {"000", "100"}
