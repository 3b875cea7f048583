"""A household's posterior in a mixed logit, summarised in a few numbers that predict as it does.

A Gaussian with the posterior's moments would not do: someone who has never bought an item has no upper tail, and it
is that tail that sets the probability of a purchase. So we store the predictions themselves. At mean prices they are
the levels of a plain logit. Their response to price is that of a normal price coefficient, whose mean and standard
deviation are weighted by the probability of buying.
"""

import numpy as np

from nf_spark.baselines.logit.mixed import MixedLogit


def summarise_posteriors(
    model: MixedLogit, parameters: np.ndarray, draws: np.ndarray, covariates: np.ndarray
) -> np.ndarray:
    """[households, 2 + alternatives] The price coefficient's mean and standard deviation, and then the levels.

    `covariates` [covariates, alternatives, households] are those at mean prices, with price first.
    """
    width, on_offer = model.occasions.alternatives, model.occasions.on_offer.mean(1).clip(min=1e-9)
    summary = np.empty((len(model.occasions.features), 2 + width))
    for households, found in model.posterior(parameters, draws):
        levels, slopes = np.split(found.coefficients, [width], axis=1)
        odds = covariates[:, :, households].T @ slopes + levels
        np.exp(odds.clip(-60, 60, out=odds), out=odds)
        inside = on_offer @ odds
        outside = found.weight / (1 + inside)
        summary[households, 2:] = np.log((odds @ outside[:, :, None])[:, :, 0] / outside.sum(1, keepdims=True))
        buying = outside * inside
        buying /= buying.sum(1, keepdims=True)
        summary[households, 0] = mean = (buying * slopes[:, 0]).sum(1)
        summary[households, 1] = np.sqrt((buying * (slopes[:, 0] - mean[:, None]) ** 2).sum(1))
    return summary
