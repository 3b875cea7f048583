"""The `evaluate` step."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nf_spark.distributed.sessions import session_if_useful
from nf_spark.errors import NFSparkError
from nf_spark.estimators.estimator import Estimator
from nf_spark.evaluation.basis import Basis
from nf_spark.evaluation.counterfactuals import Counterfactuals
from nf_spark.evaluation.fit import MEASURES
from nf_spark.evaluation.personalisation import HouseholdOptions
from nf_spark.evaluation.predict import open_for, warn_of_unknown
from nf_spark.evaluation.reconciliation import Reconciliation, headline_figures
from nf_spark.evaluation.regression import regression_tables
from nf_spark.evaluation.sample import Census, Sample, cells, share_to_score
from nf_spark.evaluation.scoring import Scoring
from nf_spark.evaluation.sums import Sums
from nf_spark.evaluation.tables import Tables, build_tables
from nf_spark.panel.calendar import SPLITS
from nf_spark.panel.read import Panel, split_number
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.schema import EvaluateSettings, Settings
from nf_spark.storage import PathLike, Place, staged_folder, write_manifest
from nf_spark.tables.csv_files import write_csv
from nf_spark.tracking.runs import tracked

log = logging.getLogger(__name__)

# Trips times items times models from which scoring takes longer than starting Spark.
_SPARK_THRESHOLD = 5e8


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
    resolved, opened = load_settings(settings), Panel(panel)
    splits = [name for name in SPLITS[: split_number(split) + 1] if opened.total(f"{name}_purchases")]
    if split not in splits:
        raise NFSparkError(
            f"The panel has no {split} purchases to score. Choose another --split, or check panel.split."
        )
    given = models if isinstance(models, Sequence) and not isinstance(models, str) else [models]
    estimators = by_name([open_for(model, opened) for model in given])
    for name, model in estimators.items():
        if model.manifest["panel"]["fingerprint"] != opened.fingerprint:
            log.warning("%s was trained on another panel, so it may have seen these held-out trips.", name)
            warn_of_unknown(model, opened, splits)
    share = share_to_score(opened, splits, resolved.evaluate)
    long_work = opened.sizes["trips"] * len(opened.items) * len(estimators) * (share or 1) > _SPARK_THRESHOLD
    with staged_folder(out, "evaluation") as folder:
        with session_if_useful(resolved.spark, 1, long_work):
            scoring = _plan(estimators, opened, splits, share, resolved.evaluate)
            total, regression = scoring.total(), regression_tables(scoring.basis)
        record, tables = _record(scoring, total), build_tables(scoring, total) | regression
        record["notes"] += filter(None, tables["reconciliation"].note.unique())
        for name, table in tables.items():
            write_csv(table, folder / f"{name}.csv")
        facts = {"split": split, "panel": opened.fingerprint, "settings": dict(resolved.evaluate)}
        promotions = {name: list(model.promotion_features) for name, model in estimators.items()}
        write_manifest(folder, "evaluation", **facts, **record, promotion_features=promotions)
        for name, model in estimators.items():
            _track(name, model, opened, tables, split, folder, resolved)
    return tables


def by_name(models: list[Estimator]) -> dict[str, Estimator]:
    """Name models by the shortest suffix of their paths that is unique."""
    paths = {model.path for model in models}
    if not paths:
        raise NFSparkError("There is no model to evaluate.")
    depth = 1
    while len({path.parts[-depth:] for path in paths}) < len(paths):
        depth += 1
    return {str(Path(*model.path.parts[-depth:])): model for model in models}


def _plan(
    models: dict[str, Estimator], panel: Panel, splits: list[str], share: float | None, settings: EvaluateSettings
) -> Scoring:
    compared = np.ones(len(panel.items), bool)
    if settings.items == "auto":
        compared = ~np.any([model.pooled for model in models.values()], axis=0)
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


def _track(
    name: str, model: Estimator, panel: Panel, tables: Tables, split: str, folder: Place, settings: Settings
) -> None:
    """Scores are logged to the run that trained the model, unless they are for another panel."""
    fit, events = (tables[table][tables[table].model == name] for table in ("fit", "counterfactuals"))
    # Scores on the top items cannot be compared with those on all, so they have other names.
    suffix = "_top_items" if fit.compared.iloc[0] == "top" else ""
    metrics = {f"{row['split']}{suffix}/{one}": row[one] for row in fit.to_dict("records") for one in MEASURES}
    for row in events.query("observations > 0").to_dict("records"):
        metrics[f"{split}{suffix}/{row['event']}/{row['level']}_{row['items']}"] = row["log_likelihood"]
    (sales,) = tables["reconciliation"].query("model == @name").to_dict("records")
    metrics |= {f"{split}/{key}": value for key, value in headline_figures(sales).items()}
    own_panel = model.manifest["panel"]["fingerprint"] == panel.fingerprint
    with tracked(settings.tracking, f"evaluate {name}", model.manifest["mlflow_run"] if own_panel else None) as run:
        run.log_settings({"panel": {"fingerprint": panel.fingerprint}})
        run.log_settings({"evaluate": dict(settings.evaluate) | {"scored": fit.scored.iloc[-1]}}, mutable=True)
        run.log_metrics(metrics)
        run.log_tables(folder, f"evaluation/{split}{suffix}")
