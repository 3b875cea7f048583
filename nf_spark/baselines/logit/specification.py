"""Which weights each logit has, and their priors.

The priors are weak. They keep a rare item or an empty weekday from having an infinite coefficient, so that a whole
category does not fall back for it. Price has none.
"""

import numpy as np

from nf_spark.baselines.logit.choice_data import CategoryData
from nf_spark.baselines.logit.layout import NEST_INTERCEPT, NESTING, Layout

# Prior standard deviations. Intercepts are centred on the smoothed purchase rates, and the rest on zero.
_INTERCEPT, _FEATURE, _WEEKDAY, _HPF_CONTROL, _STD = 10.0, 1.0, 1.0, 10.0, 5.0
# Under the weak prior, an alternative that nobody bought would sink to a seventeenth of its smoothed rate.
_UNSOLD_INTERCEPT = 1.0
# Where every trip buys, only the intercepts' prior leaves the outside good a chance, and it moves a promotion's
# coefficient off the conditional logit's. A logit without promotions keeps the usual prior, and so its released fit.
_ALWAYS_BOUGHT_INTERCEPT = 1000.0
# Centred on 1. Without it the coefficient can grow without end, to evade the prior on household features.
_NESTING = 0.5
# For a promotion feature at its largest value. The first is as good as none. The second is for a feature that varies
# over fewer than `_FEW_PURCHASES`, whose coefficient could otherwise rule purchases out.
_PROMOTION, _RARE_PROMOTION, _FEW_PURCHASES = 100.0, 1.0, 25


def fixed_layout(category: CategoryData, prices: int) -> Layout:
    """The multinomial logit, in which the first `prices` covariates have a coefficient without a prior.

    With 0, price is left out. A household feature has an effect on the whole category, and one on each alternative.
    """
    occasions, rates = category.occasions, category.alternatives.rates
    width, shape = len(rates), (len(rates) + len(occasions.covariates) + 2, occasions.features.shape[1])
    mean, precision = np.zeros(shape), np.zeros(shape)
    mean[:width, 0], mean[NESTING, 0] = np.log(rates / max(1 - rates.sum(), 0.05)), 1
    sold = np.bincount(occasions.chosen[occasions.buyers], minlength=width) > 0
    conditional = len(category.promotion_scale) and len(occasions.buyers) == len(occasions)
    precision[:width, 0] = (
        np.where(sold, _ALWAYS_BOUGHT_INTERCEPT if conditional else _INTERCEPT, _UNSOLD_INTERCEPT) ** -2
    )
    precision[width + max(prices, 1) : NEST_INTERCEPT, 0] = _HPF_CONTROL**-2
    promotion = np.where(category.promotion_variation[:, 1] < _FEW_PURCHASES, _RARE_PROMOTION, _PROMOTION)
    precision[NEST_INTERCEPT - len(promotion) : NEST_INTERCEPT, 0] = (category.promotion_scale / promotion) ** 2
    precision[:width, 1:] = precision[NEST_INTERCEPT, 1:] = _FEATURE**-2
    free = precision > 0
    free[width : width + prices, 0] = True
    return Layout(free, mean, precision)


def control_precision(category: CategoryData) -> np.ndarray:
    weeks = category.occasions.controls.shape[1] - 7
    return np.repeat([_WEEKDAY, category.week_std], [7, weeks]) ** -2.0


def nested_layout(fixed: Layout, width: int) -> Layout:
    """The category gets an intercept of its own, so the first alternative's is fixed."""
    free, precision = fixed.free.copy(), fixed.precision.copy()
    free[0, 0], free[NEST_INTERCEPT, 0], free[NESTING, 0] = False, True, True
    precision[NEST_INTERCEPT, 0], precision[NESTING, 0] = _INTERCEPT**-2, _NESTING**-2
    mean = fixed.mean.copy()
    mean[NEST_INTERCEPT, 0] = mean[0, 0]
    mean[:width, 0] -= mean[NEST_INTERCEPT, 0]
    return Layout(free, mean, precision)


def mixed_layout(fixed: Layout, random: np.ndarray, width: int) -> Layout:
    """The standard deviations of the `random` terms take the place of the nesting coefficient."""
    first = np.zeros((len(random), fixed.free.shape[1]))
    first[:, 0] = 1
    precision = first * np.where(random < width, _STD**-2, 0)[:, None]
    added = first > 0, np.zeros_like(first), precision
    kept = fixed.free[:NESTING], fixed.mean[:NESTING], fixed.precision[:NESTING]
    return Layout(*map(np.vstack, zip(kept, added, strict=True)))
