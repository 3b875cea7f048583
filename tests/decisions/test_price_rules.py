"""Every plan obeys every rule, and is nearly the best that does."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import event, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from nf_spark.decisions.pricing import solver
from nf_spark.errors import NFSparkError
from tests.decisions.price_shop import Referee, Shop, shelf_of

GAP = {"brand": "own", "below": "top"}
OPTIONAL_RULES = {
    "objective": ["revenue", "blend"],
    "max_change": [0.05, 0.15, 0.2],
    "min_change": [0.02, 0.05],
    "beyond_seen": [0.0, 0.05],
    "min_margin": [0.1, 0.25],
    "competitor_band": [{"above": 0.05}, {"below": 0.1, "above": 0.1}],
    "brand_gaps": [[GAP], [GAP | {"at_least": 0.05}], [GAP | {"at_least": 0.02, "at_most": 0.2}]],
    "pack_discount": [0.0, 0.05],
    "max_changed_prices": [1, 2, 5],
    "max_average_change": [-0.02, 0.0, 0.03],
    "min_volume": [0.97, 1.0, 1.03],
}


def random_case(seed, items, zones=1):
    """A shop, its table of rules and its settings. Today's prices break some of the rules, by a little."""
    rng, n = np.random.default_rng(seed), items * zones
    rules = {name: some[rng.integers(len(some))] for name, some in OPTIONAL_RULES.items() if rng.random() < 0.35}
    coarse = [{"endings": [9]}, {"endings": [5, 9]}, {"price_step": 0.1}]
    rules |= rng.choice(coarse + [{}, {"endings": [49, 99, "00"]}, {"price_step": 0.05}] * (n > 4))

    def some(values, share):
        return np.where(rng.random(n) < share, values, None)

    size = rng.choice([1.0, 1.25], n)
    brand = np.resize(["own", "top", "other"], n)
    price = (1.5 * size**0.7 * np.where(brand == "own", 0.92, 1) * rng.uniform(0.95, 1.05, n)).round(rng.choice([2, 4]))
    shelf = shelf_of(
        price,
        item_id=np.tile([f"i{item}" for item in range(items)], zones),
        zone=np.repeat(["north", "south"], items) if zones > 1 else None,
        category=np.tile(rng.choice(["tea", "jam"], items, p=[0.8, 0.2]), zones),
        cost=np.where(rng.random(n) < 0.9, price * rng.uniform(0.5, 0.8, n), np.nan),
        lowest_seen=price * rng.uniform(0.8, 1, n),
        highest_seen=price * rng.uniform(1, 1.2, n),
        slope=rng.uniform(-6, -1, n),
        appeal=rng.normal(-2.5, 1, n),
    )
    facts = {"size": size, "brand": brand, "locked": some(True, 0.1), "line": ["x", *some(brand, 0.7)[1:]]}
    facts |= {"family": some(np.char.add(brand if n > 4 else "f", size.astype(str)), 0.3)}
    facts |= {"min_price": some((price * rng.uniform(0.9, 1.02, n)).round(2), 0.15)}
    facts |= {"max_price": some((price * rng.uniform(1.03, 1.1, n)).round(2), 0.15)}
    facts |= {"competitor_price": (price * rng.uniform(0.93, 1.1, n)).round(2)}
    if rng.random() < 0.5:
        facts["peers"] = rng.choice(["p", "q"], n)
    return Shop(shelf, rng.uniform(0.3, 1)), facts, rules | {"by_zone": zones > 1}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("rules")


@settings(max_examples=80, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 12), st.integers(1, 2), st.sampled_from([0, 5, np.inf]), st.booleans())
def test_every_plan_obeys_every_rule(folder, seed, items, zones, error, decomposed):
    shop, facts, rules = random_case(seed, items, zones)
    referee = Referee(shop, facts, **rules)
    try:
        # A small core makes the solver treat a small shop as it does a store.
        with patch.object(solver, "_CORE", 4 if decomposed else solver._CORE):
            price = shop.plan(folder, facts, error, **rules).price
    except NFSparkError as conflict:
        event("conflict")
        message = str(conflict)
    else:
        assert referee.broken(price) == set()
        return
    assert "rules of optimise conflict" in message
    assert referee.broken(shop.today)
    assert len(shop.today) > 4 or next(referee.plans(), None) is None


@pytest.mark.parametrize("core", [solver._CORE, 6])
def test_plans_are_close_to_the_best_that_brute_force_finds(folder, core, monkeypatch):
    monkeypatch.setattr(solver, "_CORE", core)
    found, best, conflicts = [], [], 0
    for seed in range(40):
        shop, facts, rules = random_case(seed, 3)
        shop = Shop(shop.shelf.fillna({"cost": 1.0}), shop.nesting)
        gains = [shop.gain(plan, **rules) for plan in Referee(shop, facts, **rules).plans()]
        if gains:
            best.append(max(gains))
            found.append(shop.gain(shop.plan(folder, facts, **rules).price, **rules))
        else:
            conflicts += 1
            with pytest.raises(NFSparkError, match="conflict"):
                shop.plan(folder, facts, **rules)
    assert 3 <= conflicts <= 20
    assert np.mean(np.isclose(found, best)) >= 0.8
    assert 0 <= np.subtract(best, found).sum() + 1e-9 <= 0.02 * np.abs(best).sum()


@pytest.mark.parametrize(
    ("nesting", "limit"), [(0.9, {}), (0.25, {}), (0.5, {"min_volume": 1.0}), (0.5, {"max_average_change": 0.0})]
)
def test_a_category_of_substitutes_gets_nearly_the_gain_of_continuous_prices(nesting, limit):
    rng, n = np.random.default_rng(0), 30
    price = rng.uniform(3, 8, n).round(2)
    shelf = shelf_of(price, cost=price * rng.uniform(0.45, 0.7, n), slope=-6.0, appeal=rng.normal(-4, 1, n))
    shop = Shop(shelf, nesting)
    units = shop.shelf.units.to_numpy()
    spare = {
        "min_volume": lambda factor: shop.totals(price * factor)[0].sum() - units.sum(),
        "max_average_change": lambda factor: units @ (price - price * factor),
    }
    constraints = [{"type": "ineq", "fun": spare[name]} for name in limit]
    best = minimize(lambda x: -shop.gain(price * x), np.ones(n), bounds=[(0.7, 1.3)] * n, constraints=constraints)
    plan = shop.plan(max_change=0.3, **limit)
    assert Referee(shop, max_change=0.3, **limit).broken(plan.price) == set()
    assert shop.gain(plan.price) >= 0.97 * -best.fun > 0
    assert np.count_nonzero(shop.asked) <= 3
    assert max(shop.asked) <= 5
