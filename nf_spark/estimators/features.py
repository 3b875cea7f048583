"""Observables as numbers: centred, scaled, and with missing values as a level of their own."""

from typing import Any

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError, suggest
from nf_spark.settings.base import FeatureChoice

# Columns that describe an item for people or for evaluation, and never enter a model.
_NOT_FEATURES = {
    "households": {"household_id"},
    "items": {"item_id", "category", "class", "subclass", "cost", "name"},
    "categories": {"category"},
}
# Rarer levels of a categorical feature share the reference level.
_MAX_LEVELS = 30

# One dictionary per column of the encoded matrix: the feature, its level if any, and a centre and scale.
Encoding = list[dict[str, Any]]


def fit_encoding(table: pd.DataFrame, kind: str, choice: FeatureChoice, setting: str) -> Encoding:
    """Plan the encoding of the chosen features of the households, items or categories table."""
    known = [name for name in table.columns if name not in _NOT_FEATURES[kind]]
    encoding = []
    for name in known if choice == "all" else choice:
        if name not in known:
            raise NFSparkError(f"{setting}: the panel's {kind} have no feature '{name}'. {suggest(name, known)}")
        columns: Encoding = [{"feature": name, "level": None}]
        if pd.api.types.is_numeric_dtype(table[name]):
            columns.append({"feature": name})
        else:
            counts = table[name].value_counts().sort_index().sort_values(ascending=False, kind="stable")
            columns += [{"feature": name, "level": level} for level in counts.index[:_MAX_LEVELS]]
        for column in columns:
            values = _raw(table, column)
            if values.nunique() > 1:
                scale = 1.0 if "level" in column else float(values.std(ddof=0))
                encoding.append({**column, "centre": float(values.mean()), "scale": scale})
    return encoding


def encode(table: pd.DataFrame, encoding: Encoding) -> np.ndarray:
    """[rows, columns of the encoding]"""
    matrix = np.zeros((len(table), len(encoding)), np.float32)
    for n, column in enumerate(encoding):
        matrix[:, n] = ((_raw(table, column) - column["centre"]) / column["scale"]).fillna(0)
    return matrix


def _raw(table: pd.DataFrame, column: dict[str, Any]) -> pd.Series:
    values = table[column["feature"]]
    if "level" not in column:
        return values
    return (values.isna() if column["level"] is None else values == column["level"]).astype(float)
