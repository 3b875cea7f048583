"""Tests for separation and collinearity. Newton's method alone would converge on a huge coefficient."""

import numpy as np

from nf_spark.baselines.logit.newton import NoFitError
from nf_spark.baselines.logit.occasions import NOTHING, Occasions

_ROUNDING = 1e-9
_STRIDE = 8


def require_finite_slope(occasions: Occasions, covariate: int, name: str, among_buyers: bool = False) -> None:
    """Raise if some constants and a slope of either sign make every choice at least as good as its rivals.

    The likelihood then never falls along that direction. If both signs do, the covariate is collinear with the
    constants. With `among_buyers`, the outside good is no rival.
    """
    # More occasions only ever rule directions out, so a subsample nearly always suffices.
    for rows in (slice(None, None, _STRIDE), slice(None)):
        some = occasions.covariates[covariate][:, rows], occasions.on_offer[:, rows], occasions.chosen[rows]
        if not (unbounded := _unbounded(*some, occasions.outside, among_buyers)).any():
            return
    if unbounded.all():
        raise NoFitError(f"is collinear: {name} does not vary{' between the alternatives' if among_buyers else ''}")
    raise NoFitError(f"is separated: {name} alone predicts the choices, so its coefficient has no finite value")


def _unbounded(
    x: np.ndarray, on_offer: np.ndarray, choices: np.ndarray, outside: bool, among_buyers: bool
) -> np.ndarray:
    """[2] For each sign of the slope."""
    width, x = len(x), np.vstack([x, np.zeros(len(choices))])
    rival = np.vstack([on_offer > 0, np.full(len(choices), outside and not among_buyers)])
    # By how much, at most, each rival's covariate lies above and below that of each chosen alternative.
    gaps = np.full((2, width + 1, width + 1), -np.inf)
    for chosen in range(0 if among_buyers else NOTHING, width):
        rows = np.flatnonzero(choices == chosen)
        gap, counts = x.take(rows, 1) - x[chosen, rows], rival.take(rows, 1)
        for side, signed in zip(gaps, (gap, -gap), strict=True):
            side[chosen] = np.where(counts, signed, -np.inf).max(1, initial=-np.inf)
    # Constants that outweigh all gaps exist unless the gaps form a positive cycle (Floyd-Warshall).
    gaps -= _ROUNDING
    for via in range(width + 1):
        gaps = np.maximum(gaps, gaps[:, :, via, None] + gaps[:, None, via])
    return np.diagonal(gaps, axis1=1, axis2=2).max(1) <= 0


def require_distinct(occasions: Occasions, names: str) -> None:
    """Raise if one covariate is a linear combination of the others and of the alternatives' constants."""
    offered = occasions.on_offer > 0
    x = occasions.covariates * offered
    centred = (x - x.sum(2, keepdims=True) / offered.sum(1, keepdims=True).clip(min=1)) * offered
    gram = np.einsum("kjt,ljt->kl", centred, centred)
    scale = np.sqrt(np.diag(gram)).clip(min=_ROUNDING)
    if np.linalg.eigvalsh(gram / np.outer(scale, scale))[0] < _ROUNDING:
        raise NoFitError(f"is collinear: {names} move together")
