"""Purchase history in a model's folder. The households' own trips are columns of its household files."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from nf_spark.history.basis import HistoryBasis
from nf_spark.history.recall import Recall, StoredHistory
from nf_spark.history.trends import WeighedSales
from nf_spark.storage import Place
from nf_spark.storage.parquet import read_parquet, write_parquet

_FILE = "history.parquet"
_BY_ITEM = ("item_ids", "category", "log_price", "share")


def sales_tensors(sales: WeighedSales) -> dict[str, np.ndarray]:
    return {f"history.{name}": values for name, values in sales._asdict().items()}


def write_basis(folder: Place, basis: HistoryBasis) -> dict[str, Any]:
    """Write what goes by item, and return the rest as plain data."""
    write_parquet(pa.table({name: getattr(basis, name) for name in _BY_ITEM}), folder / _FILE)
    arrays = {name: getattr(basis, name).tolist() for name in ("categories", "rate", "lift")}
    return arrays | {name: getattr(basis, name) for name in ("zones", "promotions", "last_day")}


def read_recall(
    folder: Place, facts: dict[str, Any], tensors: dict[str, np.ndarray], rows_of: Callable[[np.ndarray], pa.Table]
) -> Recall:
    """`facts` are from `write_basis`."""
    table = read_parquet(folder / _FILE)
    arrays: dict[str, Any] = {name: np.array(table[name].to_numpy()) for name in _BY_ITEM}
    arrays |= {name: np.array(facts[name]) for name in ("rate", "lift")}
    arrays["categories"] = np.array(facts["categories"], object)
    basis = HistoryBasis(**facts | arrays)
    sales = WeighedSales(*(tensors[f"history.{name}"] for name in WeighedSales._fields))
    return Recall(basis, StoredHistory(sales, rows_of))
