"""One pass over a category's occasions for `FixedLogit`: all of its work that is not a matrix product."""

from typing import NamedTuple

import numpy as np

from nf_spark.simd.scalar import compiled


class SweepArrays(NamedTuple):
    """`shares` is [occasions, alternatives], `buys` and `residual` are [occasions], and `scores` [households, terms].

    `means` holds each term's mean regressor, and the curvature is `left.T @ means` plus `moments` [kinds, terms,
    terms]. `cross` is the outer utility's gradient times the Bernoulli variance of buying. Those three are
    [occasions, terms].
    """

    shares: np.ndarray
    buys: np.ndarray
    residual: np.ndarray
    scores: np.ndarray
    moments: np.ndarray
    means: np.ndarray
    left: np.ndarray
    cross: np.ndarray


@compiled
def sweep(
    terms: np.ndarray,
    kind: np.ndarray,
    household: np.ndarray,
    x: np.ndarray,
    on_offer: np.ndarray,
    chosen: np.ndarray,
    time: np.ndarray,
    outside: bool,
    by_kind: np.ndarray,
    by_date: np.ndarray,
    out: SweepArrays,
) -> float:
    """The log-likelihood, for `terms` [kinds, terms] and `x` [occasions, covariates, alternatives].

    `by_kind` is each occasion's row in `means` and `left`, and `by_date` its row in `cross`.
    """
    shares, buys, residuals, scores, moments, means, left, cross = out
    (count, slopes, width), value = x.shape, 0.0
    nest_intercept, nest = width + slopes, width + slopes + 1
    scores[:], moments[:] = 0, 0
    # The covariates that are not 0 for every alternative on an occasion. Most promotion features are.
    active = np.empty(slopes, np.int64)
    for t in range(count):
        actives = 0
        for k in range(slopes):
            size, means[by_kind[t], width + k] = 0.0, 0.0
            for j in range(width):
                size += abs(x[t, k, j])
            active[actives] = k
            actives += size != 0
        # Unsigned indexes spare Numba its wraparound check.
        shopper, own = np.uint64(household[t]), np.uint64(kind[household[t]])
        row, date_row, peak, total = np.uint64(by_kind[t]), np.uint64(by_date[t]), -np.inf, 0.0
        for j in range(width):
            utility = terms[own, j]
            for a in range(actives):
                k = active[a]
                utility += terms[own, width + k] * x[t, k, j]
            shares[t, j] = utility if on_offer[t, j] > 0 else -np.inf
            peak = max(peak, shares[t, j])
        bought, nesting = chosen[t] >= 0, terms[own, nest]
        if bought:
            value += shares[t, chosen[t]] + np.log(on_offer[t, chosen[t]])
        for j in range(width):
            shares[t, j] = np.exp(shares[t, j] - peak) * on_offer[t, j]
            total += shares[t, j]
        inclusive, buys[t] = peak + np.log(total), bought
        value -= inclusive if bought else 0.0
        if outside:
            outer = nesting * inclusive + terms[own, nest_intercept] + time[t]
            small = np.exp(-abs(outer))
            buys[t] = (1 if outer > 0 else small) / (1 + small)
            value += bought * outer - max(outer, 0) - np.log(1 + small)
        residual, variance = bought - buys[t], buys[t] * (1 - buys[t])
        within, residuals[t] = bought - nesting * residual, residual

        for j in range(width):
            shares[t, j] = means[row, j] = shares[t, j] / total
            moments[own, j, j] += within * shares[t, j]
        for a in range(actives):
            k, mean = active[a], 0.0
            for j in range(width):
                mean += shares[t, j] * x[t, k, j]
                moments[own, width + k, j] += within * shares[t, j] * x[t, k, j]
            means[row, width + k] = mean
            for b in range(a + 1):
                other, both = active[b], 0.0
                for j in range(width):
                    both += shares[t, j] * x[t, k, j] * x[t, other, j]
                moments[own, width + k, width + other] += within * both
            scores[shopper, width + k] += x[t, k, chosen[t]] if bought else 0.0
        for n in range(nest_intercept):
            cross[date_row, n] = variance * nesting * means[row, n]
            left[row, n] = (variance * nesting * nesting - within) * means[row, n]
            scores[shopper, n] -= within * means[row, n]
        if bought:
            scores[shopper, chosen[t]] += 1
        means[row, nest_intercept], means[row, nest] = 1, inclusive
        for n in (nest_intercept, nest):
            cross[date_row, n] = variance * means[row, n]
            left[row, n] = variance * nesting * means[row, n] - (residual if n == nest else 0.0)
            scores[shopper, n] += residual * means[row, n]
            moments[own, n, nest_intercept] += variance * means[row, n]
        moments[own, nest, nest] += variance * inclusive * inclusive
    return value
