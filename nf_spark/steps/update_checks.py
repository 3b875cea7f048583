"""An update's two checks of the models. Both take a sample of trips, so their cost does not grow with the panel."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nf_spark.decisions.study import Study
from nf_spark.distributed.tasks import in_threads
from nf_spark.estimators.demand import WeightedTrips
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.situation import Shelves, Situation
from nf_spark.evaluation.fit import fit_by_trip
from nf_spark.panel.past import GivenPurchases
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Trips, spans
from nf_spark.settings.limits import usable_cores

# Trips times items that are scored, and the most and fewest trips.
_SCORED_CELLS, _MOST_TRIPS, _FEWEST_TRIPS = 2.5e7, 4000, 100
# Elasticities are those of so many best sellers, on so many trips of the last weeks.
_BEST_SELLERS, _PRICED_TRIPS, _PRICED_WEEKS = 50, 400, 4
_AISLE_ITEMS, _MOST_THREADS = 2048, 4


class RecentTrips:
    """The trips up to `last_day`, of one group of the panel's shards, by households that the `old` model knows."""

    def __init__(self, panel: Panel, old: Estimator, last_day: int) -> None:
        self._panel, self.last_day, shard = panel, last_day, Study(panel, panel.catalogue).read_group(0).shard
        self._ids, past = shard.households.household_id.to_numpy(), panel.market.past
        self._past = past and GivenPurchases(shard, past.market, past.item_ids, past.zones, past.last_day, past)
        self._everyones = shard.trips.take(shard.trips.day <= last_day)
        self._known = old.knows(self._ids)

    def after(self, day: int) -> Trips:
        """Those of all households."""
        return self._everyones.take(self._everyones.day > day)

    def known(self, trips: Trips) -> np.ndarray:
        """[trips] Whether the old model knows the household."""
        return self._known[trips.household]

    def sample(self, day: int, size: int) -> Trips:
        trips = self.after(day)
        rows = np.flatnonzero(self.known(trips))
        return trips.take(np.sort(np.random.default_rng(0).permutation(rows)[:size]))

    def numbers_in_panel(self, model: Estimator) -> np.ndarray:
        """[the model's items] -1 for one that the panel lacks."""
        return pd.Index(self._panel.items.item_id).get_indexer(model.items.item_id)

    def ids_of(self, trips: Trips) -> np.ndarray:
        return self._ids[trips.household]

    def situation(self, trips: Trips, item: np.ndarray) -> Situation:
        """With the panel's items `item` on the shelves. -1 stands for one that is not on offer."""
        market, ((zone, day), shelf) = self._panel.market, trips.shelves()
        cells = zone[:, None], day[:, None], item.clip(min=0)
        price, available = market.at(*cells)
        shelves = Shelves(price, available & (item >= 0), *market.offer_at(*cells))
        return Situation(self.ids_of(trips), trips.day, market.zone_names(trips.zone), shelf, shelves, past=self._past)

    def bought(self, trips: Trips, item: np.ndarray) -> Trips:
        """The trips with only their purchases of the panel's items `item`, numbered by their places in that."""
        place = np.full(len(self._panel.items), -1)
        place[item[item >= 0]] = np.flatnonzero(item >= 0)
        kept = place[trips.item] >= 0
        sizes = np.bincount(trips.buyer[kept], minlength=len(trips))
        return replace(trips, basket_size=sizes, item=place[trips.item[kept]], quantity=trips.units[kept])


def score_new_weeks(old: Estimator, recent: RecentTrips, after: int) -> pd.DataFrame:
    """The old model's predictions, one trip ahead and for its own items: a row for each sampled trip after that day."""
    trips = recent.sample(after, int(np.clip(_SCORED_CELLS // len(old.items), _FEWEST_TRIPS, _MOST_TRIPS)))
    numbers, aisles = recent.numbers_in_panel(old), old.catalogue.runs(_AISLE_ITEMS) if len(trips) else []
    if len(trips):
        old.preload(recent.ids_of(trips))

    def score(categories: slice) -> np.ndarray:
        sums = np.zeros((4, len(trips)))
        part, item = old.within(categories), numbers[old.catalogue.items_in(categories)]
        for rows in spans(len(trips), len(item)):
            own = recent.bought(trips.take(rows), item)
            found = part.probabilities(recent.situation(own, item))
            # A model without quantities predicts whether a trip buys in a category.
            first = np.unique(own.buyer * len(item) + part.catalogue.category_of[own.item], return_index=True)[1]
            counted = slice(None) if old.has_quantities else first
            sold = np.bincount(own.buyer[counted], own.units[counted] if old.has_quantities else None, len(own))
            sums[:, rows] += [own.basket_size, fit_by_trip(own, found, part.catalogue)[0], sold, found.units.sum(1)]
        return sums

    sums = sum(in_threads(score, aisles, min(usable_cores(), _MOST_THREADS)), np.zeros((4, len(trips))))
    columns = dict(zip(["purchases", "log_likelihood", "sold", "predicted"], sums, strict=True))
    return pd.DataFrame({"household": trips.household, "day": trips.day, **columns})


def compare_elasticities(old: Estimator, new: Estimator, recent: RecentTrips) -> pd.DataFrame:
    """The recent best sellers' own-price elasticities, `before` and `after`, on the same trips and shelves."""
    since = recent.last_day - 7 * _PRICED_WEEKS
    labels = new.items[[name for name in ("item_id", "category", "name") if name in new.items]]
    table = labels.assign(purchases=np.bincount(recent.after(since).item, minlength=len(labels)))
    table = table.merge(old.items[["item_id", "category"]], how="inner").nlargest(_BEST_SELLERS, "purchases")
    trips = recent.sample(since, _PRICED_TRIPS)
    for name, model in {"before": old, "after": new}.items():
        found = _elasticities(model, recent, trips, table.category.unique()) if len(trips) and len(table) else {}
        table[name] = table.item_id.map(found).astype(float)
    return table.drop(columns="purchases").dropna(subset=["before", "after"]).eval("change = after - before")


def _elasticities(model: Estimator, recent: RecentTrips, trips: Trips, categories: np.ndarray) -> dict[str, float]:
    """By item, of those in these categories that are on offer on any trip and are not pooled."""
    ids, row = np.unique(recent.ids_of(trips), return_inverse=True)
    demands, numbers = model.demands(ids), recent.numbers_in_panel(model)
    found: dict[str, float] = {}
    for category in pd.Index(model.catalogue.categories.category).get_indexer(categories):
        items, demand = model.catalogue.items_of(category), demands(category)
        faced = WeightedTrips.of(recent.situation(trips, numbers[items]), row)
        responses = [demand.response(faced.take(span)) for span in faced.spans()]
        units, slope = np.sum([(one.units.sum(0), one.own.sum(0)) for one in responses], 0)
        kept = (units > 0) & ~model.pooled[items]
        found |= dict(zip(model.items.item_id[items][kept], slope[kept] / units[kept], strict=True))
    return found
