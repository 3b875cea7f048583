"""Choosing among offers within a budget, and setting the control group aside."""

import hashlib

import numpy as np
import pandas as pd
from scipy.special import ndtri

# The high end of spend is this quantile. Beside the noise of purchases, it counts this relative error in all of them.
HIGH_END, _COMMON_ERROR = 0.95, 0.1
_BISECTIONS = 40


def high_end_spend(offers: pd.DataFrame) -> float:
    spend = offers.spend.sum()
    return float(spend + ndtri(HIGH_END) * np.sqrt(offers.spend_variance.sum() + (_COMMON_ERROR * spend) ** 2))


def in_control(household_id: pd.Series, share: float, seed: int) -> np.ndarray:
    """By a hash of the id, so that the group does not depend on the offers, the budget or the other households."""
    code, ids = pd.factorize(household_id)
    digests = (hashlib.sha256(f"{seed} {one}".encode()).digest()[:8] for one in ids)
    return np.array([int.from_bytes(digest) / 2**64 < share for digest in digests], bool)[code]


def within_budget(offers: pd.DataFrame, budget: float, per_household: int) -> pd.DataFrame:
    """At most one offer for a household in a category. Those of the `control` group cost nothing.

    Bisection finds the lowest shadow price of money at which the best offers fit.
    """
    household = pd.factorize(offers.household_id)[0]
    keys = pd.DataFrame({"household": household, "category": offers.category.to_numpy()})
    gain, spend = offers.sure_gain.to_numpy(float), offers.spend.to_numpy(float)

    def chosen(shadow_price: float) -> pd.DataFrame:
        value = gain - shadow_price * spend
        best = keys.assign(value=value)[value > 0].sort_values("value", ascending=False, kind="stable")
        return offers.iloc[best.drop_duplicates(list(keys)).groupby("household").head(per_household).index]

    def fits(some: pd.DataFrame) -> bool:
        return high_end_spend(some[~some.control]) <= budget

    if fits(everything := chosen(0)):
        return everything
    low, high = 0.0, float((gain / spend).max()) * 1.01
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (low, middle) if fits(chosen(middle)) else (middle, high)
    return chosen(high)
