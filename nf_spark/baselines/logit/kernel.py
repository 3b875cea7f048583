"""The mixed logit's inner loop, compiled by Numba. Every innermost loop runs over draws, so that it vectorises."""

import numpy as np

from nf_spark.simd.scalar import MAX_EXPONENT, compiled, fast_exp

# With utilities clipped, this many denominators can be multiplied without overflow before a logarithm is taken.
_DENOMINATORS = 8


@compiled
def _add_occasion(
    gradient: np.ndarray, curvature: np.ndarray, mean: np.ndarray, scale: np.ndarray, x: np.ndarray, chosen: int
) -> None:
    """Turn `mean` [terms, draws] from odds into the regressors' means, and add their part of the derivatives.

    `scale` [draws] turns odds into probabilities, and `x` [covariates, alternatives] holds the covariates.
    """
    terms, draws = mean.shape
    width = x.shape[1]
    mean[width:].fill(0)
    for j in range(width):
        bought = 1.0 if j == chosen else 0.0
        for r in range(draws):
            mean[j, r] = probability = mean[j, r] * scale[r]
            gradient[j, r] += bought - probability
            curvature[j, j, r] += probability
        for k in range(width, terms):
            value = x[k - width, j]
            for r in range(draws):
                mean[k, r] += mean[j, r] * value
                curvature[k, j, r] += mean[j, r] * value
            for other in range(width, k + 1):
                both = value * x[other - width, j]
                for r in range(draws):
                    curvature[k, other, r] += mean[j, r] * both
    for k in range(width, terms):
        value = x[k - width, chosen] if chosen >= 0 else 0.0
        for r in range(draws):
            gradient[k, r] += value - mean[k, r]


@compiled
def _add_curvature(curvature: np.ndarray, means: np.ndarray) -> None:
    """Subtract the outer products of four occasions' `means` [4, terms, draws], unrolled to save memory traffic."""
    for a in range(means.shape[1]):
        for b in range(a + 1):
            for r in range(means.shape[2]):
                total = means[0, a, r] * means[0, b, r] + means[1, a, r] * means[1, b, r]
                curvature[a, b, r] -= total + means[2, a, r] * means[2, b, r] + means[3, a, r] * means[3, b, r]


@compiled
def simulate_households(
    first: np.ndarray,
    last: np.ndarray,
    covariates: np.ndarray,
    on_offer: np.ndarray,
    chosen: np.ndarray,
    outside: float,
    random: np.ndarray,
    coefficients: np.ndarray,
    deviates: np.ndarray,
    weight: np.ndarray,
    log_likelihood: np.ndarray,
    gradient: np.ndarray,
    information: np.ndarray,
) -> None:
    """Average the likelihood of each household's occasions, from `first` up to `last`, over its draws.

    `coefficients` [households, terms, draws] holds levels and then slopes. Those at the places `random` were made from
    the standard `deviates` [households, random, draws]. `weight` [households, draws] comes in as the logs of the
    importance weights, and leaves as posterior weights. `log_likelihood` [households] is filled in. Unless they
    are empty, so are each draw's `gradient` [households, terms, draws], and the posterior mean of minus the Hessian
    in the terms and then their standard deviations, `information` [households, terms + random, terms + random].
    """
    households, terms, draws = coefficients.shape
    width, derivatives = len(on_offer), gradient.size > 0
    means, curvature = np.zeros((4, terms, draws)), np.zeros((terms, terms, draws))
    total, product, scratch = np.empty(draws), np.empty(draws), np.empty(draws)
    factor, term_of = np.ones((terms + len(random), draws)), np.append(np.arange(terms), random)
    for h in range(households):
        own, log_weight = coefficients[h], weight[h]
        product.fill(1)
        if derivatives:
            curvature.fill(0)
            gradient[h].fill(0)
        for t in range(first[h], last[h]):
            done, final = t - first[h] + 1, t + 1 == last[h]
            mean = means[(done - 1) % 4]
            total.fill(outside)
            for j in range(width):
                offered = on_offer[j, t]
                for r in range(draws):
                    scratch[r] = own[j, r]
                for k in range(width, terms):
                    x = covariates[k - width, j, t]
                    for r in range(draws):
                        scratch[r] += own[k, r] * x
                for r in range(draws):
                    mean[j, r] = odds = offered * fast_exp(scratch[r])
                    total[r] += odds
                if chosen[t] == j:
                    log_offered = np.log(offered)
                    for r in range(draws):
                        log_weight[r] += min(scratch[r], MAX_EXPONENT) + log_offered
            for r in range(draws):
                product[r] *= total[r]
                total[r] = 1 / total[r]
            if done % _DENOMINATORS == 0 or final:
                for r in range(draws):
                    log_weight[r] -= np.log(product[r])
                    product[r] = 1
            if derivatives:
                _add_occasion(gradient[h], curvature, mean, total, covariates[:, :, t], chosen[t])
                if done % 4 == 0 or final:
                    means[(done - 1) % 4 + 1 :].fill(0)
                    _add_curvature(curvature, means)

        peak, weights = log_weight.max(), 0.0
        for r in range(draws):
            log_weight[r] = np.exp(log_weight[r] - peak)
            weights += log_weight[r]
        for r in range(draws):
            weight[h, r] /= weights
        log_likelihood[h] = peak + np.log(weights / draws)
        if derivatives:
            for s in range(len(random)):
                for r in range(draws):
                    factor[terms + s, r] = deviates[h, s, r]
            for a in range(len(factor)):
                for b in range(a + 1):
                    high, low, entry = max(term_of[a], term_of[b]), min(term_of[a], term_of[b]), 0.0
                    for r in range(draws):
                        entry += weight[h, r] * factor[a, r] * factor[b, r] * curvature[high, low, r]
                    information[h, a, b] = information[h, b, a] = entry
