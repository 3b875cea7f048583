"""Finding past promotions in the panel's prices and promotion records."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nf_spark.decisions.outlook.category import CategoryOutlook
from nf_spark.estimators.situation import SAME_CUT
from nf_spark.panel.series import DAY_SPAN


@dataclass(frozen=True, eq=False)
class Runs:
    """`table` has zone, item, start, end (exclusive), cut and event, in order of the first three.

    A run is an item's unbroken days in a zone with a price cut, or else with a promotion feature alone. An event is
    the runs of one item and kind that have the same dates.
    """

    table: pd.DataFrame
    width: int

    @staticmethod
    def of(view: CategoryOutlook) -> "Runs":
        outlook, parts = view.outlook, [view.market.spells(zone, by_promotion=True) for zone in view.outlook.zones]
        item, start, end, _ = map(np.concatenate, zip(*parts, strict=True))
        zone = outlook.zones.repeat([len(part[0]) for part in parts])
        depth, features = view.market.offer_at(zone, start, item)
        cut = np.zeros(len(item), bool) if depth is None else depth > SAME_CUT
        start, end = start.clip(min=outlook.first), end.clip(max=outlook.origin)
        promoted = np.any([cut, *(values != 0 for values in features.values())], 0) & (start < end)
        spells = pd.DataFrame({"zone": zone, "item": item, "start": start, "end": end, "cut": cut})[promoted]
        same = spells[["zone", "item", "cut"]]
        goes_on = (same == same.shift()).all(axis=1) & (spells.start == spells.end.shift())
        runs = spells[~goes_on].assign(end=spells.end[~goes_on.shift(-1, fill_value=False)].to_numpy())
        return Runs(runs.assign(event=runs.groupby(["item", "start", "end", "cut"]).ngroup()), view.width)

    @property
    def events(self) -> pd.DataFrame:
        """item, start and end, by event."""
        return self.table.groupby("event")[["item", "start", "end"]].first()

    def only(self, kept: np.ndarray) -> "Runs":
        """These events, numbered afresh."""
        table = self.table[kept[self.table.event]]
        return Runs(table.assign(event=(kept.cumsum() - 1)[table.event]), self.width)

    def _key(self, zone: np.ndarray, item: np.ndarray, day: np.ndarray) -> np.ndarray:
        return (zone * self.width + item) * DAY_SPAN + day

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        zone, item, start, end, event = (
            self.table[name].to_numpy(int) for name in ("zone", "item", "start", "end", "event")
        )
        keys = np.column_stack([self._key(zone, item, start), self._key(zone, item, end)])
        return keys.ravel(), np.append(-1, np.column_stack([event, np.full(len(event), -1)]))

    def event_at(self, zone: np.ndarray, item: np.ndarray, day: np.ndarray) -> np.ndarray:
        """-1 where there is none. The arguments broadcast."""
        keys, events = self._steps
        return events[np.searchsorted(keys, self._key(zone, item, day), side="right")]
