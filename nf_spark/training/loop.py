"""Fitting one stage pass by pass, in step with the other workers, until its validation score stops rising."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

from nf_spark.errors import DivergedError
from nf_spark.model.stage import Households, Stage
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.training.checkpoints import Checkpoints
from nf_spark.training.newton import Newton
from nf_spark.training.priors import WARM_UP_PASSES
from nf_spark.training.snapshot import Snapshot
from nf_spark.training.state import State
from nf_spark.training.stopping import Plateaus, patience_for
from nf_spark.training.trainer import Trainer

# Receives records of the learning curve, one per check.
Report = Callable[..., None]

# The weight of the latest pass in the running average of the parameters.
_AVERAGING = 0.15
# While learned priors are still at their start, a small panel overfits, and its score dips until they have shrunk.
# If it is in that dip at this pass, the stopping rule begins anew, and forgets the early state with unfitted variances.
_DIP_PASS = 3 * WARM_UP_PASSES
# The most Newton steps before the first pass, and on the state that is kept.
_FIRST_NEWTON_STEPS, _LAST_NEWTON_STEPS = 3, 15


@dataclass
class _LoopProgress:
    plateaus: Plateaus
    passes: int = 0
    best_pass: int = 0
    records: list[dict[str, Any]] = field(default_factory=list)

    @property
    def finished(self) -> bool:
        return bool(self.records and self.records[-1]["last"])


def fit_stage(trainer: Trainer, report: Report, checkpoints: Checkpoints | None = None) -> list[Households]:
    """Train, from a checkpoint if there is one. Leaves the stage in its best state, and returns its households."""
    _Loop(trainer, report, checkpoints).run()
    return trainer.finish()


class _Loop:
    """Checks score the running `average` of the parameters, and `best` is the one that scored highest."""

    def __init__(self, trainer: Trainer, report: Report, checkpoints: Checkpoints | None) -> None:
        self.trainer, self.report, self.checkpoints = trainer, report, checkpoints
        self.settings, self.name, self.newton = trainer.settings, trainer.stage.name, Newton(trainer)
        self.state, self.average, self.best = State.of(trainer), State.copy_of(trainer), State.copy_of(trainer)
        self.progress = _LoopProgress(Plateaus(self.settings.patience or patience_for(trainer.purchases[TRAIN])))
        # About the standard error of the difference between two checks. Within it, later priors are the better fitted.
        self._noise = 0.15 / math.sqrt(trainer.purchases[VALIDATION] or math.inf)

    def run(self) -> None:
        trainer, settings, checkpoints = self.trainer, self.settings, self.checkpoints
        if checkpoints and self.name in checkpoints.stages:
            self._resume(checkpoints)
        else:
            # Before the week effects can absorb what a wrong slope leaves unexplained.
            self.newton.converge(_FIRST_NEWTON_STEPS)
        progress = self.progress
        while not progress.finished:
            progress.passes = done = progress.passes + 1
            elbo = self._finite(trainer.run_pass(done > WARM_UP_PASSES, self.newton.held))
            self.average.approach(self.state, max(_AVERAGING, 1 / done**0.5))
            if done % settings.check_every == 0 or done >= settings.max_passes:
                self._check(elbo)
            if checkpoints and (progress.finished or checkpoints.due(trainer.group)):
                notes = {"steps": len(trainer.blocks), "progress": asdict(progress)}
                checkpoints.save(self.name, self._snapshot(), notes, trainer.group)
        self.state.assign(self.best)
        if trainer.stage.formula.joint:
            trainer.use_unseen_sample()
            trainer.stage.joint_scale = trainer.stage.tensor(self.newton.joint_scale())

    def _check(self, elbo: float) -> None:
        trainer, progress, step = self.trainer, self.progress, None
        self.state.swap(self.average)
        # At checks 1, 2, 4, 8 and so on, since the other parameters move less and less.
        if self.newton.held and (len(progress.records) + 1).bit_count() == 1:
            self.newton.apply(step := self.newton.step())
        validation = self._finite(trainer.validate()) if trainer.purchases[VALIDATION] else None
        self.state.swap(self.average)
        if step:
            self.newton.apply(step)
        score, before = (
            elbo if validation is None else validation,
            progress.records[-1]["pass"] if progress.records else 0,
        )
        if (
            trainer.stage.settings.learn_priors
            and before < _DIP_PASS <= progress.passes
            and progress.plateaus.in_dip(score)
        ):
            progress.plateaus = Plateaus(progress.plateaus.patience)
        as_good = (
            trainer.stage.settings.learn_priors
            and progress.passes > _DIP_PASS
            and score > progress.plateaus.best - self._noise
        )
        if progress.plateaus.observe(score) or as_good:
            self.best.assign(self.average)
            progress.best_pass = progress.passes
        last = progress.plateaus.finished or progress.passes >= self.settings.max_passes
        scores = {"elbo": elbo, "validation": validation, "best_pass": progress.best_pass}
        progress.records.append({"stage": self.name, "pass": progress.passes, **scores, "last": last})
        if last:
            progress.records[-1]["unconverged"] = self._finish_best()
        self.report(progress.records[-1])
        trainer.scale = progress.plateaus.step_scale

    def _finish_best(self) -> list[str]:
        """Converge the pooled coefficients of the best state, and list what has not converged."""
        self.state.swap(self.best)
        self.trainer.use_unseen_sample()
        settled = {"passes": self.progress.plateaus.levelled_off, "slopes": self.newton.converge(_LAST_NEWTON_STEPS)}
        self._finite(sum(float(table.parameters.sum()) for table in self.trainer.shared.tables))
        self.state.swap(self.best)
        return [name for name, converged in settled.items() if not converged]

    def _snapshot(self) -> Snapshot:
        return Snapshot(self.trainer, {"current": self.state, "average": self.average, "best": self.best})

    def _resume(self, checkpoints: Checkpoints) -> None:
        notes = checkpoints.stages[self.name]
        checkpoints.restore(self.name, self._snapshot(), self.trainer.group)
        saved = notes["progress"]
        self.progress = _LoopProgress(
            Plateaus(**saved["plateaus"]), saved["passes"], saved["best_pass"], [*saved["records"]]
        )
        self.trainer.resume_at(saved["passes"], notes["steps"])
        self.trainer.scale = self.progress.plateaus.step_scale
        self.report(*self.progress.records)

    def _finite(self, value: float) -> float:
        return require_finite(value, self.trainer.stage, self.progress.passes)


def require_finite(value: float, stage: Stage, passes: int) -> float:
    """The value is the same on all workers, so they all stop together."""
    if not math.isfinite(value):
        name, settings = stage.name, stage.settings
        raise DivergedError(
            f"The {name} stage diverged in pass {passes}: its loss is NaN or infinite. "
            f"Lower model.{name}.learning_rate (now {settings.learning_rate:g}) or "
            f"model.{name}.household_learning_rate (now {settings.household_learning_rate:g}). "
            "If prices are very large, set model.item.price=log."
        )
    return value
