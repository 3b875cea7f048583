"""The `train` step, as the driver sees it."""

import logging
import uuid
from functools import partial
from typing import Any

from nf_spark.distributed.launch import choose_backend, launch
from nf_spark.estimator import Estimator
from nf_spark.model.design import design_for
from nf_spark.model.fitted import ESTIMATOR, load_model
from nf_spark.panel.read import Panel
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.model import TrainSettings
from nf_spark.storage import PathLike, staged_folder, write_manifest
from nf_spark.tracking.runs import Run, tracked
from nf_spark.training.curves import following
from nf_spark.training.plan import plan_for
from nf_spark.training.worker import Job

log = logging.getLogger(__name__)

_LAUNCHERS = {
    "process": "in this process",
    "horovod": "on {} workers through Horovod",
    "torch": "on {} workers through TorchDistributor",
}
# A line of progress is printed for one check in this many.
_PRINT_EVERY = 5


def train(panel: PathLike, out: PathLike, settings: SettingsLike = None) -> Estimator:
    """Fit both stages on the panel's training trips, and write the model to the folder `out`."""
    resolved, opened = load_settings(settings), Panel(panel)
    backend, plan = choose_backend(resolved.train), plan_for(opened, resolved.train.workers, resolved.model.batch_trips)
    design = design_for(opened, resolved.model)
    with staged_folder(out, "model") as folder, tracked(resolved.tracking, resolved.model.preset) as run:
        where = _LAUNCHERS[backend].format(resolved.train.workers)
        log.info("Training the %s preset %s, in %d steps per pass", resolved.model.preset, where, plan.steps)
        if not opened.total("validation_purchases"):
            log.warning("The panel has no validation purchases, so training stops on the ELBO and may overfit.")
        facts = {
            "train": resolved.train.model_dump(mode="json") | {"backend": backend},
            "panel": opened.manifest["settings"] | {"fingerprint": opened.fingerprint},
        }
        run.log_settings({"model": resolved.model.model_dump(mode="json"), **facts, "size": opened.sizes})
        run.log_tables(opened.path, "panel")
        with following(folder, partial(_report, run, resolved.train)):
            launch(Job(opened, design, plan, resolved.train, folder), resolved.train, resolved.spark, folder)
        identity = {"id": uuid.uuid4().hex, "estimator": ESTIMATOR, "mlflow_run": run.id}
        write_manifest(folder, "model", **identity, shards=list(opened.shards), **facts)
    return load_model(out)


def _report(run: Run, settings: TrainSettings, record: dict[str, Any]) -> None:
    stage, done, validation = record["stage"], record["pass"], record["validation"]
    curves = {f"{stage}_stage/elbo": record["elbo"], f"{stage}_stage/validation_ll": validation}
    run.log_metrics({name: value for name, value in curves.items() if value is not None}, step=done)
    if record["last"] or (done // settings.check_every) % _PRINT_EVERY == 1:
        scores = f"ELBO {record['elbo']:.4f}" + ("" if validation is None else f", validation {validation:.4f}")
        ending = f"; keeping pass {record['best_pass']}" if record["last"] else ""
        ending += "; stopped by train.max_passes" if done == settings.max_passes else ""
        log.info("%s stage, pass %d: %s%s", stage.title(), done, scores, ending)
