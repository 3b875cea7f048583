"""A fitted logit, read from its folder."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from nf_spark.baselines.hpf.fitted import Rates
from nf_spark.baselines.logit.alternatives import Alternatives
from nf_spark.baselines.logit.demand import FittedCategory, LogitDemand
from nf_spark.baselines.logit.layout import NEST_INTERCEPT
from nf_spark.baselines.logit.promotions import promotions_of
from nf_spark.errors import NFSparkError
from nf_spark.estimators.demand import Demand, WeightedTrips
from nf_spark.estimators.estimator import Predictor, Probabilities
from nf_spark.estimators.folder import StoredEstimator, as_matrix, under
from nf_spark.estimators.situation import Situation
from nf_spark.storage import PathLike
from nf_spark.tables.csv_files import read_csv


class Logit(StoredEstimator):
    has_price_term = True

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self._settings = settings = self.design.settings.logit
        self._rates = Rates(self.design, self.tensors) if settings.hpf_controls else None
        self.promotion_features = promotions_of(self.design)
        self.categories = list(self._read_categories())
        if not (settings.mixed and settings.predict_from == "history"):
            self.predicts_from = "population, with HPF controls" if settings.hpf_controls else "population"

    def _read_categories(self) -> Iterator[FittedCategory]:
        stored, row, column, first = under("logit", self.tensors), 0, 0, 0
        slopes = 1 + self._settings.hpf_controls + len(self.promotion_features)
        for number, has_history in enumerate(stored["has_history"]):
            alternatives = Alternatives.of(self.design, number, stored["alternative"], stored["rate"])
            width = len(alternatives)
            weights = stored["weights"][row : (row := row + width + slopes + 2)]
            stds = stored["weights"][row : (row := row + width + 1), 0]
            centres = stored["hpf_centres"][first : (first := first + width)]
            history = slice(column, column := column + 2 + width) if has_history else None
            added = int(self.added[alternatives.items].sum())
            yield FittedCategory(alternatives, weights, stds, stored["controls"][number], centres, history, added)

    @property
    def pooled(self) -> np.ndarray:
        return (self.tensors["logit.alternative"] == self._settings.top_items) & ~self.added

    def probabilities(self, situation: Situation) -> Probabilities:
        return self.predictor(self.catalogue.everything)(situation)

    def predictor(self, categories: slice) -> Predictor:
        catalogue = self.catalogue.within(categories)

        def predict(situation: Situation) -> Probabilities:
            ids, household = np.unique(situation.household_id, return_inverse=True)
            demand, item = self._demands(ids), np.empty((len(situation), situation.shelves.width))
            trips = WeightedTrips.of(situation, household)
            for place, number in enumerate(range(categories.start, categories.stop)):
                items = catalogue.items_of(place)
                item[:, items] = demand(number).units(trips.facing(trips.shelves.within(items)))
            return Probabilities(catalogue.by_category(item), item)

        return predict

    def demands(self, household_id: np.ndarray) -> Callable[[int], Demand]:
        demand = self._demands(household_id)
        return lambda number: replace(demand(number), price_error=self._price_errors[number])

    def _demands(self, household_id: np.ndarray) -> Callable[[int], LogitDemand]:
        rows = self.households.take(household_id)
        features = np.hstack([np.ones((len(rows), 1)), as_matrix(rows, "logit.features")]).T
        histories = as_matrix(rows, "logit.history").T.astype(float)
        tastes = None if self._rates is None else self._rates.tastes(rows).T

        def demand(number: int) -> LogitDemand:
            category = self.categories[number]
            alternatives, weights, width = category.alternatives, category.weights, len(category.alternatives)
            level = weights[:width] @ features
            if self._rates is not None and category.history is None:
                rates = alternatives.members @ self._rates.attributes[alternatives.items] @ tastes
                level += weights[width + 1, 0] * (np.log(rates) - category.hpf_centres[:, None])
            history = None if category.history is None else histories[category.history]
            return LogitDemand(self.design, number, category, level, weights[NEST_INTERCEPT] @ features, history)

        return demand

    @cached_property
    def _price_errors(self) -> np.ndarray:
        """[categories] The standard error of the price coefficient, and 0 where the fit has none."""
        try:
            table = read_csv(self.path / "coefficients.csv")
            errors = table[(table.term == "price") & table.feature.isna()].set_index("category").standard_error
        except (OSError, ValueError, KeyError, AttributeError) as error:
            raise NFSparkError(
                f"Intervals need the coefficients.csv that was written in {self.path}: {error}"
            ) from None
        return errors.reindex(self.catalogue.categories.category, fill_value=0.0).to_numpy()
