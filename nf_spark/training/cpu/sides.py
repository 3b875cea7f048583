"""A stage's terms as tables. A household's row times an option's row gives the level, and likewise the slope."""

import numpy as np

from nf_spark.model.stage import Households, Stage
from nf_spark.simd.lanes import padded, zeros
from nf_spark.training.cpu.tables import Allocate, FlatTable, Table

# Columns that are data, and not terms.
_FEATURES, _ONE = "features", "one"
# The household's and the option's side of each product, as in `Stage.level` and `Stage.summed_slope`.
_LEVEL = [
    ("taste", "attributes"),
    (_FEATURES, "demographic_effect"),
    ("feature_taste", _FEATURES),
    (_ONE, "intercept"),
    ("intercept", _ONE),
]


class Sides:
    """`spans` are where the columns of the level and of the `slope` begin and end. Zeros pad them to whole lanes."""

    def __init__(self, stage: Stage) -> None:
        self._stage, own, shared = stage, stage.household_terms(0, 0), stage.shared.terms
        self._places: tuple[dict[str, slice], dict[str, slice]] = {}, {}
        self._data: tuple[list[tuple[str, slice]], list[tuple[str, slice]]] = [], []
        slope = [("slope_taste", "slope_loading" if "slope_loading" in shared else _ONE), (_ONE, "slope_own")]
        spans, column = [], 0
        for pairs in (_LEVEL, slope):
            first = column
            for pair in pairs:
                if (term := shared.get(pair[1]) if pair[0] in (_FEATURES, _ONE) else own.get(pair[0])) is None:
                    continue
                place, column = slice(column, column + term.columns), column + term.columns
                for name, places, data in zip(pair, self._places, self._data, strict=True):
                    data.append((name, place)) if name in (_FEATURES, _ONE) else places.update({name: place})
            spans.append((first, column))
            column = padded(column)
        self.spans, self.slope, self.width = np.array(spans), spans[1], column

    def _table(self, side: int, features: np.ndarray, allocate: Allocate) -> Table:
        table = Table(len(features), self.width, self._places[side], allocate)
        for name, place in self._data[side]:
            table.parameters[0, :, place] = features if name == _FEATURES else 1
        return table

    def shared(self) -> tuple[Table, dict[str, Table]]:
        """The options' table, and one for each shared term that is in no product. They hold the stage's posterior."""
        posterior, options = self._stage.shared, self._table(1, self._stage.features.numpy(), zeros)
        others = {
            name: Table(term.rows, term.columns, {name: slice(0, term.columns)})
            for name, term in posterior.terms.items()
            if name not in options.places
        }
        for table in (options, *others.values()):
            table.read(posterior)
        return options, others

    def own(self, households: Households, allocate: Allocate = zeros) -> list[Table]:
        """The households' table, and then that of their residuals if they have any."""
        tables = [self._table(0, households.history.features, allocate)]
        if self._stage.settings.residuals:
            tables.append(FlatTable("residual", len(households.history.bought), allocate))
        for table in tables:
            table.read(households.posterior)
        return tables
