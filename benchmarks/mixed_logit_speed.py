"""Seconds to fit a mixed logit with standard errors, ours against xlogit's, on one core.

Both get the same data, model, start and Halton points. The two take turns, so that a noisy machine slows both.
Numba's kernel is compiled before the clock starts.
"""

import os
import time
from statistics import median

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from benchmarks.peers import our_mixed_logit, plain_occasions, xlogits_mixed_logit, yogurt
from nf_spark.baselines.logit.occasions import Occasions

ROUNDS = 3


def simulated(households: int = 500, trips: int = 20, width: int = 8, slopes: int = 4) -> Occasions:
    random, household = np.random.default_rng(0), np.repeat(np.arange(households), trips)
    covariates = random.normal(size=(slopes, width, len(household)))
    own = random.normal(-0.5, 0.7, (slopes, 1, households))[:, :, household]
    utility = (own * covariates).sum(0) + random.normal(size=(width, 1)) + random.gumbel(size=covariates.shape[1:])
    return plain_occasions(household, covariates, utility.argmax(0))


def xlogits_draws(occasions: Occasions, draws: int) -> np.ndarray:
    """[households, slopes, draws] xlogit gives each household a run of the Halton sequence, after its first 100."""
    households, slopes = len(occasions.features), len(occasions.covariates)
    points = qmc.Halton(slopes, scramble=False).fast_forward(100).random(households * draws)
    return np.ascontiguousarray(ndtri(points).reshape(households, draws, slopes).transpose(0, 2, 1))


def compare(name: str, occasions: Occasions, draws: int) -> None:
    fits = {
        "xlogit": lambda: xlogits_mixed_logit(occasions, draws),
        "nf-spark": lambda: our_mixed_logit(occasions, xlogits_draws(occasions, draws)),
    }
    seconds: dict[str, list[float]] = {side: [] for side in fits}
    estimates = {}
    for _ in range(ROUNDS):
        for side, fit in fits.items():
            start = time.perf_counter()
            estimates[side] = fit()
            seconds[side].append(time.perf_counter() - start)
    print(f"{name}: {len(occasions):,} choices, {draws} draws; medians:")
    for side, (log_likelihood, values) in estimates.items():
        took = median(seconds[side])
        print(
            f"  {side:10}{took:7.2f} s{median(seconds['xlogit']) / took:7.1f} x{log_likelihood:12.2f}", values.round(3)
        )


def main() -> None:
    np.set_printoptions(linewidth=200, suppress=True)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    with threadpool_limits(1):
        our_mixed_logit(yogurt(), xlogits_draws(yogurt(), 50))
        compare("Yogurt", yogurt(), 1000)
        compare("Simulated", simulated(), 200)


if __name__ == "__main__":
    main()
