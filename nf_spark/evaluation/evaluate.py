"""The `evaluate` step."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nf_spark.distributed.sessions import session_if_useful
from nf_spark.errors import NFSparkError
from nf_spark.estimators.estimator import Estimator
from nf_spark.evaluation.basis import Basis
from nf_spark.evaluation.counterfactuals import Counterfactuals
from nf_spark.evaluation.leaks import leak_of
from nf_spark.evaluation.metrics import metrics_of, scope_suffix
from nf_spark.evaluation.personalisation import HouseholdOptions
from nf_spark.evaluation.predict import open_for, warn_of_unknown
from nf_spark.evaluation.reconciliation import Reconciliation
from nf_spark.evaluation.regression import regression_tables
from nf_spark.evaluation.sample import Census, Sample, cells, share_to_score
from nf_spark.evaluation.scoring import Scoring, totals_of
from nf_spark.evaluation.sums import Sums
from nf_spark.evaluation.tables import Tables, build_tables, fit_table
from nf_spark.panel.calendar import SPLITS
from nf_spark.panel.read import Panel, split_number
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.settings.schema import EvaluateSettings, Settings
from nf_spark.storage import PathLike, Place, staged_folder, write_manifest
from nf_spark.tables.csv_files import write_csv
from nf_spark.tracking.runs import tracked

log = logging.getLogger(__name__)

# Trips times items times models from which scoring takes longer than starting Spark.
_SPARK_THRESHOLD = 5e8


@claims_out
def evaluate(
    models: PathLike | Sequence[PathLike],
    panel: PathLike,
    out: PathLike,
    settings: SettingsLike = None,
    *,
    split: str = "test",
) -> Tables:
    """Score one model or several, write the tables to `out` as CSV, and return them by name.

    All scores are of `split`. `fit` also has the splits before it, so a look at validation shows nothing of test.
    The reconciliation with what was sold also takes the test weeks' unscored trips. The regression, which checks
    elasticities, is of the training trips and of no model.
    On a large panel the scores are estimates from a sample, and the tables' column `scored` says so.
    """
    given = models if isinstance(models, Sequence) and not isinstance(models, str) else [models]
    return _evaluate(given, Panel(panel), out, load_settings(settings), split).tables


@dataclass(frozen=True)
class Scores:
    """An evaluation's `tables`, and the MLflow `metrics` of its first model."""

    tables: Tables
    metrics: dict[str, float]


def evaluate_first(
    models: Sequence[Estimator], panel: Panel, out: Place, settings: Settings, comparison: Place | None = None
) -> Scores:
    """As `evaluate` of the first model into `out`, and of all into `comparison`, but predicting each trip only once."""
    if comparison is None:
        return _evaluate(models[:1], panel, out, settings, "test")
    return _evaluate(models, panel, comparison, settings, "test", first_alone=out)


def _evaluate(
    given: Sequence[PathLike],
    panel: Panel,
    out: PathLike,
    settings: Settings,
    split: str,
    first_alone: Place | None = None,
) -> Scores:
    """With the folder `first_alone`, the result is that of the first model's own evaluation there."""
    splits = [name for name in SPLITS[: split_number(split) + 1] if panel.total(f"{name}_purchases")]
    if split not in splits:
        raise NFSparkError(
            f"The panel has no {split} purchases to score. Choose another --split, or check panel.split."
        )
    models = by_name([open_for(model, panel) for model in given])
    for name, model in models.items():
        if leak := leak_of(model, panel, split):
            log.warning("%s %s", name, leak)
        if model.manifest["panel"]["fingerprint"] != panel.fingerprint:
            if not leak:
                log.warning("%s was trained on another panel, so it may have seen these held-out trips.", name)
            warn_of_unknown(model, panel, splits)
    share = share_to_score(panel, splits, settings.evaluate)
    long_work = panel.sizes["trips"] * len(panel.items) * len(models) * (share or 1) > _SPARK_THRESHOLD
    with staged_folder(out, "evaluation") as folder:
        with session_if_useful(settings.spark, 1, long_work):
            scoring = _plan(models, panel, splits, share, settings.evaluate)
            views = [scoring, replace(_on_items(scoring, np.ones(len(panel.items), bool)), fit_only=True)]
            if first_alone is not None:
                first = dict([next(iter(models.items()))])
                views.append(replace(_on_items(scoring, _compared(first, settings.evaluate)), models=first))
            totals, regression = _totals(views), regression_tables(scoring.basis)
        results = _Results(regression, fit_table(views[1], totals[1]), settings)
        scores = results.write(scoring, totals[0], folder)
        if first_alone is not None:
            with staged_folder(first_alone, "evaluation") as alone:
                scores = results.write(views[2], totals[2], alone)
    return scores


@dataclass(frozen=True)
class _Results:
    """What the folders of one evaluation share. `on_all_items` is every model's fit, with no item pooled."""

    regression: Tables
    on_all_items: pd.DataFrame
    settings: Settings

    def write(self, scoring: Scoring, total: Sums, folder: Place) -> Scores:
        panel, split = scoring.basis.panel, scoring.splits[-1]
        record, tables = _record(scoring, total), build_tables(scoring, total) | self.regression
        leaks = {name: leak_of(model, panel, split) for name, model in scoring.models.items()}
        record["notes"] += [f"{name} {leak}" for name, leak in leaks.items() if leak]
        record["notes"] += filter(None, tables["reconciliation"].note.unique())
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        facts = {"split": split, "panel": panel.fingerprint, "settings": dict(self.settings.evaluate)}
        promotions = {name: list(model.promotion_features) for name, model in scoring.models.items()}
        write_manifest(folder, "evaluation", **facts, **record, promotion_features=promotions)
        metrics = {name: metrics_of(name, tables, self.on_all_items, split) for name in scoring.models}
        for name, model in scoring.models.items():
            # Scores are logged to the run that trained the model, unless they are for another panel.
            own = model.manifest["mlflow_run"] if model.manifest["panel"]["fingerprint"] == panel.fingerprint else None
            with tracked(self.settings.tracking, f"evaluate {name}", own, data=panel.dataset) as run:
                run.log_settings({"panel": {"fingerprint": panel.fingerprint}})
                scored = {"scored": tables["fit"].scored.iloc[-1]}
                run.log_settings({"evaluate": dict(self.settings.evaluate) | scored}, mutable=True)
                run.log_metrics(metrics[name])
                run.log_tables(folder, f"evaluation/{split}{scope_suffix(tables)}")
        return Scores(tables, next(iter(metrics.values())))


def by_name(models: list[Estimator]) -> dict[str, Estimator]:
    """Name models by the shortest suffix of their paths that is unique."""
    paths = {model.path for model in models}
    if not paths:
        raise NFSparkError("There is no model to evaluate.")
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(paths):
        depth += 1
    return {str(Path(*model.path.parts[-depth:])): model for model in models}


def _compared(models: dict[str, Estimator], settings: EvaluateSettings) -> np.ndarray:
    """[items]"""
    return ~np.any([model.pooled for model in models.values()], axis=0) | (settings.items != "auto")


def _on_items(scoring: Scoring, compared: np.ndarray) -> Scoring:
    basis = replace(scoring.basis, compared=compared)
    return replace(
        scoring, basis=basis, events=replace(scoring.events, compared=compared), pairs=HouseholdOptions(basis)
    )


def _plan(
    models: dict[str, Estimator], panel: Panel, splits: list[str], share: float | None, settings: EvaluateSettings
) -> Scoring:
    compared = _compared(models, settings)
    scope = "" if compared.all() else f", on the {compared.sum():,} items that no model pools"
    log.info("Scoring %s%s", ", ".join(models), scope)
    size = f"the {cells(panel, splits):,} pairs of a trip and an item"
    census = Census.of(panel, splits, settings)
    if share is None and census.shares:
        log.info("The %s scores are exact, and those of %s are estimates", splits[-1], " and ".join(census.shares))
    elif share is None:
        log.info("The scores are exact, from all of %s", size)
    else:
        log.info("The scores are estimates, from at most %.2g%% of %s. evaluate.sample=1 scores all", 100 * share, size)
    basis = Basis.of(panel, compared)
    unscored = ["unscored"] if splits[-1] == "test" and panel.total("unscored_trips") else []
    sample = None if share is None else Sample(basis, splits, share, settings.seed, beside=unscored)
    sales = Reconciliation(panel, [splits[-1], *unscored], sample is not None and not sample.takes_all(splits[-1]))
    popular = basis.popular(settings.popular_per_day)
    events = Counterfactuals(panel, compared, popular, settings.min_price_change, sample is not None, census.aggregates)
    return Scoring(models, splits, basis, events, HouseholdOptions(basis), sample, census, sales)


def _totals(views: list[Scoring]) -> list[Sums]:
    """A view of the same items as the first takes the first's sums."""
    own = [n for n, view in enumerate(views) if n == 0 or (view.basis.compared != views[0].basis.compared).any()]
    totals = dict(zip(own, totals_of([views[n] for n in own]), strict=True))
    return [totals.get(n, totals[0]) for n in range(len(views))]


def _record(scoring: Scoring, total: Sums) -> dict[str, Any]:
    """What the manifest says of how much was scored."""
    if scoring.sample is None:
        notes = [
            f"The {split} scores are estimates, from {share:.1%} of the households. evaluate.sample=1 scores all."
            for split, share in scoring.census.shares.items()
        ]
        return {"scored": "all", "sample": None, "notes": notes}
    purchases, split = {split: total["scored", split] for split in scoring.splits}, scoring.splits[-1]
    if not all(purchases.values()):
        raise NFSparkError(
            f"The sample has no {min(purchases, key=purchases.__getitem__)} purchases. Raise evaluate.sample above "
            f"{scoring.sample.share:.2g}, or set it to 1 to score everything."
        )
    notes = [
        f"The scores are estimates, from a weighted sample with {purchases[split]:,} of the "
        f"{scoring.basis.panel.total(f'{split}_purchases'):,} {split} purchases. Standard errors include the sampling.",
        "Aggregate scores, personalisation and never-buyers need every trip and item, so they are empty. "
        "evaluate.sample=1 scores everything.",
    ]
    sample = {"share": scoring.sample.share, "seed": scoring.sample.seed, "purchases": purchases}
    return {"scored": "sample", "sample": sample, "notes": notes}
