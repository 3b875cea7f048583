"""A model with its panel's prices, stock and promotions, which scores rows. MLflow loads it through `_load_pyfunc`."""

import json
import logging
import threading
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from nf_spark.errors import NFSparkError
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.lines import lines_of, shard_of
from nf_spark.estimators.promotion_columns import PromotionEncoding, warn_of_unmatched
from nf_spark.estimators.situation import Situation
from nf_spark.loading import load_model
from nf_spark.panel.market import Market
from nf_spark.panel.past import GivenPurchases, PastPurchases
from nf_spark.panel.promotions import PromotionTables
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import spans
from nf_spark.serving.requests import guard_requests
from nf_spark.serving.rows import Scope, ScoringRequest, read_rows
from nf_spark.serving.shelves import overridden, without_redundant_overrides
from nf_spark.storage import MANIFEST
from nf_spark.storage.files import copy_file
from nf_spark.storage.parquet import read_parquet

log = logging.getLogger(__name__)

_VERSION = 2
_CHANGE_POINTS = ("prices", "availability")
_LINE = {"household_id": object, "day": int, "zone": int, "item": int, "quantity": float}
_PROMOTIONS = ("promotions", "promotion_coverage")


def write_scorer(model: Estimator, panel: Panel, folder: Path) -> Scope:
    """Gather what a `Scorer` reads. Files that users have added to the model's folder stay behind."""
    if len(unknown := panel.items.item_id[~panel.items.item_id.isin(model.items.item_id)]):
        raise NFSparkError(f"The model lacks the panel's item '{unknown.iloc[0]}'. Give the panel it was trained on.")
    for name in (MANIFEST, *model.manifest["contents"]):
        copy_file(model.path / name, folder / "model" / name)
    if model.has_history:
        # The model's own history ends with its training weeks.
        for name in (MANIFEST, *panel.manifest["contents"]):
            copy_file(panel.path / name, folder / "panel" / name)
    warn_of_unmatched(model, panel)
    promotions = filter(panel.has_table, _PROMOTIONS if model.promotion_features else ())
    tables = {name: panel.table(name) for name in (*_CHANGE_POINTS, *promotions)}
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
    first_date, promotions = date.fromisoformat(facts["first_date"]), PromotionEncoding(model.promotion_features)
    item_ids = pd.Index(model.items.item_id)
    return Scope(item_ids, facts["zones"], first_date, promotions, model.has_cut_term, model.has_history)


class Scorer:
    """Each output row depends on its own input row alone, so results do not depend on batching."""

    def __init__(self, folder: Path) -> None:
        self.model = load_model(folder / "model")
        self._scope = _scope(self.model, folder)
        prices, availability = (read_parquet(folder / f"{name}.parquet") for name in _CHANGE_POINTS)
        found = [read_parquet(path) for name in _PROMOTIONS if (path := folder / f"{name}.parquet").exists()]
        promotions = PromotionTables(*found) if found else None
        self._market = Market(prices, availability, self.model.items.item_id, self._scope.zones, promotions)
        self._panel_past = Panel(folder / "panel").market.past if self.model.has_history else None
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
        table, known = rows.table, self.model.knows(rows.table.household_id.to_numpy())
        if len(unused := np.flatnonzero(~known & (table.purchases >= 0))):
            log.warning("Row %d has purchases of a household that the model does not know. Fold it in.", unused[0] + 1)
        table = table.assign(purchases=table.purchases.where(known, -1))
        # Households are evaluated together, each with one list of purchases at a time. Turn 0 is for rows with none.
        listed = table.groupby(["purchases", "zone"]).ngroup().where(table.purchases >= 0)
        turn = listed.groupby(table.household_id).rank("dense").fillna(0)
        scores = np.empty((3, len(table)))
        for asked in table.groupby(turn).indices.values():
            scores[:, asked] = self._scores_of(table.iloc[asked], rows)
        found = {"probability": scores[0], "category_probability": scores[1], "known_household": known}
        return pd.DataFrame(found | ({"units": scores[2]} if self.model.has_quantities else {}))

    def _scores_of(self, table: pd.DataFrame, rows: ScoringRequest) -> np.ndarray:
        """[3, rows] The probabilities of the item and of its category, and its units."""
        table, item = without_redundant_overrides(table, self._market, self._scope), table.item.to_numpy()
        # Sorted by household, so that a block needs the parameters of few.
        group = table.groupby(list(table), dropna=False).ngroup().to_numpy()
        order = np.argsort(group, kind="stable")
        starts = np.flatnonzero(np.diff(group[order], prepend=-1))
        distinct, starts = table.iloc[order[starts]], np.append(starts, len(order))
        scores, past = np.empty((3, len(table))), self._past(distinct, rows)
        for span in spans(len(distinct), len(self.model.items)):
            block = distinct.iloc[span]
            found = self.model.probabilities_of_anyone(replace(self._situation(block, rows), past=past))
            asked = order[starts[span.start] : starts[span.start + len(block)]]
            trip, own = group[asked] - span.start, item[asked]
            in_category = found.category[trip, self.model.catalogue.category_of[own]]
            scores[:, asked] = found.item[trip, own], in_category, found.units[trip, own]
        return scores

    def _past(self, table: pd.DataFrame, rows: ScoringRequest) -> PastPurchases | None:
        """Either all of these rows have purchases, with one list for each household, or none has."""
        if table.purchases.iloc[0] < 0:
            return self._panel_past
        past, ids = self._panel_past, table.household_id.unique()
        assert past is not None
        if not self._scope.zones:
            # The market has none, but history numbers them as the panel does.
            table = table.assign(zone=pd.Index(past.zones).get_indexer(table.zone_name))
        number = np.append(pd.Index(past.item_ids).get_indexer(self._scope.item_ids), -1)
        given = [
            (row.household_id, day, zone if zone >= 0 and self._scope.zones else row.zone, number[item], quantity)
            for row in table.drop_duplicates("household_id").itertuples()
            for day, zone, item, quantity in rows.purchases[row.purchases]
        ]
        lines, shard = pd.DataFrame(given, columns=list(_LINE)).astype(_LINE), past.of(ids)
        earlier = lines_of(shard.take(np.flatnonzero(shard.households.household_id.isin(ids))))
        latest_zone = lines.household_id.map(earlier.groupby("household_id").zone.last()).fillna(0).astype(int)
        lines = lines.assign(zone=lines.zone.where(lines.zone >= 0, latest_zone))
        replaced = earlier.day >= earlier.household_id.map(lines.groupby("household_id").day.min())
        shard = shard_of(pd.concat([earlier[list(_LINE)][~replaced], lines]), ids)
        return GivenPurchases(shard, past.market, past.item_ids, past.zones, int(table.day.max()), past)

    def _situation(self, block: pd.DataFrame, rows: ScoringRequest) -> Situation:
        """With a shelf for each trip."""
        trips = Situation.in_market(self._market, *(block[name].to_numpy() for name in ("household_id", "day", "zone")))
        shelves = overridden(trips.shelves.take(trips.shelf), block, rows, self._scope)
        # The market has zones only if what is on offer differs between them.
        zone = trips.zone if self._scope.zones else block.zone_name.to_numpy()
        return replace(trips, zone=zone, shelf=np.arange(len(trips)), shelves=shelves)


def _load_pyfunc(path: str) -> Scorer:
    guard_requests()
    return Scorer(Path(path))
