"""The `train` step, as the driver sees it, for every estimator."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from nf_spark.baselines.counting import fit_counting
from nf_spark.baselines.hpf.fit import HPFJob
from nf_spark.baselines.hpf.fitted import PoissonFactorization
from nf_spark.distributed.launch import choose_backend, launch
from nf_spark.distributed.sessions import session_if_useful
from nf_spark.estimators.design import Design, design_for
from nf_spark.estimators.estimator import Estimator
from nf_spark.loading import load_model
from nf_spark.model.terms import declared_names, with_declared_terms
from nf_spark.panel.read import Panel
from nf_spark.progress import progress
from nf_spark.serving.logged import log_pyfunc
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.settings.schema import Settings
from nf_spark.settings.stored import ADDED, as_before
from nf_spark.storage import PathLike, Place, staged_folder
from nf_spark.storage.files import copy_file, scratch_folder
from nf_spark.tracking.runs import Run, tracked
from nf_spark.training.checkpoints import Checkpoints
from nf_spark.training.continuation import Continuation
from nf_spark.training.curves import CURVES, following
from nf_spark.training.plan import deal_shards
from nf_spark.training.records import mark_model, report_progress, report_quantities, run_settings
from nf_spark.training.worker import Job

log = logging.getLogger(__name__)

_LAUNCHERS = {
    "process": "in this process",
    "horovod": "on {} workers through Horovod",
    "torch": "on {} workers through TorchDistributor",
}


@dataclass(frozen=True)
class _Fit:
    """One fit, into the staging `folder`."""

    panel: Panel
    design: Design
    settings: Settings
    folder: Place
    run: Run
    checkpoints: Checkpoints | None
    continuation: Continuation | None


@claims_out
def train(panel: PathLike, out: PathLike, settings: SettingsLike = None, *, resume: bool = False) -> Estimator:
    """Fit the preset's model to the panel's training trips, and write it to the folder `out`.

    With `resume`, a fit of Nested Factorization that was interrupted resumes from its checkpoint, `out`.checkpoint.
    """
    resolved, opened = load_settings(settings), Panel(panel)
    checkpoints = checkpoints_for(opened, resolved, out, resume)
    fitted = fit_model(opened, out, resolved, checkpoints)
    checkpoints.remove()
    return fitted


def checkpoints_for(panel: Panel, settings: Settings, out: PathLike, resume: bool) -> Checkpoints:
    added = {key.removeprefix("train.") for key in ADDED if key.startswith("train.")}
    deciding = settings.train.model_dump(include={"seed", "sampled_items", "sampled_categories", *added})
    inputs = {
        "panel": panel.fingerprint,
        "model": settings.model.in_use(),
        "train": deciding,
        "terms": list(declared_names()),
    }
    return Checkpoints.beside(out, inputs, settings.train.checkpoint_seconds, resume)


def fit_model(
    panel: Panel,
    out: PathLike,
    settings: Settings,
    checkpoints: Checkpoints | None,
    continuation: Continuation | None = None,
    amend: Callable[[Estimator, Run], None] | None = None,
) -> Estimator:
    """As `train`, but the caller removes the checkpoints. `amend` may add to the folder before it is published."""
    model, facts = settings.model, run_settings(panel, settings)
    if ignored := sorted(model.departures().keys() - model.in_use().keys()):
        log.warning("The %s preset does not use model.%s.", model.preset, " or model.".join(ignored))
    if settings.train.device == "cuda" and model.estimator != "nested-factorization":
        log.warning("The %s preset is fitted on the CPU: train.device is for Nested Factorization.", model.preset)
    design = design_for(panel, as_before(settings, checkpoints.predates if checkpoints else ()).model)
    name, step = (f"{model.preset}, updated", "update") if continuation else (model.preset, "train")
    tracking = tracked(settings.tracking, name, data=panel.dataset, step=step)
    with staged_folder(out, "model") as folder, tracking as run:
        run.log_settings(facts)
        run.log_tables(panel.path, "panel")
        _FITS[model.estimator](_Fit(panel, design, settings, folder, run, checkpoints, continuation))
        run.log_tables(folder, "model")
        mark_model(folder, panel, settings, model.estimator, run.id)
        # A model that does not open must not replace an earlier one.
        staged = load_model(folder)
        if amend:
            amend(staged, run)
        del staged
    fitted = load_model(out)
    if unused := [name for name in panel.promotion_features if name not in fitted.promotion_features]:
        log.warning("The model does not use the promotion features %s.", ", ".join(unused))
    report_quantities(fitted, panel, model)
    # Only now, so that an interrupted upload does not lose the model.
    log_pyfunc(run, fitted, panel)
    return fitted


def _launch(job: Job | HPFJob, name: str, fit: _Fit) -> None:
    train = fit.settings.train
    log.info("Training %s %s", name, _LAUNCHERS[choose_backend(train)].format(train.workers))
    if not job.panel.total("validation_purchases"):
        log.warning("The panel has no validation purchases, so training stops on its own fit and may overfit.")
    stages = ["item", "category"] if isinstance(job, Job) else ["hpf"]

    def receive(record: dict[str, Any]) -> None:
        report_progress(fit.run, train, record)
        reached(stages.index(record["stage"]) * train.max_passes + record["pass"])

    with progress(len(stages) * train.max_passes, may_end_early=True) as reached, following(job.folder, receive):
        if isinstance(job, Job):
            launch(job, train, fit.settings.spark, job.folder, partial(_resumed, job), job.step_purchases)
        else:
            launch(job, train, fit.settings.spark, job.folder)


def _resumed(job: Job) -> Job:
    job = job.resumed()
    for stage, notes in list(job.checkpoints.stages.items() if job.checkpoints else ())[-1:]:
        log.info("Going on from the checkpoint after pass %d of the %s stage", notes["progress"]["passes"], stage)
    return job


def _nested_factorization(fit: _Fit) -> None:
    panel, settings = fit.panel, fit.settings
    job = Job.of(panel, with_declared_terms(fit.design), settings, fit.folder)
    job = replace(job, checkpoints=fit.checkpoints, continuation=fit.continuation)
    plan = job.plan
    log.info(job.ram.summary)
    if plan.sampled_items:
        log.info("Wide categories train on %d sampled items, and on those that were bought", plan.sampled_items)
    if plan.sampled_categories:
        log.info("A household trains on %d sampled categories, and on those that it bought", plan.sampled_categories)
    _launch(_resumed(job), f"the {settings.model.preset} preset, in {plan.steps} steps per pass,", fit)


def _hpf(fit: _Fit) -> None:
    shards = deal_shards(fit.panel, fit.settings.train.workers)
    _launch(HPFJob(fit.panel, fit.design, shards, fit.settings.train, fit.folder), "HPF", fit)


def _counting(fit: _Fit) -> None:
    with session_if_useful(fit.settings.spark, fit.settings.train.workers, long_work=False):
        fit_counting(fit.panel, fit.design, fit.folder)


def _logit(fit: _Fit) -> None:
    # Numba takes a second to import, which the other estimators need not wait for.
    from nf_spark.baselines.logit.fit import fit_logit

    with scratch_folder(fit.folder / "hpf") as scratch:
        hpf = None
        if fit.settings.model.logit.hpf_controls:
            _hpf(replace(fit, folder=scratch))
            mark_model(scratch, fit.panel, fit.settings, "hpf", None)
            copy_file(scratch / CURVES, fit.folder / CURVES)
            hpf = PoissonFactorization(scratch)
        fit_logit(fit.panel, fit.design, fit.settings, fit.folder, hpf)


_FITS = {"nested-factorization": _nested_factorization, "hpf": _hpf, "counting": _counting, "logit": _logit}
