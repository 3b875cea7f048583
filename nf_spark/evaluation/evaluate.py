"""The `evaluate` step."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.errors import NFSparkError
from nf_spark.estimator import Estimator
from nf_spark.evaluation.counterfactuals import Counterfactuals
from nf_spark.evaluation.fit import MEASURES, add_fit, fit_by_trip, fit_row
from nf_spark.evaluation.predict import open_for
from nf_spark.evaluation.sums import Sums
from nf_spark.panel.calendar import SPLITS, TRAIN
from nf_spark.panel.read import Panel, split_number
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.schema import Settings
from nf_spark.storage import PathLike, staged_folder, write_manifest
from nf_spark.tracking.runs import tracked

log = logging.getLogger(__name__)

Tables = dict[str, pd.DataFrame]


def evaluate(
    models: PathLike | Sequence[PathLike],
    panel: PathLike,
    out: PathLike,
    settings: SettingsLike = None,
    *,
    split: str = "test",
) -> Tables:
    """Score one model or several, write the tables `fit` and `counterfactuals` to `out` as CSV, and return them.

    Counterfactuals are scored on `split`. Fit is scored on it and on the splits before it, so that a look at
    validation shows nothing of test.
    """
    resolved, opened = load_settings(settings), Panel(panel)
    splits = [name for name in SPLITS[: split_number(split) + 1] if opened.total(f"{name}_purchases")]
    if split not in splits:
        raise NFSparkError(
            f"The panel has no {split} purchases to score. Choose another --split, or check panel.split."
        )
    given = models if isinstance(models, Sequence) and not isinstance(models, str) else [models]
    estimators = _by_name([open_for(model, opened) for model in given])
    with staged_folder(out, "evaluation") as folder:
        popular = _popular_items(opened, resolved.evaluate.popular_per_day)
        events = Counterfactuals(opened, popular, resolved.evaluate.min_price_change)
        results = {name: _score(name, model, events, splits) for name, model in estimators.items()}
        tables = {
            table: pd.concat([result[table] for result in results.values()], ignore_index=True)
            for table in ("fit", "counterfactuals")
        }
        for name, table in tables.items():
            table.to_csv(folder / f"{name}.csv", index=False)
        write_manifest(folder, "evaluation", split=split, panel=opened.fingerprint, settings=dict(resolved.evaluate))
        for name, model in estimators.items():
            _track(name, model, opened, results[name], split, folder, resolved)
    return tables


def _by_name(models: list[Estimator]) -> dict[str, Estimator]:
    """Name models by the shortest end of their paths that tells them apart."""
    paths = {model.path for model in models}
    if not paths:
        raise NFSparkError("There is no model to evaluate.")
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(paths):
        depth += 1
    return {str(Path(*model.path.parts[-depth:])): model for model in models}


def _training_purchases(panel: Panel, shard: int) -> np.ndarray:
    return np.bincount(panel.read_shards([shard]).trips.in_split(TRAIN).item, minlength=len(panel.items))


def _popular_items(panel: Panel, per_day: float) -> np.ndarray:
    """Sales per day and zone over the whole panel, estimated from the training trips alone."""
    purchases = sum_over_shards(partial(_training_purchases, panel), list(panel.shards))
    trips_per_day = panel.sizes["trips"] / len(panel.days)
    return purchases / panel.total("train_trips") * trips_per_day >= per_day


def _score(name: str, model: Estimator, events: Counterfactuals, splits: list[str]) -> Tables:
    log.info("Scoring %s", name)
    if model.manifest["panel"]["fingerprint"] != events.panel.fingerprint:
        log.warning("%s was trained on another panel, so it may have seen these held-out trips.", name)
    sums = sum_over_shards(partial(_score_shard, model, events, splits), list(events.panel.shards))
    rows = {"fit": [fit_row(sums, split) for split in splits], "counterfactuals": list(events.rows(sums))}
    return {table: pd.DataFrame([{"model": name, **row} for row in found]) for table, found in rows.items()}


def _score_shard(model: Estimator, events: Counterfactuals, splits: list[str], number: int) -> Sums:
    panel, sums = events.panel, Sums()
    shard = panel.read_shards([number])
    for split in splits:
        trips = shard.trips.in_split(SPLITS.index(split))
        fits, scores = [], []
        for rows, found in model.blocks(shard.ids_of(trips), trips.day, trips.zone, panel.market):
            block = trips.take(rows)
            fits.append(fit_by_trip(block, found, panel.catalogue))
            if split == splits[-1]:
                scores.append(events.score_block(sums, block, found.item))
        if fits:
            add_fit(sums, split, trips, np.concatenate(fits, axis=-1))
        if scores:
            events.add_individual(sums, trips, np.concatenate(scores, axis=-1))
    return sums


def _track(
    name: str, model: Estimator, panel: Panel, result: Tables, split: str, folder: Path, settings: Settings
) -> None:
    """Scores join the run that trained the model, unless they are for another panel."""
    metrics = {
        f"{row['split']}/{measure}": row[measure] for row in result["fit"].to_dict("records") for measure in MEASURES
    }
    for row in result["counterfactuals"].query("observations > 0").to_dict("records"):
        metrics[f"{split}/{row['event']}/{row['level']}_{row['items']}"] = row["log_likelihood"]
    own_panel = model.manifest["panel"]["fingerprint"] == panel.fingerprint
    with tracked(settings.tracking, f"evaluate {name}", model.manifest["mlflow_run"] if own_panel else None) as run:
        run.log_settings({"panel": {"fingerprint": panel.fingerprint}})
        run.log_settings({"evaluate": dict(settings.evaluate)}, mutable=True)
        run.log_metrics(metrics)
        run.log_tables(folder, f"evaluation/{split}")
