"""Ridge regression of an item's terms on its observables: its category's mean, plus penalised effects of the rest.

The softmax sees only differences within a category, so the category's own mean is not penalised.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import splu

from nf_spark.estimators.features import encode, fit_encoding

_FOLDS = 5
# The cross-validation grid, for each group of columns. A penalty counts as that many items with no effect.
_PENALTIES = (1e9, 300.0, 30.0, 8.0, 2.0, 0.5)
_NO_PENALTY = 1e-8
# In a larger catalogue, the penalties are tuned on a sample of whole categories.
_TUNING_ITEMS = 5000


@dataclass(frozen=True, eq=False)
class Regression:
    """`columns` is [items, columns], and `group` [columns] says which share a penalty. Group 0 is the category.

    The `fitted` [items] are those whose terms are known.
    """

    columns: sparse.csr_array
    group: np.ndarray
    category: np.ndarray
    fitted: np.ndarray

    @classmethod
    def of(cls, items: pd.DataFrame, log_price: np.ndarray, fitted: np.ndarray) -> "Regression":
        """On price, and on any class, subclass and features of `items`. A feature may also act by category."""
        category = pd.factorize(items.category)[0]
        encoding = fit_encoding(items[fitted], "items", "all", "items")
        features = pd.DataFrame(encode(items, encoding), dtype=float)
        for n, column in enumerate(encoding):
            features.loc[items[column["feature"]].isna().to_numpy() & ~fitted, n] = np.nan
        price, described = (_centred(table, category, fitted) for table in (pd.DataFrame(log_price), features))
        by_category = _indicators(category)
        groups = [by_category, sparse.csr_array(price)]
        if encoding:
            within = [by_category.multiply(column[:, None]) for column in described.T]
            groups += [sparse.csr_array(described), sparse.hstack(within)]
        for name in items.columns.intersection(["class", "subclass"]):
            groups.append(_indicators(items.groupby(["category", name]).ngroup().fillna(-1).to_numpy(int)))
        group = np.repeat(np.arange(len(groups)), [one.shape[1] for one in groups])
        return cls(sparse.csr_array(sparse.hstack(groups)), group, category, fitted)

    def predict(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the terms [fitted, k], every item's mean [items, k] and the variance [k] of held-out errors."""
        columns, category = self.columns[self.fitted], self.category[self.fitted]
        tuning = category % -(-len(terms) // _TUNING_ITEMS) == 0
        folds = _Folds(columns[tuning], terms[tuning], category[tuning])
        penalty = np.where(self.group == 0, _NO_PENALTY, _PENALTIES[0])
        errors = folds.errors(penalty)
        # Each group is tried twice, since its best penalty depends on the others'.
        for group in 2 * list(range(1, self.group.max() + 1)):
            for candidate in (np.where(self.group == group, value, penalty) for value in _PENALTIES):
                if (found := folds.errors(candidate)).sum() < errors.sum():
                    penalty, errors = candidate, found
        return self.columns @ _ridge(columns.T @ columns, columns.T @ terms, penalty), errors


class _Folds:
    """Folds stratified by category. An item that is alone in its category cannot be held out."""

    def __init__(self, columns: sparse.csr_array, terms: np.ndarray, category: np.ndarray) -> None:
        fold = np.empty(len(terms), int)
        fold[np.lexsort((np.random.default_rng(0).random(len(terms)), category))] = np.arange(len(terms)) % _FOLDS
        fold[np.bincount(category)[category] == 1] = -1
        self._used, self._count = np.unique(columns.indices), max((fold >= 0).sum(), 1)
        columns, self._parts = columns[:, self._used], []
        for held in (fold == number for number in range(_FOLDS)):
            rest = columns[~held]
            self._parts.append((rest.T @ rest, rest.T @ terms[~held], columns[held], terms[held]))

    def errors(self, penalty: np.ndarray) -> np.ndarray:
        """[k] The mean squared error."""
        residuals = [held @ _ridge(gram, sums, penalty[self._used]) - terms for gram, sums, held, terms in self._parts]
        return np.square(np.vstack(residuals)).sum(0) / self._count


def _ridge(gram: sparse.sparray, sums: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    system = sparse.csc_array(gram + sparse.diags_array(penalty))
    return splu(system, diag_pivot_thresh=0).solve(sums)


def _indicators(level: np.ndarray) -> sparse.csr_array:
    """[items, levels] A level of -1 has no column."""
    rows = np.flatnonzero(level >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, level[rows])), (len(level), max(level.max() + 1, 1)))


def _centred(table: pd.DataFrame, category: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Centred on the mean of the category's fitted items, and clipped to the range of all fitted items' values."""
    centred = (table - table[fitted].groupby(category[fitted]).mean().reindex(category).to_numpy()).fillna(0).to_numpy()
    return centred.clip(centred[fitted].min(0), centred[fitted].max(0))
