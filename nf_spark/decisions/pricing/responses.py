"""The model's demand for the cells of a price plan: each item on sale, in each zone or in all of them."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from nf_spark.decisions.intervals import MODEL_ERROR, error_draws
from nf_spark.decisions.outlook.category import CategoryOutlook
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.decisions.outlook.steady import Calibration, Steady, trips_for
from nf_spark.decisions.pricing.curves import Responses
from nf_spark.estimators.situation import Shelves

# The change in log price over which a slope is taken.
_STEP = 0.01


class Outcome(NamedTuple):
    """Of a whole plan, for each cell: today's `totals` and their `change` [measures, cells], `draws` of that, and the
    `gain` [measures, cells] in all sums that is lost if this cell alone keeps its price.
    """

    totals: np.ndarray
    change: np.ndarray
    draws: np.ndarray
    gain: np.ndarray


@dataclass(frozen=True, eq=False)
class PriceResponses:
    """`today` [zones or 1, items] has regular prices, or NaN, and `cost` is [items]. Items are the whole catalogue's.

    The cells are those with a price, in order of item and then of zone.
    """

    outlook: Outlook
    categories: list[int]
    today: np.ndarray
    cost: np.ndarray

    @staticmethod
    def of(outlook: Outlook, categories: list[int], cost: np.ndarray, by_zone: bool) -> "PriceResponses":
        study = outlook.study
        today = np.full((len(outlook.zones) if by_zone else 1, len(cost)), np.nan)
        for items in map(study.catalogue.items_of, categories):
            if by_zone:
                shelves = outlook.regular(study.market.within(items))
                today[:, items] = np.where(shelves.available, shelves.price, np.nan)
            else:
                today[:, items] = outlook.prices[items]
        return PriceResponses(outlook, categories, today, cost)

    @property
    def cells(self) -> tuple[np.ndarray, ...]:
        """[cells] The item, and the row of `today`."""
        return np.nonzero(~np.isnan(self.today.T))

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """From [..., cells] to [..., zones or 1, items]."""
        (item, zone), spread = self.cells, np.full((*values.shape[:-1], *self.today.shape), np.nan)
        spread[..., zone, item] = values
        return spread

    def _changed(self, prices: np.ndarray) -> np.ndarray:
        """As `_spread`, with NaN for a price that stays, which is each zone's own."""
        return np.where((new := self._spread(prices)) == self.today, np.nan, new)

    def _in_cells(self, view: CategoryOutlook, values: np.ndarray) -> np.ndarray:
        """From [..., zones, the view's items] to [..., its cells]."""
        item, zone = np.nonzero(~np.isnan(self.today[:, view.items].T))
        return (values if len(self.today) > 1 else values.sum(-2, keepdims=True))[..., zone, item]

    def _errors(self, view: CategoryOutlook) -> np.ndarray:
        items, draws = np.arange(view.items.start, view.items.stop), self.outlook.settings.intervals.draws
        return error_draws(items, self.outlook.study.doubt[items], MODEL_ERROR, draws)

    def calibrate(self) -> tuple[dict[int, Calibration], np.ndarray, np.ndarray]:
        """By category; today's units [cells]; and the half-width [measures, cells] of the interval of each slope."""
        calibrations, units, spread = zip(*self.outlook.each(self._calibrate, self.categories), strict=True)
        intervals = self.outlook.settings.intervals
        error = stdtrit(intervals.draws - 1, (1 + intervals.level) / 2) * np.concatenate(spread, -1)
        return dict(zip(self.categories, calibrations, strict=True)), np.concatenate(units), error

    def _calibrate(self, view: CategoryOutlook) -> tuple[Calibration, np.ndarray, np.ndarray]:
        trips = np.inf if len(self.today) > 1 else trips_for(int(np.isfinite(self.today).sum()) or 1)
        steady = Steady.of(view, calibration := Calibration.of(view, trips), self.cost[view.items])
        raised = replace(steady.regular, price=steady.regular.price * np.exp(_STEP))
        slopes = self._in_cells(view, steady.move_draws(raised, self._errors(view))[:, :3]) / _STEP
        return calibration, self._in_cells(view, steady.totals(steady.regular)[0]), slopes.std(0, ddof=1)

    def respond(self, calibrations: dict[int, Calibration], prices: np.ndarray, trials: np.ndarray) -> Responses:
        work = partial(self._respond, calibrations, self._changed(prices), self._spread(trials))
        return Responses(
            *(np.concatenate(part, -1) for part in zip(*self.outlook.each(work, self.categories), strict=True))
        )

    def _respond(
        self, calibrations: dict[int, Calibration], prices: np.ndarray, trials: np.ndarray, view: CategoryOutlook
    ) -> tuple[np.ndarray, np.ndarray]:
        steady = Steady.of(view, calibrations[view.number], self.cost[view.items])
        shelves = _priced(steady.regular, prices[:, view.items])
        totals, changes = steady.moves(shelves, [_priced(shelves, trial[:, view.items]) for trial in trials])
        return self._in_cells(view, totals), self._in_cells(view, changes[:, :3])

    def outcome(self, calibrations: dict[int, Calibration], prices: np.ndarray) -> Outcome:
        work = partial(self._outcome, calibrations, self._changed(prices))
        return Outcome(
            *(np.concatenate(part, -1) for part in zip(*self.outlook.each(work, self.categories), strict=True))
        )

    def _outcome(self, calibrations: dict[int, Calibration], prices: np.ndarray, view: CategoryOutlook) -> Outcome:
        steady, errors = Steady.of(view, calibrations[view.number], self.cost[view.items]), self._errors(view)
        before, after = steady.totals(steady.regular), _priced(steady.regular, prices[:, view.items])
        if np.isnan(prices[:, view.items]).all():
            parts = before, 0 * before, np.zeros((len(errors), *before.shape)), 0 * before
        else:
            totals, (undone,) = steady.moves(after, [steady.regular])
            parts = before, totals - before, steady.change_draws(after, errors), -undone[:3]
        return Outcome(*(self._in_cells(view, part) for part in parts))


def _priced(shelves: Shelves, price: np.ndarray) -> Shelves:
    """A price of NaN stays as it is."""
    return replace(shelves, price=np.where(np.isnan(price) | ~shelves.available, shelves.price, price))
