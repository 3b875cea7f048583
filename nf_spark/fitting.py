"""The `train` step, as the driver sees it, for every estimator."""

import logging
import shutil
import tempfile
from functools import partial
from pathlib import Path

from nf_spark.baselines.counting import fit_counting
from nf_spark.baselines.hpf.fit import HPFJob
from nf_spark.baselines.hpf.fitted import PoissonFactorization
from nf_spark.distributed.launch import choose_backend, launch
from nf_spark.estimator import Estimator
from nf_spark.loading import load_model
from nf_spark.model.design import Design, design_for
from nf_spark.panel.read import Panel
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.schema import Settings
from nf_spark.spark import session_if_useful
from nf_spark.storage import PathLike, staged_folder
from nf_spark.tracking.runs import Run, tracked
from nf_spark.training.curves import CURVES, following
from nf_spark.training.memory import memory_for
from nf_spark.training.plan import deal_shards, plan_for
from nf_spark.training.records import mark_model, report_progress, run_settings
from nf_spark.training.worker import Job

log = logging.getLogger(__name__)

_LAUNCHERS = {
    "process": "in this process",
    "horovod": "on {} workers through Horovod",
    "torch": "on {} workers through TorchDistributor",
}


def train(panel: PathLike, out: PathLike, settings: SettingsLike = None) -> Estimator:
    """Fit the preset's model to the panel's training trips, and write it to the folder `out`."""
    resolved, opened = load_settings(settings), Panel(panel)
    model, facts = resolved.model, run_settings(opened, resolved)
    if ignored := sorted(model.departures().keys() - model.in_use().keys()):
        log.warning("The %s preset does not use model.%s.", model.preset, " or model.".join(ignored))
    design = design_for(opened, model)
    with staged_folder(out, "model") as folder, tracked(resolved.tracking, model.preset) as run:
        run.log_settings(facts)
        run.log_tables(opened.path, "panel")
        _FITS[model.estimator](opened, design, resolved, folder, run)
        run.log_tables(folder, "model")
        mark_model(folder, opened, resolved, model.estimator, run.id)
    fitted = load_model(out)
    # Only now, so that an upload that is interrupted costs no fit.
    run.log_model(fitted, opened)
    return fitted


def _launch(job: Job | HPFJob, name: str, settings: Settings, run: Run) -> None:
    where = _LAUNCHERS[choose_backend(settings.train)].format(settings.train.workers)
    log.info("Training %s %s", name, where)
    if not job.panel.total("validation_purchases"):
        log.warning("The panel has no validation purchases, so training stops on its own fit and may overfit.")
    with following(job.folder, partial(report_progress, run, settings.train)):
        launch(job, settings.train, settings.spark, job.folder)


def _nested_factorization(panel: Panel, design: Design, settings: Settings, folder: Path, run: Run) -> None:
    plan = plan_for(panel, settings.model, settings.train)
    memory = memory_for(panel, design, plan, settings)
    log.info(memory.summary)
    if plan.sampled_items:
        log.info("Wide categories train on %d sampled items, and on those that were bought", plan.sampled_items)
    if plan.sampled_categories:
        log.info("A household trains on %d sampled categories, and on those that it bought", plan.sampled_categories)
    name = f"the {settings.model.preset} preset, in {plan.steps} steps per pass,"
    _launch(Job(panel, design, plan, memory, settings.train, folder), name, settings, run)


def _hpf(panel: Panel, design: Design, settings: Settings, folder: Path, run: Run) -> None:
    shards = deal_shards(panel, settings.train.workers)
    _launch(HPFJob(panel, design, shards, settings.train, folder), "HPF", settings, run)


def _counting(panel: Panel, design: Design, settings: Settings, folder: Path, run: Run) -> None:
    with session_if_useful(settings.spark, settings.train.workers, long_work=False):
        fit_counting(panel, design, folder)


def _logit(panel: Panel, design: Design, settings: Settings, folder: Path, run: Run) -> None:
    # Numba takes a second to import, which the other estimators need not wait for.
    from nf_spark.baselines.logit.fit import fit_logit

    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        hpf = None
        if settings.model.logit.hpf_controls:
            _hpf(panel, design, settings, Path(scratch), run)
            mark_model(Path(scratch), panel, settings, "hpf", None)
            shutil.copy(Path(scratch, CURVES), folder)
            hpf = PoissonFactorization(scratch)
        fit_logit(panel, design, settings, folder, hpf)


_FITS = {"nested-factorization": _nested_factorization, "hpf": _hpf, "counting": _counting, "logit": _logit}
