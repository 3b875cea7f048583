"""A quadratic approximation of the log-likelihood in each option's pooled coefficients."""

import numpy as np

from nf_spark.training.hierarchy import times, to_parents

# The slope's place among the directions. The level comes before it, and each covariate's coefficient after.
SLOPE = 1
_RIDGE = 1e-4


class QuadraticLikelihood:
    """`score` is [options, directions], and `information` [options, directions, directions] leaves out other options.

    The items of a softmax inform each other too: a coefficient common to a category has hardly any information where
    its prices move together, and twice its items' sum where two take turns. So that common part has its exact
    information, which is `ratio` [categories, directions] times the sum, and only deviations from it have their own.
    """

    def __init__(
        self,
        score: np.ndarray,
        information: np.ndarray,
        common: np.ndarray | None,
        category: np.ndarray,
        centre: np.ndarray,
        magnitude: np.ndarray,
    ) -> None:
        """The first three are for x less its `centre` [options]. `common` [categories, directions, directions] is None
        without a softmax. `category` is [options], and `magnitude` [directions] is each regressor's typical size.
        """
        self._centred, self._category, self._centre, self.magnitude = information, category, centre, magnitude
        summed = to_parents(information, category)
        diagonal, self._excess = np.diagonal(summed, axis1=1, axis2=2), np.zeros_like(summed)
        self.ratio = np.ones_like(diagonal)
        if common is not None:
            inverse = np.linalg.inv(summed + (_RIDGE * diagonal + 1e-12)[:, None] * np.eye(len(magnitude)))
            self._excess = inverse @ common @ inverse - inverse
            np.divide(np.diagonal(common, axis1=1, axis2=2).clip(min=0), diagonal, out=self.ratio, where=diagonal > 0)
        self.score, self.information = self._uncentred(score), self._uncentred(self._uncentred(information).mT)

    def _uncentred(self, values: np.ndarray) -> np.ndarray:
        """For a gradient along the second axis."""
        found = values.copy()
        found[:, SLOPE] += (values[:, 0].T * self._centre).T
        return found

    def _between(self, pull: np.ndarray) -> np.ndarray:
        return times(self._centred, times(self._excess, to_parents(pull, self._category))[self._category])

    def between_options(self, change: np.ndarray) -> np.ndarray:
        """[options, directions] What a `change` takes from the score, beyond `information` times that change."""
        centred = change.copy()
        centred[:, 0] += self._centre * change[:, SLOPE]
        return self._uncentred(self._between(times(self._centred, centred)))

    def gain(self, change: np.ndarray) -> float:
        """The log-likelihood that a Newton step gains through its slopes and covariates, with the levels following."""
        pull = times(self._centred, moved := change * (np.arange(change.shape[1]) >= SLOPE))
        return float((moved * (pull + self._between(pull))).sum() / 2)
