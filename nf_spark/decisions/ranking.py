"""What `recommend` and `similar_items` share: a model, and selecting the top k of each row."""

from numbers import Integral
from typing import cast

import numpy as np

from nf_spark.errors import NFSparkError
from nf_spark.estimators.folder import StoredEstimator
from nf_spark.loading import load_model
from nf_spark.storage import PathLike

# Whole weeks, in days. A history is frozen at its end, so the length makes no difference.
_LONG_AFTER = 7 * 5200


def open_stored(model: PathLike) -> StoredEstimator:
    return cast(StoredEstimator, model if isinstance(model, StoredEstimator) else load_model(model))


def usual_day(model: StoredEstimator) -> int:
    """A day in the last training week or, where there is a purchase history, one that follows all of it."""
    return int(model.design.reference.weeks[-1]) + _LONG_AFTER * model.has_history


def check_top(top: int) -> None:
    if isinstance(top, bool) or not isinstance(top, Integral) or top < 1:
        raise NFSparkError(f"top must be a whole number of at least 1, not {top!r}.")


def best(scores: np.ndarray, allowed: np.ndarray, top: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row, rank from 1 and item of the highest `allowed` scores [rows, items]. Ties go to the earlier item."""
    order = np.argsort(np.where(allowed, -scores, np.inf), axis=1, kind="stable")[:, :top]
    row, place = np.nonzero(np.take_along_axis(allowed, order, 1))
    return row, place + 1, order[row, place]
