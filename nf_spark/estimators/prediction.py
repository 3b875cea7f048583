"""The rows that both kinds of `predict` give: for all items, for a list of them, or for each trip's top k."""

import os
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.errors import NFSparkError
from nf_spark.estimators.frames import ids_as_text
from nf_spark.estimators.situation import Situation
from nf_spark.estimators.top_items import Search, highest, is_screened
from nf_spark.panel.aisle import aisles
from nf_spark.panel.market import Catalogue, Market
from nf_spark.panel.shard import spans
from nf_spark.settings.limits import usable_ram
from nf_spark.settings.sources import FileSettings
from nf_spark.storage import Place, home_expanded
from nf_spark.tables import SmallTable, TableLike

if TYPE_CHECKING:
    from nf_spark.estimators.estimator import Estimator

_PREDICTIONS = pa.schema(
    {
        "household_id": pa.dictionary(pa.int32(), pa.string()),
        "date": pa.date32(),
        "item_id": pa.dictionary(pa.int32(), pa.string()),
        "category_probability": pa.float64(),
        "probability": pa.float64(),
    }
)

ItemList: TypeAlias = Iterable[object] | int | TableLike

# A lower bound on a row's size. On disk that is its probability, since the other columns compress.
_BYTES_ON_DISK, _BYTES_IN_MEMORY = 8, 64
_DEFAULTS = FileSettings()


@dataclass(frozen=True, eq=False)
class Selection:
    """Each trip gets the `top_k` most probable of `items`, which are sorted catalogue rows, or else all of them.

    Unless `exact`, a large catalogue is searched approximately.
    """

    items: np.ndarray
    top_k: int | None
    exact: bool = False

    @classmethod
    def of(
        cls,
        catalogue: Catalogue,
        items: ItemList | None,
        top_k: int | None,
        files: FileSettings = _DEFAULTS,
        exact: bool = False,
    ) -> "Selection":
        if top_k is not None and (isinstance(top_k, bool) or not isinstance(top_k, Integral) or top_k < 1):
            raise NFSparkError(f"top_k must be a whole number of at least 1, not {top_k!r}.")
        return cls(np.arange(len(catalogue.items)) if items is None else _listed(catalogue, items, files), top_k, exact)

    @property
    def per_trip(self) -> int:
        return min(len(self.items), int(self.top_k or len(self.items)))

    def require_disk(self, trips: int, folder: Place) -> None:
        if isinstance(folder, Path):
            room = shutil.disk_usage(folder).free
            self._require(trips, _BYTES_ON_DISK, room, f"the disk of {folder.parent} has", "--items FILE or --top-k N")

    def require_memory(self, trips: int) -> None:
        room = usable_ram()
        self._require(
            trips, _BYTES_IN_MEMORY, room, "this machine's memory is", "items= or top_k=, or pass fewer trips"
        )

    def _require(self, trips: int, row_bytes: int, room: int, place: str, advice: str) -> None:
        if (needed := trips * self.per_trip * row_bytes) > room:
            raise NFSparkError(
                f"Predictions for {trips:,} trips and {self.per_trip:,} items on each need at least "
                f"{needed / 1e9:,.1f} GB, and {place} {room / 1e9:,.1f} GB. Ask for fewer rows with {advice}."
            )

    def runs(self, catalogue: Catalogue) -> Iterator[slice]:
        """Runs of adjacent categories that all have some of the items."""
        wanted = np.zeros(len(catalogue.categories), int)
        wanted[catalogue.category_of[self.items]] = 1
        for aisle in aisles(catalogue):
            edges = aisle.start + np.flatnonzero(np.diff(wanted[aisle], prepend=0, append=0))
            yield from (slice(start, stop) for start, stop in edges.reshape(-1, 2).tolist())


def _listed(catalogue: Catalogue, items: ItemList, files: FileSettings) -> np.ndarray:
    """Text is an id if the model has it, and otherwise a path if there is such a file."""
    known, table = pd.Index(catalogue.items.item_id), None
    is_file = isinstance(items, str) and items not in known and ("://" in items or os.path.exists(home_expanded(items)))  # noqa: PTH110
    if is_file or isinstance(items, pd.DataFrame | os.PathLike) or hasattr(items, "toPandas"):
        table = SmallTable(items, "items", ["item_id"], ["item_id"], files)
        ids = table.ids("item_id", required=True).to_numpy()
    else:
        ids = ids_as_text(items, "items")
    if not len(ids):
        raise NFSparkError("items names no item. Leave it out to take all of them.")
    rows = known.get_indexer(ids)
    if len(unknown := np.flatnonzero(rows < 0)):
        first, more = ids[unknown[0]], f", nor {len(unknown) - 1:,} more" if len(unknown) > 1 else ""
        alike = known[known.str.lstrip("0") == first.lstrip("0")]
        hint = f"It knows '{alike[0]}': were leading zeros lost?" if len(alike) else "Its items are in items.parquet."
        where = "items" if table is None else table.where(unknown[0])
        raise NFSparkError(f"{where}: the model does not know the item '{first}'{more}. {hint}")
    return np.unique(rows)


def prediction_schema(model: "Estimator", any_unknown: bool) -> pa.Schema:
    """`any_unknown` says whether the model does not know some of the households."""
    schema = _PREDICTIONS.append(pa.field("units", pa.float64())) if model.has_quantities else _PREDICTIONS
    return schema.append(pa.field("known_household", pa.bool_())) if any_unknown else schema


def prediction_rows(
    model: "Estimator",
    selection: Selection,
    household_id: np.ndarray,
    day: np.ndarray,
    zone: np.ndarray,
    market: Market,
    schema: pa.Schema,
) -> Iterator[pa.RecordBatch]:
    """One row per trip and selected item, a block of trips at a time."""
    item_ids, width = pa.array(model.items.item_id.iloc[selection.items], pa.string()), selection.per_trip
    runs = list(selection.runs(model.catalogue))
    for rows in spans(len(day), width):
        place, *numbers = _selected(model, selection, runs, (household_id[rows], day[rows], zone[rows]), market)
        households, household = np.unique(household_id[rows], return_inverse=True)
        # Every batch is stored with its dictionary, which must not list a large catalogue for a few rows.
        code, named = pd.factorize(place.ravel())
        columns = [
            pa.DictionaryArray.from_arrays(household.astype(np.int32).repeat(width), households),
            pa.array(day[rows].astype(np.int32).repeat(width)).cast(pa.date32()),
            pa.DictionaryArray.from_arrays(code.astype(np.int32), item_ids.take(named)),
            *(values.ravel() for values in numbers),
        ]
        if "known_household" in schema.names:
            columns.append(model.knows(household_id[rows]).repeat(width))
        yield pa.record_batch(columns, schema)


def _selected(
    model: "Estimator",
    selection: Selection,
    runs: list[slice],
    trips: tuple[np.ndarray, np.ndarray, np.ndarray],
    market: Market,
) -> list[np.ndarray]:
    """Indices in `selection.items`, their category's and their own probability, and their units if the model has
    quantities. Each is [trips, items per trip].
    """
    if selection.top_k and is_screened(model, len(selection.items), selection.exact):
        return _searched(model, selection, trips, market)
    shape = len(trips[0]), selection.per_trip
    kept: list[np.ndarray] = [np.empty(shape, np.int32), np.empty(shape), np.full(shape, -1.0)]
    kept += [np.empty(shape)] if model.has_quantities else []
    for categories in runs:
        part, items = model.within(categories), model.catalogue.items_in(categories)
        places = slice(*np.searchsorted(selection.items, [items.start, items.stop]))
        own = selection.items[places] - items.start
        for rows, found in part.blocks(*trips, market.within(items)):
            by_item = [found.item, found.units] if model.has_quantities else [found.item]
            if len(own) < len(part.items):
                by_item = [values.take(own, 1) for values in by_item]
            if selection.top_k is None:
                place, category = (
                    np.arange(places.start, places.stop),
                    found.category[:, part.catalogue.category_of[own]],
                )
                for whole, new in zip(kept, (place, category, *by_item), strict=True):
                    whole[rows, places] = new
                continue
            best = highest(by_item[0], shape[1])
            category = np.take_along_axis(found.category, part.catalogue.category_of[own[best]], 1)
            leaders = places.start + best, category, *(np.take_along_axis(values, best, 1) for values in by_item)
            rivals = [np.hstack([whole[rows], new]) for whole, new in zip(kept, leaders, strict=True)]
            order = np.argsort(-rivals[2], axis=1, kind="stable")[:, : shape[1]]
            for whole, values in zip(kept, rivals, strict=True):
                whole[rows] = np.take_along_axis(values, order, 1)
    return kept


def _searched(
    model: "Estimator", selection: Selection, trips: tuple[np.ndarray, ...], market: Market
) -> list[np.ndarray]:
    listed = np.isin(np.arange(len(model.items)), selection.items)

    def facing(rows: np.ndarray, items: slice) -> Situation:
        return Situation.in_market(market.within(items), *(one[rows] for one in trips))

    wanted = model.catalogue.any_in_category(listed)
    found = Search(model, facing, lambda rows, items, _: listed[items], wanted, selection.per_trip).top(len(trips[0]))
    return [np.searchsorted(selection.items, found.item), *found[1 : 3 + model.has_quantities]]
