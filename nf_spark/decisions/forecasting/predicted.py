"""A forecast as arrays: each category's, joined, with the shocks that its last weeks call for."""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from nf_spark.decisions.forecasting.noise import TRIAL_WEEKS, Expected, bounds
from nf_spark.decisions.forecasting.offers import Offers, Planned, expected_sales
from nf_spark.decisions.outlook.category import CategoryOutlook, log_lift
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.decisions.outlook.tuning import Tuned

_LEAST_TOTAL_SHOCK = 0.02


@dataclass(frozen=True, eq=False)
class Predicted:
    """The last axis is always the item.

    `planned` and `baseline` are [units and revenue, weeks, items], and `by_zone` [those and the baseline's units,
    weeks, zones or none, items].
    `prices` is as `ExpectedSales` has it. `trial` [4, weeks, items] is the `Expected` of the last past weeks, from the
    level before them, and `sold` is what they brought.
    """

    planned: np.ndarray
    baseline: np.ndarray
    by_zone: np.ndarray
    prices: np.ndarray
    dispersion: np.ndarray
    level_variance: np.ndarray
    counted: np.ndarray
    trial: np.ndarray
    sold: np.ndarray

    @staticmethod
    def of(outlook: Outlook, categories: list[int], offers: Offers, by_zone: bool) -> "Predicted":
        parts = outlook.each(partial(_of_category, offers, by_zone), categories)
        return Predicted(*(np.concatenate([getattr(one, f.name) for one in parts], -1) for f in fields(Predicted)))

    @property
    def expected(self) -> Expected:
        units = self.planned[0]
        return Expected.of(units, log_lift(units, self.baseline[0]), self.dispersion, self.level_variance)

    def shocks(self, starts: np.ndarray, level: float) -> tuple[float, float, float]:
        """Of an item's week, a category's and the shop's. `starts` has each category's first item."""
        trial, sold = Expected._make(self.trial), np.add.reduceat(self.sold, starts, -1)
        of_items = trial.calibrated_shock(self.sold, self.counted, level)
        of_categories = trial.summed(starts).calibrated_shock(sold, np.array(False), level)
        whole = trial.summed(np.zeros(1, int))
        excess = ((sold.sum(1, keepdims=True) - whole.mean) ** 2 - whole.noise).sum() / max((whole.mean**2).sum(), 1)
        return of_items, of_categories, float(np.sqrt(max(excess, _LEAST_TOTAL_SHOCK**2)))

    def unit_bounds(self, shock: float, trips_error: float, level: float) -> list[np.ndarray]:
        """[weeks, items]"""
        return bounds(self.planned[0], self.expected.variance(shock, trips_error), self.counted, level)


def _of_category(offers: Offers, by_zone: bool, view: CategoryOutlook) -> Predicted:
    ages, past, changes = view.outlook.ages, view.past, offers.touches(view)
    tuned = Tuned.of(view, view.demand, view.usual) if changes else Tuned.scaled(view)
    baseline = expected_sales(view, tuned, Planned())
    planned = expected_sales(view, tuned, offers) if changes else baseline
    weeks = min(TRIAL_WEEKS, len(ages) // 3)
    level, variance = past.level(np.where(ages < weeks, np.inf, ages - weeks))
    trial = Expected.of(past.expected[-weeks:] * level, past.lift[-weeks:], past.dispersion, variance)
    return Predicted(
        planned=np.stack(planned[:2]).sum(2),
        baseline=np.stack(baseline[:2]).sum(2),
        by_zone=np.stack([*planned[:2], baseline.units])[:, :, : None if by_zone else 0].astype(np.float32),
        prices=planned.prices,
        dispersion=past.dispersion,
        level_variance=past.level(ages)[1],
        counted=np.bincount(view.sales["item"], view.sales.units % 1 > 0, view.width) == 0,
        trial=np.stack(trial),
        sold=past.sold[-weeks:],
    )
