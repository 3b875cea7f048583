"""An offer as numbers: how far a price is below its reference, the depth of its cut, and its promotion features."""

import numpy as np

from nf_spark.estimators.design import Design

# The rows of an offer. The promotion features follow.
PRICE_GAP, CUT, PROMOTIONS = range(3)


def offer_of(
    design: Design,
    features: list[str],
    item: np.ndarray | slice,
    price: np.ndarray,
    cut: np.ndarray | None,
    promotions: dict[str, np.ndarray],
) -> np.ndarray:
    """[2 + features, *price.shape] Each feature is in units of its typical size. Without a price the gap is 0."""
    found = np.zeros((PROMOTIONS + len(features), *price.shape))
    priced = price > 0
    found[PRICE_GAP] = np.where(priced, design.reference.log_price[item] - np.log(np.where(priced, price, 1)), 0)
    if cut is not None:
        found[CUT] = cut
    for row, name in zip(found[PROMOTIONS:], features, strict=True):
        if name in promotions:
            np.divide(promotions[name], design.promotion_scales[name], out=row)
    return found
