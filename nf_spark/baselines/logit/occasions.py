"""One category's choices, in the form that the logits are fitted to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

NOTHING = -1


@dataclass(frozen=True, eq=False)
class Occasions:
    """Trips in order of household, each with something on offer.

    `household`, `date` and `chosen` are [occasions]: rows of `features` [households, features], whose first column
    is 1; rows of `controls` [dates, controls]; and an alternative or `NOTHING`. `covariates` is [covariates,
    alternatives, occasions]. `on_offer` [alternatives, occasions] multiplies exp(utility), and is 0 for what cannot
    be bought. Without an `outside` good, every occasion buys.
    """

    household: np.ndarray
    features: np.ndarray
    date: np.ndarray
    controls: np.ndarray
    covariates: np.ndarray
    on_offer: np.ndarray
    chosen: np.ndarray
    outside: bool = True

    def __len__(self) -> int:
        return len(self.chosen)

    @property
    def alternatives(self) -> int:
        return len(self.on_offer)

    @cached_property
    def edges(self) -> np.ndarray:
        """[households + 1] Where each household's occasions start, and where the last one's end."""
        return np.searchsorted(self.household, np.arange(len(self.features) + 1))

    @cached_property
    def buyers(self) -> np.ndarray:
        return np.flatnonzero(self.chosen != NOTHING)
