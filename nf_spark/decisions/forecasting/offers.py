"""What a category's shelves will offer, day by day, and what then sells."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from nf_spark.decisions.changes import Changes, matching_shelves
from nf_spark.decisions.intervals import safe_divide
from nf_spark.decisions.outlook.category import CategoryOutlook, summed
from nf_spark.decisions.outlook.tuning import Tuned
from nf_spark.estimators.situation import Shelves


class Offers(Protocol):
    def touches(self, view: CategoryOutlook) -> bool:
        """Whether any shelf may differ from the regular one."""

    def named(self, view: CategoryOutlook) -> np.ndarray:
        """The rows of the households that have shelves of their own."""

    def shelves(self, view: CategoryOutlook, places: pd.DataFrame) -> Iterator[tuple[int, Shelves]]:
        """Days in order, each with the shelves from then on. First come the regular ones, with the same fields.

        `places` has each shelf's `zone`, its `household` or -1, and the number of its `usual` shelf.
        """


@dataclass(frozen=True)
class Planned:
    """What the `plan` leaves out is at its regular price, with no promotion."""

    plan: Changes | None = None

    def touches(self, view: CategoryOutlook) -> bool:
        return self.plan is not None and view.number in self.plan.categories

    def named(self, view: CategoryOutlook) -> np.ndarray:
        if self.plan is None:
            return np.zeros(0, int)
        return self.plan.within(view.number, view.shoppers.ids).household.to_numpy()

    def shelves(self, view: CategoryOutlook, places: pd.DataFrame) -> Iterator[tuple[int, Shelves]]:
        regular, first = view.usual.shelves.take(places.usual.to_numpy()), view.outlook.origin
        if self.plan is None:
            yield first, regular
            return
        yield first, (regular := self.plan.completed(regular))
        changes = self.plan.within(view.number, view.shoppers.ids)
        days = np.unique(np.append(changes.start, changes.end + 1).clip(min=first))
        for day in days[days < first + len(view.traffic)].tolist():
            today = changes[(changes.start <= day) & (changes.end >= day)]
            yield day, self.plan.applied(regular, matching_shelves(today, places.assign(day=day)))


class AsTheyWere:
    """The panel's own prices and promotions, for a backtest. Stock changes only with those, or as a week begins."""

    def touches(self, view: CategoryOutlook) -> bool:
        return True

    def named(self, view: CategoryOutlook) -> np.ndarray:
        return np.zeros(0, int)

    def shelves(self, view: CategoryOutlook, places: pd.DataFrame) -> Iterator[tuple[int, Shelves]]:
        first = view.outlook.origin
        yield first, (last := view.usual.shelves)
        for day in view.outlook.days.tolist():
            today = view.outlook.shelves_on(view.market, day)
            if (day - first) % 7 == 0 or (last.differs(today) & last.available & today.available).any():
                yield day, (last := today)


class ExpectedSales(NamedTuple):
    """`units` and `revenue` are [weeks, zones, items]. `prices` [2, weeks, items] has the lowest and the highest that
    differ from the regular one, or NaN.
    """

    units: np.ndarray
    revenue: np.ndarray
    prices: np.ndarray


def expected_sales(view: CategoryOutlook, tuned: Tuned, offers: Offers) -> ExpectedSales:
    """At the items' levels, and after stockpiling. A place's demand is evaluated only when its shelf changes."""
    usual, outlook, zones = view.usual, view.outlook, len(view.usual.shelves)
    named = np.where(np.isin(usual.row, offers.named(view)), usual.row, -1)
    keys, place = np.unique((named + 1) * zones + usual.shelf, return_inverse=True)
    places = pd.DataFrame({"usual": keys % zones, "zone": outlook.zones[keys % zones], "household": keys // zones - 1})
    order = np.argsort(place, kind="stable")
    trips = replace(usual, shelf=place).select(order)
    base = sparse.csr_array((usual.weight, (place, np.arange(len(usual))))) @ tuned.units * tuned.scale

    sums, prices = np.zeros((2, outlook.weeks, len(keys), view.width)), np.full((2, outlook.weeks, view.width), np.nan)
    spells = offers.shelves(view, places)
    (start, regular), units, days = next(spells), base.copy(), outlook.origin + np.arange(len(view.traffic))
    shelves = regular

    def sell_until(end: int) -> None:
        by_week = (view.traffic * (days >= start) * (days < end)).reshape(-1, 7).sum(1)
        price = np.where(shelves.available, shelves.price, 0)
        moved = np.where(shelves.available & (shelves.price != regular.price), price, np.nan)
        for week in np.flatnonzero(by_week):
            sums[:, week] += by_week[week] * np.stack([units, units * price])
            prices[:, week] = np.fmin.reduce([prices[0, week], *moved]), np.fmax.reduce([prices[1, week], *moved])

    for day, after in spells:
        sell_until(day)
        changed, special = (np.count_nonzero(one.differs(after), 1) > 0 for one in (shelves, regular))
        asked = trips.facing(view.within_evidence(after, places.usual.to_numpy())).select(
            (changed & special)[trips.shelf]
        )
        found = summed(tuned.demand, asked, asked.shelf, len(keys)) * tuned.scale
        units[changed] = np.where(special[:, None], found, base)[changed]
        start, shelves = day, after
    sell_until(days[-1] + 1)

    by_zone = np.zeros((2, outlook.weeks, zones, view.width))
    np.add.at(np.moveaxis(by_zone, 2, 0), places.usual.to_numpy(), np.moveaxis(sums, 2, 0))
    at_regular = np.outer(view.traffic.reshape(-1, 7).sum(1), np.bincount(places.usual, base.sum(1), zones))
    demand = np.where(at_regular > 0, safe_divide(by_zone[0].sum(2), at_regular), 1)
    factor = view.stockpiling.factors(np.vstack([view.past_demand[:, None].repeat(zones, 1), demand]))
    by_zone *= factor[-outlook.weeks :, :, None]
    return ExpectedSales(by_zone[0], by_zone[1], prices)
