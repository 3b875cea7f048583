"""The `run` step: all the others, in order."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace

from nf_spark.decisions.elasticities import elasticities
from nf_spark.decisions.target import target
from nf_spark.distributed.launch import choose_backend
from nf_spark.distributed.sessions import spark_session
from nf_spark.errors import NFSparkError
from nf_spark.estimators.estimator import Estimator
from nf_spark.evaluation.evaluate import Scores, evaluate_first
from nf_spark.evaluation.placebo import placebo
from nf_spark.evaluation.tables import Tables
from nf_spark.panel.read import Panel
from nf_spark.preparation.prepare import prepare_logs
from nf_spark.reporting.page import PAGE, log_report, write_report
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.model import ModelSettings
from nf_spark.settings.outputs import claims_out
from nf_spark.settings.schema import Settings
from nf_spark.steps.planning import plan_ahead
from nf_spark.steps.train import checkpoints_for, fit_model, train
from nf_spark.storage import PathLike, Place, locate, place_of, staged_folder, write_manifest
from nf_spark.tracking.runs import Run, as_parent, tracked_apart

log = logging.getLogger(__name__)


@claims_out
def run(settings: SettingsLike, out: PathLike, *, resume: bool = False) -> Tables:
    """Prepare, train and evaluate into `out`, add the steps that the settings' run section asks for, and write
    `out`/report.html. Returns the main model's scores.

    Decisions about the weeks ahead are taken with final-model, whose fit is continued on the test weeks.
    All parts are published atomically, so a failure never pairs a new panel with an old model. A later step that fails
    is left out with a warning, and the model is kept. With `resume`, the main model resumes from its checkpoint.
    In MLflow it is one parent run, with a child for each model and decision.
    """
    resolved, start = load_settings(settings), time.monotonic()
    # Mistakes that would otherwise show only after the panel is made.
    choose_backend(resolved.train)
    if resolved.panel.split.test == 0:
        raise NFSparkError("run scores the model on test trips, so panel.split.test must be above 0.")
    with ExitStack() as tracking:
        with staged_folder(out, "run") as folder:
            with spark_session(resolved.spark, resolved.train.workers, "run"):
                panel, main = prepare_logs(resolved, folder / "panel", {}, lists_beside=out), _for_main_model(resolved)
                checkpoints = checkpoints_for(panel, main, out, resume)
                # Only now, so that a mistake in the input leaves no run behind.
                parent = tracking.enter_context(_parent_run(resolved, panel, place_of(out), time.monotonic() - start))
                model = fit_model(panel, folder / "model", main, checkpoints)
                further = _FurtherSteps(resolved, panel, model, folder)
                scores = further.take()
            with further.optional("report"):
                write_report(folder, place_of(out).name, further.skipped)
            write_manifest(folder, "run", skipped=further.skipped)
        checkpoints.remove()
        parent.log_metrics({key: value for key, value in scores.metrics.items() if key.startswith("headline/")})
        parent.log_settings({"skipped": further.skipped} if further.skipped else {}, mutable=True)
        if "report" not in further.skipped:
            parent.log_file(locate(out) / PAGE)
            log_report(locate(out), resolved)
    return scores.tables


@contextmanager
def _parent_run(settings: Settings, panel: Panel, out: Place, age: float) -> Iterator[Run]:
    """Any step that is tracked within the block becomes a child."""
    data = replace(panel.dataset, source=out / "panel")
    with tracked_apart(settings.tracking, "run", out.name, data, age) as parent, as_parent(parent):
        parent.log_settings({"run": settings.run.model_dump(mode="json"), "panel": {"fingerprint": panel.fingerprint}})
        parent.log_settings({"folder": str(out)}, mutable=True)
        yield parent


def _for_main_model(settings: Settings) -> Settings:
    """Without the sections that only the baselines read, of which `train` would warn that they are not used."""
    model = settings.model
    theirs = {key for preset in settings.run.baselines for key in model.as_preset(preset).departures()}
    own = {key: value for key, value in model.departures().items() if key in model.in_use() or key not in theirs}
    return settings.model_copy(update={"model": ModelSettings.model_validate(own)})


@dataclass
class _FurtherSteps:
    """`skipped` says by step why it has no result."""

    settings: Settings
    panel: Panel
    model: Estimator
    folder: Place
    skipped: dict[str, str] = field(default_factory=dict)

    def take(self) -> Scores:
        baselines = self._baselines()
        scores = self._score(baselines)
        if self.settings.run.placebo:
            log.info("Placebo tests")
            with self.optional("placebo"):
                placebo(self.panel, self.folder / "placebo", self.settings)
        self._decide(baselines)
        plan_ahead(self.model, self.panel, self.folder, self.settings, self.optional)
        return scores

    def _score(self, baselines: list[Estimator]) -> Scores:
        """The main model's scores are not optional, so it is scored alone if the comparison fails."""
        arguments = [self.model, *baselines], self.panel, self.folder / "evaluation", self.settings
        if baselines:
            with self.optional("baselines"):
                return evaluate_first(*arguments, self.folder / "comparison")
        return evaluate_first(*arguments)

    def _decide(self, baselines: list[Estimator]) -> None:
        settings, panel, model, folder = self.settings, self.panel, self.model, self.folder
        priced = [baseline for baseline in baselines if baseline.has_price_term]
        wanted = [step for step in ("elasticities", "target") if getattr(settings.run, step)]
        if not model.has_price_term:
            self.skipped |= dict.fromkeys(wanted, f"the {settings.model.preset} preset has no price term")
            return
        if "elasticities" in wanted:
            with self.optional("elasticities"):
                elasticities(model, panel, folder / "elasticities", settings)
            for baseline in priced:
                with self.optional(f"baselines/{baseline.path.name}-elasticities"):
                    elasticities(
                        baseline, panel, baseline.path.with_name(f"{baseline.path.name}-elasticities"), settings
                    )
        if "target" in wanted:
            with self.optional("target"):
                target([model, *priced], panel, folder / "target", settings)

    def _baselines(self) -> list[Estimator]:
        fitted, settings = [], self.settings
        presets = [preset for preset in settings.run.baselines if preset != settings.model.preset]
        for preset in presets:
            # They are there to be compared with, and not to be served.
            tracking = settings.tracking.model_copy(update={"log_model": False})
            own = settings.model_copy(update={"model": settings.model.as_preset(preset), "tracking": tracking})
            log.info("Baseline: %s", preset)
            with self.optional(f"baselines/{preset}"):
                fitted.append(train(self.panel, self.folder / "baselines" / preset, own))
        if presets and not fitted:
            self.skipped["baselines"] = self.skipped[f"baselines/{presets[0]}"]
        return fitted

    @contextmanager
    def optional(self, step: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # Also a lack of memory or a lost executor. The step's own command shows the traceback.
            expected = isinstance(error, NFSparkError)
            self.skipped[step] = str(error) if expected else f"{type(error).__name__}: {str(error)[:300]}"
            log.warning("The run goes on without %s. %s", step, self.skipped[step])
