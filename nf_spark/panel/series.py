"""Change points: a value by item and zone that holds until its next row."""

from copy import copy
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nf_spark.panel.calendar import day_numbers

# A key packs series and day as series * DAY_SPAN + day. The day is offset by half, for dates before 1970.
DAY_SPAN = 2**23
# A binary search for one cell takes about as long as a scan of this many rows.
_SEARCH_COST = 3
# Filling one zone's shelves has the fixed cost of about this many searches.
_ZONE_COST = 1500
# The rows of a series, and the searches in it, from which those are sorted.
_SORTED_FROM, _FEWEST_SORTED = 2**19, 2**12


def positions(values: pa.Array | pa.ChunkedArray, known: list[str] | pd.Series | pa.Array) -> np.ndarray:
    """The position of each text value among `known`, or -1."""
    found = pc.index_in(values, value_set=pa.array(known, pa.string()))
    return found.fill_null(-1).to_numpy().astype(np.int64)


def _positions_of_runs(values: pa.ChunkedArray, known: pd.Series) -> np.ndarray:
    """As `positions`, with one look-up for each run of equal values."""
    opens = np.append(len(values) > 0, pc.not_equal(values[1:], values[:-1]).to_numpy())[: len(values)]
    return positions(values.filter(opens), known).repeat(np.diff(np.flatnonzero(opens), append=len(values)))


class StepFunction:
    """A value per item and zone that holds until its next row, and is `initial` before the first."""

    def __init__(
        self, table: pa.Table, value: str, initial: float | bool, item_ids: pd.Series, zones: list[str]
    ) -> None:
        self._zone_step = len(item_ids) if "zone" in table.column_names else 0
        zone = positions(table["zone"], zones) if self._zone_step else 0
        keys = self._key(zone, day_numbers(table["date"]), _positions_of_runs(table["item_id"], item_ids))
        del zone
        order = np.argsort(keys, kind="stable")
        # A sentinel precedes every real key, so that each search finds a row.
        self._keys = np.concatenate([[np.iinfo(np.int64).min], keys[order]])
        del keys
        self._values = np.concatenate([[initial], table[value].to_numpy()[order]]).astype(type(initial), copy=False)
        self._initial = initial

    def _key(self, zone: np.ndarray | int, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        return (zone * self._zone_step + item) * DAY_SPAN + (day + DAY_SPAN // 2)

    def _rows(self, zone: int, items: slice) -> slice:
        first = zone * self._zone_step
        return slice(*np.searchsorted(self._keys, [(first + items.start) * DAY_SPAN, (first + items.stop) * DAY_SPAN]))

    def in_zone(self, zone: int, items: int) -> np.ndarray:
        """The zone's keys, as they would be if it were the first."""
        return self._keys[self._rows(zone, slice(0, items))] - zone * self._zone_step * DAY_SPAN

    def within(self, items: slice) -> "StepFunction":
        part, step = copy(self), self._zone_step
        part._zone_step = items.stop - items.start if step else 0
        zones = range(max(int(self._keys[-1]), 0) // DAY_SPAN // step + 1 if step else 1)
        keys, values = [self._keys[:1]], [self._values[:1]]
        for zone in zones:
            rows = self._rows(zone, items)
            keys.append(self._keys[rows] - (zone * (step - part._zone_step) + items.start) * DAY_SPAN)
            values.append(self._values[rows])
        part._keys, part._values = np.concatenate(keys), np.concatenate(values)
        return part

    def means(self, items: int) -> np.ndarray:
        """[items] The unweighted mean of each item's rows, or NaN."""
        item = self._keys[1:] // DAY_SPAN % items
        count = np.bincount(item, minlength=items)
        return np.bincount(item, self._values[1:], items) / np.where(count > 0, count, np.nan)

    def on_shelves(self, zone: np.ndarray, day: np.ndarray, items: int) -> np.ndarray:
        """[shelves, items] As `at`, by forward-filling, unless the rows far outnumber the cells."""
        found, zone = np.empty((len(day), items), self._values.dtype), zone if self._zone_step else 0 * zone
        if len(zones := np.unique(zone).tolist()) > 1 and found.size < _ZONE_COST * len(zones):
            return self.at(zone[:, None], day[:, None], np.arange(items))
        for one in zones:
            rows, (days, place) = self._rows(one, slice(0, items)), np.unique(day[zone == one], return_inverse=True)
            if rows.stop - rows.start > _SEARCH_COST * len(days) * items:
                found[zone == one] = self.at(np.array(one), days[:, None], np.arange(items))[place]
                continue
            item, since = np.divmod(self.in_zone(one, items), DAY_SPAN)
            latest = np.zeros((len(days) + 1, items), np.intp)
            cells = np.searchsorted(days + DAY_SPAN // 2, since) * items + item
            np.maximum.at(latest.ravel(), cells, np.arange(rows.start, rows.stop))
            for before, now in pairwise(latest[:-1]):
                np.maximum(before, now, out=now)
            found[zone == one] = self._values[latest[place]]
        return found

    def at(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        keys = np.asarray(self._key(zone, day, item), np.int64)
        row = self._rows_up_to(keys)
        # Two keys are of one series if they differ only in the bits of the day.
        return np.where((self._keys[row] ^ keys).view(np.uint64) < DAY_SPAN, self._values[row], self._initial)

    def _rows_up_to(self, keys: np.ndarray) -> np.ndarray:
        """Searches at random in a long array wait for RAM, so there it pays to sort them first."""
        if len(self._keys) < _SORTED_FROM or keys.size < _FEWEST_SORTED:
            return np.searchsorted(self._keys, keys, side="right") - 1
        order, row = np.argsort(keys, axis=None), np.empty(keys.size, np.intp)
        row[order] = np.searchsorted(self._keys, keys.ravel()[order], side="right") - 1
        return row.reshape(keys.shape)

    def change_points(self) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
        """The zone step; and each row's series, zone * step + item, its day and its value, in that order."""
        day = (self._keys[1:] % DAY_SPAN).astype(np.int32) - DAY_SPAN // 2
        return self._zone_step, self._keys[1:] // DAY_SPAN, day, self._values[1:]

    def since(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        """The day of the row in force. It is undefined where there is none."""
        row = np.searchsorted(self._keys, self._key(zone, day, item), side="right") - 1
        return self._keys[row] % DAY_SPAN - DAY_SPAN // 2

    def changes_after(self, zone: np.ndarray, day: np.ndarray, item: np.ndarray) -> np.ndarray:
        ends = self._key(zone, day, item), self._key(zone, np.full_like(day, DAY_SPAN // 2 - 1), item)
        now, last = (np.searchsorted(self._keys, keys, side="right") for keys in ends)
        return last > now
