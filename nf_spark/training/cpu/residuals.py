"""The residuals of some cells, as `Stage.residuals` finds them, and their part in the ELBO."""

import numpy as np

from nf_spark.simd.functions import at_least, at_most, exp, log, softplus_and_sigmoid
from nf_spark.simd.lanes import WIDTH, filled, if_less, if_nan, inlined, kernel, load, sqrt, store, total
from nf_spark.training.sampling.groups import Cells


@inlined
def _pull(exposure: np.ndarray, prior: float, target: np.ndarray, log_x: np.ndarray) -> None:
    """Turn `exposure` into the x of `unbought_residual`. Short sweeps let the processor overlap their steps."""
    half = prior / 2
    for at in range(0, len(exposure), WIDTH):
        store(target, at, log(at_most(at_least(load(exposure, at) * prior, 1e-12), 1e12)))
    for at in range(0, len(exposure), WIDTH):
        store(exposure, at, softplus_and_sigmoid(load(target, at) + half)[0])
    for at in range(0, len(exposure), WIDTH):
        store(log_x, at, log(load(exposure, at)))
    for _ in range(2):
        for at in range(0, len(exposure), WIDTH):
            x, before = load(exposure, at), load(log_x, at)
            excess, wider = before + x - load(target, at), 1 + x
            store(log_x, at, before - wider * (excess * wider - half) / (wider * wider * wider + half * x))
        for at in range(0, len(exposure), WIDTH):
            store(exposure, at, exp(load(log_x, at)))


@kernel
def derive(
    cells: Cells,
    occasions: np.ndarray,
    level: np.ndarray,
    offered: np.ndarray,
    competing: bool,
    prior: float,
    found: np.ndarray,
) -> None:
    """`found` [6, cells] has the stored means or NaN, the means, the variances, and scratch. The means and variances
    that are not stored go from 0 to their derived values.

    `level` is at the posterior's means, and is overwritten. `competing` cells share their group's `occasions`.
    """
    stored, mean, variance, pull = found[0], found[1], found[2], found[3]
    for at in range(0, len(level), WIDTH):
        store(level, at, exp(at_most(at_least(load(level, at), -30.0), 30.0)) * load(offered, at))
    for _ in range(2 if competing else 1):
        for g in range(len(occasions)):
            scale = np.float32(occasions[g])
            if competing:
                sums = filled(0.0)
                for at in range(cells.start[g], cells.start[g + 1], WIDTH):
                    sums += exp(load(mean, at) + 0.5 * load(variance, at)) * load(level, at) * load(cells.weight, at)
                scale /= max(total(sums), np.float32(1e-30))
            for at in range(cells.start[g], cells.start[g + 1], WIDTH):
                store(pull, at, scale * load(level, at))
        _pull(pull, prior, found[4], found[5])
        for at in range(0, len(level), WIDTH):
            x, kept = load(pull, at), load(stored, at)
            store(mean, at, if_nan(kept, 0 - x, kept))
            store(variance, at, if_nan(kept, prior / (1 + x), load(variance, at)))


@kernel
def add_draws(
    cells: Cells,
    mean: np.ndarray,
    variance: np.ndarray,
    noise: np.ndarray,
    competing: bool,
    prior: float,
    level: np.ndarray,
) -> tuple[float, float, float]:
    """Add a draw of the residuals to `level`. Returns their KL, their squared means, and how many are determined."""
    kl = squares = determined = 0.0
    for g in range(len(cells.size)):
        logs = means = known = known_squared = known_size = filled(0.0)
        for at in range(cells.start[g], cells.start[g + 1], WIDTH):
            centre, spread, weight = load(mean, at), load(variance, at), load(cells.weight, at)
            store(level, at, load(level, at) + centre + sqrt(spread) * load(noise, at))
            each = 1 - spread * (1 / prior)
            logs += weight * (each + log(spread * (1 / prior)))
            means += weight * centre * centre
            known += weight * each
            known_squared += weight * each * each
            known_size += weight * if_less(each, 0.0, 0 - each, each)
        squares += total(means)
        kl += total(means * (1 / prior) - logs) / 2
        determined += total(known) - (total(known_squared) / max(total(known_size), 1e-6) if competing else 0.0)
    return kl, squares, determined
