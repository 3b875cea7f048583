"""Continuing a stage from an earlier model, in a few passes whose number and step follow the share of new purchases.

New data of share s moves a posterior mean by about sqrt(s) of its standard deviation, so that is the factor on steps.
"""

import math
from dataclasses import dataclass

import numpy as np

from nf_spark.estimators.folder import StoredEstimator
from nf_spark.model.stage import Households
from nf_spark.panel.calendar import VALIDATION
from nf_spark.training.loop import Report, require_finite
from nf_spark.training.newton import Newton
from nf_spark.training.state import State
from nf_spark.training.trainer import Trainer
from nf_spark.training.warm_start import Novelty, WarmStart

# The passes if every purchase were new.
_PASSES, _PASSES_WITH_HISTORY = 45, 32
# With history the item stage samples rare items, whose noise at full steps would undo what the passes learn.
_STEP_WITH_HISTORY = 0.4
# The least factor on a step. It is that of a fresh fit after its second plateau.
_LEAST_STEP = 0.16
# The most Newton steps before and after the passes, and the gain per purchase below which one is the last.
_FIRST_NEWTON_STEPS, _LAST_NEWTON_STEPS, _LEAST_GAIN = 1, 4, 1e-3


@dataclass(frozen=True)
class Continuation:
    """`passes` are for each stage. Without them, they follow the share of new purchases."""

    earlier: StoredEstimator
    passes: int | None = None

    def fit_stage(self, trainer: Trainer, report: Report) -> list[Households]:
        """As `loop.fit_stage`. Validation trips are scored once, and decide nothing."""
        novelty, stage = WarmStart(trainer, self.earlier).apply(), trainer.stage
        counts = [(one.pairs, block.history.count) for one, block in zip(novelty, trainer.blocks, strict=True)]
        new, total = trainer.group.sum_array(np.sum([(share @ count, count.sum()) for share, count in counts], 0))
        scale, most = float(_step_for(new / total)), _PASSES_WITH_HISTORY if stage.settings.history else _PASSES
        passes = self.passes or min(math.ceil(most * scale), trainer.settings.max_passes)
        newton = Newton(trainer, _LEAST_GAIN)
        newton.converge(_FIRST_NEWTON_STEPS)
        elbo = _take_passes(trainer, passes, scale, novelty, newton.held)
        trainer.use_unseen_sample()
        unconverged = [] if newton.converge(_LAST_NEWTON_STEPS) else ["slopes"]
        require_finite(sum(float(table.parameters.sum()) for table in trainer.shared.tables), stage, passes)
        if stage.formula.joint:
            stage.joint_scale = stage.tensor(newton.joint_scale(sweep=False))
        scores = {"elbo": elbo, "validation": trainer.validate() if trainer.purchases[VALIDATION] else None}
        ending = {"best_pass": passes, "last": True, "unconverged": unconverged, "new_share": float(new / total)}
        report({"stage": stage.name, "pass": passes, **scores, **ending})
        return trainer.finish()


def _step_for(new_share: np.ndarray) -> np.ndarray:
    return np.sqrt(new_share).clip(min=_LEAST_STEP)


def _take_passes(trainer: Trainer, passes: int, scale: float, novelty: list[Novelty], held: frozenset[str]) -> float:
    """Leaves the average of the second half, through which the step shrinks. Returns the last pass's ELBO."""
    state, before, average = State.of(trainer), State.copy_of(trainer), State.copy_of(trainer)
    damping = _STEP_WITH_HISTORY if trainer.stage.settings.history else 1
    for done in range(1, passes + 1):
        trainer.scale = damping * scale * min(1, 2 * (passes + 1 - done) / (passes + 1))
        elbo = require_finite(trainer.run_pass(True, held), trainer.stage, done)
        for block, own, earlier, new in zip(trainer.blocks, state.own, before.own, novelty, strict=True):
            # A household takes one step in a pass, so rescaling its move gives it a learning rate of its own.
            for table, now, then, share in zip(block.tables, own, earlier, new, strict=False):
                for name in table.places:
                    for values, start in zip(now, then, strict=True):
                        moved, origin = table.latent(values, name), table.latent(start, name)
                        moved[:] = origin + (moved - origin) * (_step_for(share) / scale)[:, None]
        before.assign(state)
        average.approach(state, 1 / max(1, done - passes // 2))
    state.assign(average)
    return elbo
