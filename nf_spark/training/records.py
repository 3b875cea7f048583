"""What is written down about a fit: in its manifest, in MLflow and in the log."""

import logging
import uuid
from typing import Any

import numpy as np

from nf_spark.distributed.launch import choose_backend
from nf_spark.estimators.automatic import last_training_day
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.folder import StoredEstimator
from nf_spark.panel.all_weeks import AllWeeks
from nf_spark.panel.read import Panel
from nf_spark.settings.model import ModelSettings, TrainSettings
from nf_spark.settings.schema import Settings
from nf_spark.storage import Place, write_manifest
from nf_spark.tracking.runs import Run
from nf_spark.training.curves import convergence_warning

log = logging.getLogger(__name__)

_TITLES = {"item": "Item stage", "category": "Category stage", "hpf": "HPF"}
# A line of progress is printed for one check in this many.
_PRINT_EVERY = 5


def run_settings(panel: Panel, settings: Settings) -> dict[str, Any]:
    return {
        "model": settings.model.in_use(),
        "train": settings.train.model_dump(mode="json") | {"backend": choose_backend(settings.train)},
        "panel": panel.manifest["settings"] | {"fingerprint": panel.fingerprint},
        "size": panel.sizes,
    }


def mark_model(folder: Place, panel: Panel, settings: Settings, estimator: str, run_id: str | None) -> None:
    """Write the manifest, which makes a finished folder a model."""
    facts, identity = run_settings(panel, settings), {"id": uuid.uuid4().hex, "estimator": estimator}
    details = {"mlflow_run": run_id, "shards": list(panel.shards), "train": facts["train"], "panel": facts["panel"]}
    seen = {
        "last_trained_day": str(np.datetime64(last_training_day(panel), "D")),
        "trained_on_test": isinstance(panel, AllWeeks),
    }
    write_manifest(folder, "model", **identity, **details, **seen)


def log_curves(run: Run, record: dict[str, Any]) -> None:
    curves = {"elbo": record["elbo"], "validation_ll": record["validation"]}
    known = {f"{record['stage']}_stage/{name}": value for name, value in curves.items() if value is not None}
    run.log_metrics(known, step=record["pass"])


def report_progress(run: Run, settings: TrainSettings, record: dict[str, Any]) -> None:
    log_curves(run, record)
    done, scores = record["pass"], {"ELBO": record["elbo"], "validation": record["validation"]}
    if record["last"] or (done // settings.check_every) % _PRINT_EVERY == 1:
        parts = [f"{name} {value:.4f}" for name, value in scores.items() if value is not None]
        parts += [f"keeping pass {record['best_pass']}"] if record["last"] else []
        parts += ["stopped by train.max_passes"] if done == settings.max_passes else []
        log.info("%s, %s", _TITLES[record["stage"]], ", ".join([f"pass {done}", *parts]))
    if warning := convergence_warning(record):
        log.warning(warning)


def report_quantities(model: Estimator, panel: Panel, settings: ModelSettings) -> None:
    """Say what the fit made of the panel's quantities."""
    if not (model.has_quantities and isinstance(model, StoredEstimator)):
        if panel.has_quantities and settings.in_use().get("quantities") == "auto":
            log.warning("The model counts a purchase as one unit. Set model.quantities=true to fit the quantities.")
        return
    (lines, units), weighed = (
        model.tensors["quantity.left_out"],
        int((model.tensors["quantity.weighed.scale"] > 0).sum()),
    )
    log.info("Quantity stage, %s counted and %s weighed items", f"{len(model.items) - weighed:,}", f"{weighed:,}")
    if settings.quantities is True and not panel.has_quantities:
        log.warning("The panel has no quantities, so every line counts as one unit. panel.preset=store keeps them.")
    if lines:
        log.warning(
            "The quantities of %s training lines, %s units in all, are far above their items' usual ones, and were "
            "not fitted. Predicted units leave such lines out.",
            *(f"{lines:,.0f}", f"{units:,.0f}"),
        )
