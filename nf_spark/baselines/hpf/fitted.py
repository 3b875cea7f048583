"""A fitted HPF: as an estimator, and as a control for the logits."""

import numpy as np
import pyarrow as pa
from scipy import sparse

from nf_spark.baselines.baskets import purchase_weights
from nf_spark.baselines.hpf.exposure import Exposure
from nf_spark.baselines.hpf.factors import Factors, allocation_weights, observables
from nf_spark.estimators.design import Design
from nf_spark.estimators.estimator import Predictor, Probabilities
from nf_spark.estimators.features import encode
from nf_spark.estimators.folder import StoredEstimator, Tensors, as_lists, as_matrix
from nf_spark.estimators.situation import Situation
from nf_spark.panel.market import Market
from nf_spark.panel.shard import Trips, spans
from nf_spark.storage import PathLike


class Rates:
    """A household's purchases of an item per trip are the product of its `tastes` and the item's `attributes`."""

    def __init__(self, design: Design, tensors: Tensors) -> None:
        features = observables(encode(design.catalogue.items, design.encodings["hpf.features"]))
        self.items = Factors(tensors["hpf.shape"], tensors["hpf.rate"], features, known_first=True)
        self.unit, self.prior_shape = tensors["hpf.trips_per_unit"].item(), design.settings.hpf.prior_shape
        self.attributes, self.category_of = self.items.mean() / self.unit, design.catalogue.category_of

    @staticmethod
    def households(rows: pa.Table) -> Factors:
        shape, rate, known = (as_matrix(rows, f"hpf.{name}").astype(float) for name in ("shape", "rate", "features"))
        return Factors(shape, rate, known, known_first=False)

    @staticmethod
    def rows(ids: pa.Array | pa.ChunkedArray, households: Factors) -> pa.Table:
        values = {"shape": households.shape, "rate": households.rate, "features": households.known}
        columns = {f"hpf.{name}": as_lists(matrix.astype(np.float32)) for name, matrix in values.items()}
        return pa.table({"household_id": ids, **columns})

    def tastes(self, rows: pa.Table) -> np.ndarray:
        return self.households(rows).mean()


class LeaveOneOut:
    """Approximate leave-one-out HPF rates for each training trip.

    A control that was fitted on the trip leaks the target, and a logit would overweight it. The posterior's
    parameters are sums over trips, so one trip's contribution can be subtracted. `tastes` is [trips, factors].
    """

    def __init__(self, rates: Rates, rows: pa.Table, trips: Trips, market: Market) -> None:
        self.rates, self._trips, households = rates, trips, rates.households(rows)
        self._left, self._right = households.geometric_mean(), rates.items.geometric_mean()
        self._weight = purchase_weights(trips, rates.category_of)
        exposure = Exposure(trips, len(rows), len(self._right), market)
        on_shelves, self.tastes = exposure.on_shelves(rates.attributes), np.empty((len(trips), self._left.shape[1]))
        for span in spans(len(trips), 8 * self._left.shape[1]):
            block = trips.take(span)
            left, right, starts = self._left[block.household], self._right, np.append(0, np.cumsum(block.basket_size))
            weight = purchase_weights(block, rates.category_of)
            bought = sparse.csr_array((weight, block.item, starts), (len(block), len(right)))
            allocated, seen = left * (allocation_weights(bought, left, right) @ right), on_shelves[exposure.shelf[span]]
            self.tastes[span] = households.take(block.household).without(allocated, seen, rates.prior_shape).mean()

    def own_part(self, purchases: np.ndarray) -> np.ndarray:
        """[purchases] The part of the item's rate on that trip that the purchase itself added to the item's factors."""
        trip, item, weight = self._trips.buyer[purchases], self._trips.item[purchases], self._weight[purchases, None]
        allocated, seen = self._left[self._trips.household[trip]] * self._right[item], self.rates.items.take(item)
        unseen = seen.without(weight * allocated / allocated.sum(1, keepdims=True), None, self.rates.prior_shape)
        return (self.tastes[trip] * (seen.mean() - unseen.mean())).sum(1) / self.rates.unit


class PoissonFactorization(StoredEstimator):
    """The rates of the items on offer, scaled so that a category's chance is tanh of their sum.

    A trip's purchases in a category share a count of 1, so the sum itself is the chance until it nears 1.
    """

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self.rates = Rates(self.design, self.tensors)

    def probabilities(self, situation: Situation) -> Probabilities:
        return self.predictor(self.catalogue.everything)(situation)

    def predictor(self, categories: slice) -> Predictor:
        catalogue, attributes = (
            self.catalogue.within(categories),
            self.rates.attributes[self.catalogue.items_in(categories)],
        )

        def predict(situation: Situation) -> Probabilities:
            ids, household = np.unique(situation.household_id, return_inverse=True)
            rate = (self.rates.tastes(self.households.take(ids)) @ attributes.T)[household] * situation.available
            total = catalogue.by_category(rate)
            buys = np.tanh(total)
            return Probabilities(buys, rate * (buys / np.where(total > 0, total, 1))[:, catalogue.category_of])

        return predict
