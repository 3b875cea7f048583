"""A logit's parameters. A household's *terms*, such as its utility for an alternative, are linear in its features."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nf_spark.panel.shard import spans

# The last two terms of the multinomial and nested logits.
NEST_INTERCEPT, NESTING = -2, -1


@dataclass(frozen=True, eq=False)
class Layout:
    """terms [households, terms] = features @ weights.T. All three fields are [terms, features], as the weights are.

    The `free` weights are the parameters, with Gaussian priors of this `mean` and `precision`, which may be 0.
    The other weights stay at `mean`.
    """

    free: np.ndarray
    mean: np.ndarray
    precision: np.ndarray

    @cached_property
    def places(self) -> tuple[np.ndarray, ...]:
        """The term and the feature of each parameter."""
        return np.nonzero(self.free)

    @property
    def size(self) -> int:
        return len(self.places[0])

    def weights(self, parameters: np.ndarray) -> np.ndarray:
        weights = self.mean.copy()
        weights[self.places] = parameters[: self.size]
        return weights

    def scores(self, by_term: np.ndarray, features: np.ndarray) -> np.ndarray:
        """[rows, parameters] The chain rule, for gradients [rows, terms] and features [rows, features]."""
        return by_term[:, self.places[0]] * features[:, self.places[1]]

    def information(self, by_term: np.ndarray, features: np.ndarray) -> np.ndarray:
        """[parameters, parameters] The same for curvatures [rows, terms, terms], summed over the rows."""
        (terms, width), (term, feature) = self.free.shape, self.places
        total = np.zeros((terms**2, width**2))
        for rows in spans(len(features), width**2):
            pairs = features[rows, :, None] * features[rows, None, :]
            total += by_term[rows].reshape(-1, terms**2).T @ pairs.reshape(-1, width**2)
        return total[term[:, None] * terms + term, feature[:, None] * width + feature]
