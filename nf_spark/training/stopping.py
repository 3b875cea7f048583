"""When to take smaller steps, and when to stop."""

import sys
from dataclasses import dataclass

_DECAY = 0.4
_PLATEAUS = 4
# Per purchase. Smaller gains do not count as progress.
_TOLERANCE = 1e-3
# JSON, which holds a checkpoint's copy, has no infinity.
_WORST = -sys.float_info.max


def patience_for(purchases: float) -> int:
    """A small panel's score is noisy and its passes are cheap, so it waits longer before it calls a plateau."""
    return min(max(round((400_000 / purchases) ** 1.75), 2), 10)


@dataclass
class Plateaus:
    """Shrinks the step each time the score has stalled for `patience` checks, and stops at the last such plateau."""

    patience: int
    best: float = _WORST
    progress: float = _WORST
    stalled: int = 0
    count: int = 0

    def observe(self, score: float) -> bool:
        """Take note of a score, and say whether it is the best so far."""
        self.stalled += 1
        if score > self.progress + _TOLERANCE:
            self.progress, self.stalled = score, 0
        elif self.stalled >= self.patience:
            self.count, self.stalled = self.count + 1, 0
        improved, self.best = score > self.best, max(score, self.best)
        return improved

    def in_dip(self, score: float) -> bool:
        return score < self.best - _TOLERANCE

    @property
    def levelled_off(self) -> bool:
        return self.count >= _PLATEAUS / 2

    @property
    def step_scale(self) -> float:
        return _DECAY**self.count

    @property
    def finished(self) -> bool:
        return self.count >= _PLATEAUS
