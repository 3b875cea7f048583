"""The one question that every estimator answers. Evaluation is written once, on this interface."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.panel.frames import read_scenario
from nf_spark.panel.market import Catalogue, Market
from nf_spark.panel.shard import spans
from nf_spark.storage import require_unchanged

PREDICTIONS = pa.schema(
    {
        "household_id": pa.dictionary(pa.int32(), pa.string()),
        "date": pa.date32(),
        "item_id": pa.dictionary(pa.int32(), pa.string()),
        "category_probability": pa.float64(),
        "probability": pa.float64(),
    }
)


@dataclass(frozen=True)
class Probabilities:
    """The chance of buying in each `category` [trips, categories], and of buying each `item` [trips, items]."""

    category: np.ndarray
    item: np.ndarray


class Estimator(ABC):
    """A fitted model in a folder. `path`, `items` and `predict` are public."""

    path: Path
    manifest: dict[str, Any]
    catalogue: Catalogue
    # Whether a household's own purchases shape its predictions, as the evaluation's tables say it.
    predicts_from = "history"

    @property
    def pooled(self) -> np.ndarray:
        """[items] The items that the model does not tell apart from the rest of their category's long tail."""
        return np.zeros(len(self.items), bool)

    @abstractmethod
    def probabilities(
        self, household_id: np.ndarray, day: np.ndarray, price: np.ndarray, available: np.ndarray
    ) -> Probabilities:
        """For trips given by `household_id` and `day` [trips], facing `price` and `available` [trips, items]."""

    def __fspath__(self) -> str:
        return str(self.path)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.path)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers are sent the path, and read the rest themselves."""
        return _reopen, (type(self), self.path, self.manifest)

    @property
    def items(self) -> pd.DataFrame:
        return self.catalogue.items

    def predict(
        self, trips: pd.DataFrame, prices: pd.DataFrame, availability: pd.DataFrame | None = None
    ) -> pd.DataFrame:
        """The probability of every item on each trip, at prices of your choice. No JVM is needed.

        `trips` has household_id and date. `prices` has item_id and price, and `availability` has item_id and
        available. With a date column, a row of either holds from then until the item's next row; with a zone
        column, it applies to trips of that zone. An item without a price is not on offer.
        """
        household_id, day, zone, market = read_scenario(trips, prices, availability, self.items.item_id)
        table = pa.Table.from_batches(self.prediction_rows(household_id, day, zone, market), PREDICTIONS)
        return table.to_pandas().astype({"household_id": object, "item_id": object})

    def blocks(
        self, household_id: np.ndarray, day: np.ndarray, zone: np.ndarray, market: Market
    ) -> Iterator[tuple[slice, Probabilities]]:
        """Probabilities for many trips, one block of them at a time."""
        for rows in spans(len(day), len(self.items)):
            price, available, shelf = market.shelves(zone[rows], day[rows])
            yield rows, self.probabilities(household_id[rows], day[rows], price[shelf], available[shelf])

    def prediction_rows(
        self, household_id: np.ndarray, day: np.ndarray, zone: np.ndarray, market: Market
    ) -> Iterator[pa.RecordBatch]:
        """One row per trip and item."""
        item_ids = pa.array(self.items.item_id)
        for rows, found in self.blocks(household_id, day, zone, market):
            trips, items = found.item.shape
            households, household = np.unique(household_id[rows], return_inverse=True)
            columns = [
                pa.DictionaryArray.from_arrays(household.astype(np.int32).repeat(items), households),
                pa.array(day[rows].astype(np.int32).repeat(items)).cast(pa.date32()),
                pa.DictionaryArray.from_arrays(np.tile(np.arange(items, dtype=np.int32), trips), item_ids),
                found.category[:, self.catalogue.category_of].ravel(),
                found.item.ravel(),
            ]
            yield pa.record_batch(columns, PREDICTIONS)


def _reopen(kind: Callable[[Path], Estimator], path: Path, manifest: dict[str, Any]) -> Estimator:
    require_unchanged(path, manifest)
    return kind(path)
