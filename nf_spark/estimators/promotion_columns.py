"""Matching the promotion features that a model reads with a panel's, or with the columns that a user writes."""

import logging
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from nf_spark.errors import NFSparkError, suggest
from nf_spark.panel.promotions import UNRECORDED_CUT
from nf_spark.panel.read import Panel
from nf_spark.tables.cells import NO_TEXT, Unreadable, as_text
from nf_spark.tables.columns import RawColumn

if TYPE_CHECKING:
    from nf_spark.estimators.estimator import Estimator

log = logging.getLogger(__name__)

# What stands for no promotion in a categorical column, in lower case, unless it is one of the levels.
_NO_LEVEL = frozenset({"0", "none", "no", "false"})


class PromotionEncoding:
    """A numeric feature is a column of its own. The features `display=end` and `display=front` are the levels of the
    categorical column `display`, and may also be given as 0/1 columns under their own names.
    """

    def __init__(self, features: Iterable[str]) -> None:
        self.features = list(features)
        self.levels: dict[str, list[str]] = {}
        for name, equals, level in (feature.partition("=") for feature in self.features):
            if equals:
                self.levels.setdefault(name, []).append(level)
        self.numeric = [name for name in self.features if "=" not in name and name != UNRECORDED_CUT]

    @property
    def names(self) -> list[str]:
        """Every column that can be read."""
        return [*self.levels, *self.features]

    def advice(self, unusable: str) -> str:
        """What to say of a column that is none of `names`."""
        if not self.features:
            return "The model reads no promotion features. Train `default` or a logit on a panel with promotions."
        return suggest(unusable, [*self.numeric, *self.levels])

    def read(self, columns: Iterable[RawColumn]) -> dict[str, np.ndarray]:
        """By feature, its values [rows], which are NaN for a blank."""
        found: dict[str, np.ndarray] = {}
        for column in columns:
            own = self._indicators(column) if column.name in self.levels else {column.name: _numbers(column)}
            if twice := sorted(own.keys() & found.keys()):
                raise NFSparkError(f"The promotion feature '{twice[0]}' is given twice: by its level, and as a column.")
            found |= own
        return found

    def _indicators(self, column: RawColumn) -> dict[str, np.ndarray]:
        levels = self.levels[column.name]
        codes, chosen = column.distinct(partial(_level, levels), NO_TEXT)
        return {
            f"{column.name}={level}": np.array([np.nan if one is None else one == level for one in chosen], float)[
                codes
            ]
            for level in levels
        }


def _level(levels: list[str], cell: Any) -> str:
    """Case makes no difference. No promotion is ""."""
    text, by_folded = as_text(cell), {level.casefold(): level for level in levels}
    if text.casefold() not in {*by_folded, *_NO_LEVEL}:
        raise Unreadable(f"is not a level that the model was trained on. {suggest(text, [*levels, 'none'])}")
    return by_folded.get(text.casefold(), "")


def _numbers(column: RawColumn) -> np.ndarray:
    """True and false count as 1 and 0."""
    try:
        return column.numbers()
    except NFSparkError:
        with suppress(NFSparkError):
            return column.flags().astype(float)
        raise


def warn_of_unmatched(model: "Estimator", panel: Panel) -> None:
    """Say so if the panel has promotion features that the model does not read, or lacks inputs that it does."""
    ours, theirs = ({*side.promotion_features} - {UNRECORDED_CUT} for side in (model, panel))
    if unread := sorted(theirs - ours):
        log.warning(
            "The model %s does not read the panel's promotion features %s. Its results are the same with and without "
            "them, and any price effect that it has may include theirs.",
            *(model.path, _listed(unread)),
        )
    if lacking := sorted(ours - theirs):
        log.warning(
            "The model %s reads the promotion features %s, which the panel %s lacks. They count as 0 throughout.",
            *(model.path, _listed(lacking), panel.path),
        )
    if model.has_cut_term and not panel.has_regular_prices:
        log.warning(
            "The model %s tells temporary cuts from regular prices, and the panel %s has no regular prices. All of its "
            "prices are taken to be regular.",
            *(model.path, panel.path),
        )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
