"""When to take smaller steps, and when to stop."""

import math
from dataclasses import dataclass

_DECAY = 0.4
_PLATEAUS = 4
# Per purchase. Smaller gains do not count as progress.
_TOLERANCE = 1e-3


def patience_for(purchases: float) -> int:
    """A small panel's score is noisy and its passes are cheap, so it waits longer before it calls a plateau."""
    return min(max(math.ceil(400_000 / purchases), 2), 5)


@dataclass
class Plateaus:
    """Shrinks the step each time the score has stalled for `patience` checks, and stops at the last such plateau."""

    patience: int
    best: float = -math.inf
    _progress: float = -math.inf
    _stalled: int = 0
    _count: int = 0

    def observe(self, score: float) -> bool:
        """Take note of a score, and say whether it is the best so far."""
        self._stalled += 1
        if score > self._progress + _TOLERANCE:
            self._progress, self._stalled = score, 0
        elif self._stalled >= self.patience:
            self._count, self._stalled = self._count + 1, 0
        improved, self.best = score > self.best, max(score, self.best)
        return improved

    @property
    def step_scale(self) -> float:
        return _DECAY**self._count

    @property
    def finished(self) -> bool:
        return self._count >= _PLATEAUS
