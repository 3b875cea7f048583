"""The interface of every fitted model: purchase probabilities for a `Situation`."""

import logging
import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.estimators.demand import Demand, Demands, SlicedDemand, Standpoint
from nf_spark.estimators.frames import read_scenario
from nf_spark.estimators.prediction import ItemList, Selection, prediction_rows, prediction_schema
from nf_spark.estimators.situation import Situation
from nf_spark.panel.market import Catalogue, Market
from nf_spark.panel.past import PastPurchases
from nf_spark.panel.shard import BLOCK_CELLS, spans
from nf_spark.storage import Place, require_unchanged

log = logging.getLogger(__name__)

# The most cells of the population's predictions that an estimator caches.
_CACHED_CELLS = 4 * BLOCK_CELLS


@dataclass(frozen=True)
class Probabilities:
    """The probability of buying in each `category` [trips, categories], and of buying each `item` [trips, items].

    A trip that takes several items of a category counts for one of them, picked at random. A model of quantities also
    gives each item's `size` [trips, items]: its expected units for each unit of that probability.
    """

    category: np.ndarray
    item: np.ndarray
    size: np.ndarray | None = None

    @property
    def units(self) -> np.ndarray:
        """[trips, items] The expected units."""
        return self.item if self.size is None else self.item * self.size

    def put(self, rows: np.ndarray | slice, found: "Probabilities") -> None:
        """Overwrite these trips."""
        self.category[rows], self.item[rows] = found.category, found.item
        if self.size is not None:
            self.size[rows] = found.size


# What `Estimator.probabilities` takes and gives.
Predictor = Callable[[Situation], Probabilities]


class Estimator(ABC):
    """A fitted model in a folder. `path`, `items`, `predict`, `knows` and `population` are public."""

    path: Place
    manifest: dict[str, Any]
    catalogue: Catalogue
    # Whether a household's own purchases shape its predictions, as the evaluation's tables say it.
    predicts_from = "history"
    has_price_term = False
    # Whether it predicts quantities, and whether it tells a temporary cut from a change of the regular price.
    has_quantities = False
    has_cut_term = False
    # Whether it recalls earlier purchases, and so reads a situation's `past`.
    has_history = False
    # Whether it has `category_odds`.
    has_category_odds = False
    # The promotion features that it reads.
    promotion_features: tuple[str, ...] = ()

    @property
    def pooled(self) -> np.ndarray:
        """[items] The items that the model pools with the rest of their category's long tail."""
        return np.zeros(len(self.items), bool)

    @abstractmethod
    def probabilities(self, situation: Situation) -> Probabilities:
        """The households must be known. `probabilities_of_anyone` takes any."""

    def category_odds(self, trips: Situation) -> np.ndarray:
        """[trips, categories] Roughly the odds of buying in each at usual prices. No shelf or item is read."""
        raise NotImplementedError

    def predictor(self, categories: slice) -> Predictor:
        """`probabilities` with only these adjacent categories, and their items, in the arguments and the result.

        This one offers them alone in the whole catalogue. An estimator overrides it to skip the other categories.
        """
        items = self.catalogue.items_in(categories)

        def predict(situation: Situation) -> Probabilities:
            whole = self._unfilled(situation, categories.stop - categories.start)
            for rows in spans(len(situation), len(self.items)):
                block = situation.take(rows)
                found = self.probabilities(block.facing(block.shelves.padded(items, len(self.items))))
                size = None if found.size is None else found.size[:, items]
                whole.put(rows, Probabilities(found.category[:, categories], found.item[:, items], size))
            return whole

        return predict

    def _unfilled(self, situation: Situation, categories: int) -> Probabilities:
        item = np.empty((len(situation), situation.shelves.width))
        size = np.empty_like(item) if self.has_quantities else None
        return Probabilities(np.empty((len(situation), categories)), item, size)

    def within(self, categories: slice) -> "Estimator":
        """The model as if the shop had only these adjacent categories. Its predictions for them are the same."""
        return self if categories == self.catalogue.everything else _Restricted(self, categories)

    def preload(self, household_ids: np.ndarray) -> None:  # noqa: B027
        """Cache these households' parameters, ahead of many requests about them."""

    def preload_history(self, household_ids: np.ndarray, past: PastPurchases | None) -> None:  # noqa: B027
        """Likewise for their purchase history, if the model has one."""

    def knows(self, household_ids: np.ndarray) -> np.ndarray:
        """Whether the model has parameters for each of these households."""
        return np.ones(len(household_ids), bool)

    @cached_property
    def population(self) -> np.ndarray:
        """Known households whose plain mean prediction is the population's. A model that knows everyone has none."""
        return np.array([], object)

    def _known_ids(self) -> pd.Index:
        return pd.Index(self.population)

    def warn_of_unknown(self, household_ids: np.ndarray) -> bool:
        """Warn if any of these households is unknown, and return whether one is."""
        unknown = pd.Series(np.unique(household_ids[~self.knows(household_ids)]))
        if unknown.empty:
            return False
        known, example, hint = self._known_ids(), unknown.iloc[0], "fold_in fits new households from their receipts."
        unpadded = known.str.lstrip("0")
        if (alike := unknown.str.lstrip("0").isin(unpadded)).any():
            example = unknown[alike].iloc[0]
            hint = f"It knows '{known[unpadded == example.lstrip('0')][0]}': were leading zeros lost? Read ids as text."
        log.warning(
            "The model %s does not know %s of the households, such as '%s', and gives them the population's "
            "prediction. %s",
            *(self.path, f"{len(unknown):,}", example, hint),
        )
        return True

    def probabilities_of_anyone(self, situation: Situation) -> Probabilities:
        """As `probabilities`, but an unknown household gets the population's."""
        known = self.knows(situation.household_id)
        if known.all():
            return self.probabilities(situation)
        whole = self._unfilled(situation, len(self.catalogue.categories))
        if known.any():
            whole.put(known, self.probabilities(situation.take(known)))
        whole.put(~known, self.population_probabilities(situation.take(~known)))
        return whole

    @cached_property
    def _population_cache(self) -> dict[tuple[object, ...], np.ndarray]:
        return {}

    def population_probabilities(self, situation: Situation) -> Probabilities:
        """The mean over `population`, in place of the trips' own households. It is cached by day, zone and shelf."""
        members, categories, cache = self.population, len(self.catalogue.categories), self._population_cache
        (first, context), digests = situation.contexts(), situation.shelves.digests()
        past = situation.past and weakref.ref(situation.past)
        keys = [(int(situation.day[n]), situation.zone[n], digests[situation.shelf[n]], past) for n in first]
        missing = {key: trip for trip, key in zip(first, keys, strict=True) if key not in cache}
        trips = np.array(list(missing.values()), int)
        sums = np.zeros((len(missing), categories + len(self.items) * (1 + self.has_quantities)))
        for some in spans(len(members), len(self.items)):
            ids = members[some]
            for rows in spans(len(trips), len(ids) * len(self.items)):
                found = self.probabilities(situation.take(trips[rows]).repeated_for(ids))
                parts = [found.category, found.item, *([found.units] if self.has_quantities else [])]
                sums[rows] += np.hstack(parts).reshape(-1, len(ids), sums.shape[1]).sum(1)
        means = {key: total / len(members) for key, total in zip(missing, sums, strict=True)}
        by_trip = np.stack([means[key] if key in means else cache[key] for key in keys])[context]
        if (len(cache) + len(means)) * sums.shape[1] > _CACHED_CELLS:
            cache.clear()
        cache.update(means.items())
        category, item, units = np.split(by_trip, [categories, categories + len(self.items)], axis=1)
        if not self.has_quantities:
            return Probabilities(category, item)
        return Probabilities(category, item, np.divide(units, item, out=np.ones_like(item), where=item > 0))

    def demands(self, household_id: np.ndarray) -> Callable[[int], Demand]:
        """From a category's number to its demand among these households, which the model must know."""

        def predict(situation: Situation) -> np.ndarray:
            return self.probabilities(situation).units

        return lambda number: SlicedDemand(predict, self.catalogue.items_of(number), len(self.items))

    def settled_demands(self, standpoint: Standpoint) -> Demands:
        """As `demands`, for any time soon: a household's loyalty and timing are the same on all of its trips."""
        ids, everyone = standpoint.household_id, self.demands(standpoint.household_id)
        return lambda category, rows: (everyone if rows is None else self.demands(ids[rows]))(category)

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self.path)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers are sent the path, and read the rest themselves."""
        return _reopen, (type(self), self.path, self.manifest)

    @property
    def items(self) -> pd.DataFrame:
        return self.catalogue.items

    def predict(
        self,
        trips: pd.DataFrame,
        prices: pd.DataFrame,
        availability: pd.DataFrame | None = None,
        *,
        promotions: pd.DataFrame | None = None,
        purchases: pd.DataFrame | None = None,
        top_k: int | None = None,
        items: ItemList | None = None,
        exact: bool = False,
    ) -> pd.DataFrame:
        """The probability of every item on each trip, at prices of your choice. No JVM is needed.

        `trips` has household_id and date. `prices` has item_id, price and, to mark a temporary cut, regular_price.
        `availability` has item_id and available, and `promotions` has item_id and some of the model's features.
        With a date column, a row of these holds from then until the item's next row; with a zone column, it applies
        to trips of that zone. An item without a price is not on offer.

        `purchases` has household_id, date, item_id, and optionally quantity and zone: all that the trips' households
        have bought since the model's training weeks. A trip recalls only those of earlier days.

        `items` keeps only these: ids, or a table or file with item_id. They still compete with all that have a price.
        `top_k` keeps each trip's most probable items, in descending order. Among 50,000 items or more that search
        is approximate, unless `exact`.

        An unknown household gets the population's prediction, and the result then has the column known_household.
        A model of quantities adds the expected `units`.
        """
        selection = Selection.of(self.catalogue, items, top_k, exact=exact)
        household_id, day, zone, market = read_scenario(self, trips, prices, availability, promotions, purchases)
        schema = prediction_schema(self, self.warn_of_unknown(household_id))
        selection.require_memory(len(day))
        table = pa.Table.from_batches(prediction_rows(self, selection, household_id, day, zone, market, schema), schema)
        return table.to_pandas().astype({"household_id": object, "item_id": object})

    def blocks(
        self, household_id: np.ndarray, day: np.ndarray, zone: np.ndarray, market: Market
    ) -> Iterator[tuple[slice, Probabilities]]:
        """Probabilities for many trips, one block of them at a time. An unknown household gets the population's."""
        for rows in spans(len(day), len(self.items)):
            situation = Situation.in_market(market, household_id[rows], day[rows], zone[rows])
            yield rows, self.probabilities_of_anyone(situation)


class _Restricted(Estimator):
    """A model's view of some adjacent categories."""

    def __init__(self, model: Estimator, categories: slice) -> None:
        self.path, self.manifest, self.catalogue = model.path, model.manifest, model.catalogue.within(categories)
        self._model, self._predict = model, model.predictor(categories)
        self.has_price_term, self.has_quantities = model.has_price_term, model.has_quantities
        self.has_cut_term, self.promotion_features = model.has_cut_term, model.promotion_features
        self.has_history = model.has_history

    def probabilities(self, situation: Situation) -> Probabilities:
        return self._predict(situation)

    def knows(self, household_ids: np.ndarray) -> np.ndarray:
        return self._model.knows(household_ids)

    @cached_property
    def population(self) -> np.ndarray:
        return self._model.population


def _reopen(kind: Callable[[Place], Estimator], path: Place, manifest: dict[str, Any]) -> Estimator:
    require_unchanged(path, manifest)
    return kind(path)
