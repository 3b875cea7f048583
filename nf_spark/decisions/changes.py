"""A what-if's or a plan's changes, and applying them to shelves."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nf_spark.decisions.study import HouseholdGroup
from nf_spark.errors import NFSparkError
from nf_spark.estimators.demand import WeightedTrips
from nf_spark.estimators.situation import SAME_CUT, Shelves
from nf_spark.panel.market import Catalogue
from nf_spark.panel.promotions import UNRECORDED_CUT


@dataclass(frozen=True)
class Scenario:
    """The trips that a change touches, which are these `rows` of all, `before` and `after` it.

    The two have the same shelves. `trips` [changes] counts those on which each row of the file made a difference.
    """

    rows: np.ndarray
    before: WeightedTrips
    after: WeightedTrips
    trips: np.ndarray


@dataclass(frozen=True, eq=False)
class Changes:
    """`table` has a row per change, with numbers for item, category, zone (-1 for all), start and end. The item
    and the category are -1 if the model lacks them.

    `promotions` has the features' new values [changes], or NaN. `moves_cuts` is whether the model tells cuts apart.
    """

    table: pd.DataFrame
    written: pd.DataFrame
    promotions: dict[str, np.ndarray]
    moves_cuts: bool
    catalogue: Catalogue

    @property
    def categories(self) -> list[int]:
        return sorted(set(self.table.category.tolist()) - {-1})

    def within(self, category: int, household_ids: np.ndarray) -> pd.DataFrame:
        """The category's changes for these households. `household` is a row of them, or -1 for all."""
        changes = self.table[self.table.category == category]
        changes = changes.assign(household=pd.Index(household_ids).get_indexer(changes.household_id))
        return changes[changes.household_id.isna() | (changes.household >= 0)].drop(columns=["household_id", "where"])

    def scenario(self, group: HouseholdGroup, category: int, trips: WeightedTrips) -> Scenario:
        changes = self.within(category, group.ids)
        # A household that is named has shelves of its own.
        named = np.where(np.isin(trips.row, changes.household), trips.row, -1)
        _, first, shelf = np.unique((named + 1) * len(trips.shelves) + trips.shelf, True, return_inverse=True)
        before = self.completed(trips.shelves.take(trips.shelf[first]))
        places = pd.DataFrame(
            {"zone": group.shard.trips.zone[first], "day": trips.day[first], "household": named[first]}
        )
        matches = matching_shelves(changes, places)
        after = self.applied(before, matches)
        differs, cell = before.differs(after), self._cells(matches)
        counts = np.bincount(matches.row.to_numpy(int), np.bincount(shelf)[cell[0]] * differs[cell], len(self.table))
        rows = np.flatnonzero(np.any(differs, axis=1)[shelf])
        sides = [replace(trips, shelf=shelf, shelves=side).take(rows) for side in (before, after)]
        return Scenario(rows, sides[0], sides[1], counts)

    def completed(self, shelves: Shelves) -> Shelves:
        """With zeros for whatever the changes may set and the panel lacks."""
        zeros = np.zeros(shelves.price.shape, np.float32)
        cut = np.zeros(zeros.shape) if shelves.cut is None and self.moves_cuts else shelves.cut
        return replace(shelves, cut=cut, promotions=dict.fromkeys(self.promotions, zeros) | shelves.promotions)

    def _cells(self, matches: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The shelf and the column [matches] that each changes."""
        first = self.catalogue.starts[matches.category.to_numpy(int)]
        return matches.shelf.to_numpy(int), matches["item"].to_numpy(int) - first

    def _refuse_overlap(self, matches: pd.DataFrame) -> None:
        clashing = matches[matches.duplicated(["shelf", "item"], keep=False)].sort_values(["shelf", "item", "row"])
        if len(clashing):
            first, second = self.table["where"].iloc[clashing.row.iloc[:2]]
            raise NFSparkError(
                f"Both {first} and {second} change the item "
                f"'{self.catalogue.items.item_id.iloc[clashing['item'].iloc[0]]}' on "
                f"{np.datetime64(int(clashing.day.iloc[0]), 'D')} "
                "for the same trips. Remove one, or limit them to different dates, zones or households."
            )

    def applied(self, before: Shelves, matches: pd.DataFrame) -> Shelves:
        """`before` holds one category's items and is `completed`, and `matches` is from `matching_shelves`."""
        cell = self._cells(matches)

        def changed(values: np.ndarray, given: np.ndarray, new: np.ndarray) -> np.ndarray:
            self._refuse_overlap(matches.loc[given, ["shelf", "item", "row", "day"]])
            values = values.copy()
            values[cell[0][given], cell[1][given]] = new[given]
            return values

        new_price = matches.price.fillna(matches.price_factor * before.price[cell]).to_numpy(float)
        priced, scaled = (matches.price.notna() | matches.price_factor.notna()).to_numpy(), matches.price_factor.notna()
        price, cut, promotions = changed(before.price, priced, new_price), before.cut, dict(before.promotions)
        stock = changed(before.available, matches.available.notna().to_numpy(), matches.available.eq(1).to_numpy())
        if cut is not None and self.moves_cuts:
            # A temporary price leaves the regular one as it was. Otherwise a factor scales both, and a price sets both.
            below_regular = np.fmax(cut[cell] + np.log(before.price[cell] / new_price), 0)
            cut = changed(cut, priced, np.where(matches.temporary.to_numpy(bool), below_regular, scaled * cut[cell]))
        stated = np.zeros(price.shape, bool)
        for name, values in self.promotions.items():
            given = ~np.isnan(new := values[matches.row.to_numpy(int)])
            promotions[name], stated[cell[0][given], cell[1][given]] = changed(promotions[name], given, new), True
        if UNRECORDED_CUT in promotions and UNRECORDED_CUT not in self.promotions and cut is not None:
            promotions[UNRECORDED_CUT] = promotions[UNRECORDED_CUT] * (~stated & (cut > SAME_CUT))
        return replace(before, price=price, available=stock & ~np.isnan(price), cut=cut, promotions=promotions)


def matching_shelves(changes: pd.DataFrame, places: pd.DataFrame) -> pd.DataFrame:
    """A join of each change with each shelf to which it applies. `places` has each shelf's zone, day and household."""
    parts, limits, shelves = [], np.array(["zone", "household"]), places.assign(shelf=np.arange(len(places)))
    for limited, alike in changes.groupby([changes[name] >= 0 for name in limits]):
        keys = limits[list(limited)].tolist()
        matches = alike.merge(shelves[[*keys, "shelf", "day"]], on=keys or None, how="inner" if keys else "cross")
        parts.append(matches[matches.day.between(matches.start, matches.end)])
    return pd.concat(parts, ignore_index=True) if parts else changes.assign(shelf=0, day=0)
