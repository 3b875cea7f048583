"""A model with its panel's prices and stock, which scores rows. MLflow loads it through `_load_pyfunc`."""

import json
import threading
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from nf_spark.errors import NFSparkError
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.situation import Situation
from nf_spark.loading import load_model
from nf_spark.panel.market import Market
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import spans
from nf_spark.serving.rows import Scope, ScoringRequest, read_rows
from nf_spark.storage import MANIFEST
from nf_spark.storage.files import copy_file
from nf_spark.storage.parquet import read_parquet

_VERSION = 1
_CHANGE_POINTS = ("prices", "availability")


def write_scorer(model: Estimator, panel: Panel, folder: Path) -> Scope:
    """Gather what a `Scorer` reads. Files that users have added to the model's folder stay behind."""
    if len(unknown := panel.items.item_id[~panel.items.item_id.isin(model.items.item_id)]):
        raise NFSparkError(f"The model lacks the panel's item '{unknown.iloc[0]}'. Give the panel it was trained on.")
    for name in (MANIFEST, *model.manifest["contents"]):
        copy_file(model.path / name, folder / "model" / name)
    tables = {name: panel.table(name) for name in _CHANGE_POINTS}
    for name, table in tables.items():
        pq.write_table(table, folder / f"{name}.parquet")
    zones = panel.zones if any(len(table) and "zone" in table.column_names for table in tables.values()) else []
    first_date = min(table["date"].to_numpy().min() for table in (tables["prices"], panel.table("days")))
    facts = {"version": _VERSION, "zones": zones, "first_date": str(first_date)}
    (folder / "market.json").write_text(json.dumps(facts, indent=2) + "\n", encoding="utf-8")
    return _scope(model, folder)


def _scope(model: Estimator, folder: Path) -> Scope:
    facts = json.loads((folder / "market.json").read_text(encoding="utf-8"))
    if facts["version"] > _VERSION:
        raise NFSparkError("A newer release packaged this model. Upgrade nf-spark, or load it in a fresh process.")
    return Scope(pd.Index(model.items.item_id), facts["zones"], date.fromisoformat(facts["first_date"]))


class Scorer:
    """Each output row depends on its own input row alone, so results do not depend on batching."""

    def __init__(self, folder: Path) -> None:
        self.model = load_model(folder / "model")
        self._scope = _scope(self.model, folder)
        prices, availability = (read_parquet(folder / f"{name}.parquet") for name in _CHANGE_POINTS)
        self._market = Market(prices, availability, self.model.items.item_id, self._scope.zones)
        # A server calls from several threads, and an estimator keeps caches.
        self._lock = threading.Lock()

    def predict(self, frame: pd.DataFrame) -> pd.DataFrame:
        from mlflow.exceptions import MlflowException

        try:
            rows = read_rows(frame, self._scope)
            with self._lock:
                return self._score(rows).set_axis(frame.index)
        except NFSparkError as error:
            # A server answers this kind with status 400 and the message.
            raise MlflowException.invalid_parameter_value(str(error)) from None

    def _score(self, rows: ScoringRequest) -> pd.DataFrame:
        table, item = self._without_redundant_overrides(rows.table), rows.table.item.to_numpy()
        # Sorted by household, so that a block needs the parameters of few.
        group = table.groupby(list(table), dropna=False).ngroup().to_numpy()
        order = np.argsort(group, kind="stable")
        starts = np.flatnonzero(np.diff(group[order], prepend=-1))
        distinct, starts = table.iloc[order[starts]], np.append(starts, len(order))
        probability, category_probability = np.empty((2, len(table)))
        for span in spans(len(distinct), len(self.model.items)):
            block = distinct.iloc[span]
            found = self.model.probabilities_of_anyone(self._situation(block, rows))
            asked = order[starts[span.start] : starts[span.start + len(block)]]
            trip = group[asked] - span.start
            probability[asked] = found.item[trip, item[asked]]
            category_probability[asked] = found.category[trip, self.model.catalogue.category_of[item[asked]]]
        known = self.model.knows(table.household_id.to_numpy())
        return pd.DataFrame(
            {"probability": probability, "category_probability": category_probability, "known_household": known}
        )

    def _without_redundant_overrides(self, table: pd.DataFrame) -> pd.DataFrame:
        """Drop overrides that equal the panel's values, so that the rows of one trip can share an evaluation."""
        price, available = self._market.at(*(table[name].to_numpy() for name in ("zone", "day", "item")))
        alone = (table.other_prices < 0) & (table.other_available < 0)
        own_price = table.price.mask(alone & (table.price == price))
        own_available = table.available.mask(alone & own_price.isna() & (table.available == available))
        item = table.item.where(own_price.notna() | own_available.notna(), 0)
        return table.assign(item=item, price=own_price, available=own_available)

    def _situation(self, block: pd.DataFrame, rows: ScoringRequest) -> Situation:
        """A shelf for each trip: the panel's, overridden by the row's values for other items, then for its own."""
        trips = Situation.in_market(self._market, *(block[name].to_numpy() for name in ("household_id", "day", "zone")))
        shelves = trips.shelves.take(trips.shelf)
        price, available = shelves.price, shelves.available
        unpriced = np.isnan(price)
        _override(price, block, rows, "price", "other_prices")
        available |= unpriced & ~np.isnan(price)
        _override(available, block, rows, "available", "other_available")
        if (lacking := available & np.isnan(price)).any():
            trip, item = np.argwhere(lacking)[0]
            raise NFSparkError(
                f"Row {block.index[trip] + 1} makes the item '{self._scope.item_ids[item]}' available, but it has no "
                "price on that date. Give it one."
            )
        # The market has zones only if its prices or stock differ between them.
        zone = trips.zone if self._scope.zones else block.zone_name.to_numpy()
        return replace(trips, zone=zone, shelf=np.arange(len(trips)), shelves=shelves)


def _override(values: np.ndarray, block: pd.DataFrame, rows: ScoringRequest, own: str, others: str) -> None:
    for code, trips in block.groupby(others).indices.items():
        if code >= 0:
            given = rows.overrides[others][code]
            values[np.ix_(trips, given.item)] = given.value
    trips = np.flatnonzero(block[own].notna())
    values[trips, block.item.to_numpy()[trips]] = block[own].to_numpy()[trips]


def _load_pyfunc(path: str) -> Scorer:
    return Scorer(Path(path))
