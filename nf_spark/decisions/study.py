"""What every decision starts from: models, a panel's trips, and their division into tasks."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.distributed.tasks import active_context
from nf_spark.errors import NFSparkError, suggest
from nf_spark.estimators.demand import Demand, WeightedTrips, WithUnknownHouseholds
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.promotion_columns import warn_of_unmatched
from nf_spark.estimators.situation import Shelves, Situation
from nf_spark.evaluation.sums import Sums
from nf_spark.loading import load_model
from nf_spark.panel.calendar import STORED_SPLITS
from nf_spark.panel.market import Catalogue, Market
from nf_spark.panel.price_record import GIVEN_PRICES, WELL_KNOWN
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard, spans
from nf_spark.settings.base import FeatureChoice
from nf_spark.storage import PathLike

# Shards are read together up to this many trips, and a group's households are handled as one.
_GROUP_TRIPS = 250_000
_TASKS_PER_SLOT = 2


def open_priced(model: PathLike, panel: Panel) -> Estimator:
    """Open a model, having checked that it has a price term and the panel's items. It may have further items."""
    opened = model if isinstance(model, Estimator) else load_model(model)
    if not opened.has_price_term:
        raise NFSparkError(
            f"The {opened.manifest['estimator']} model in {opened.path} has no price term, so it cannot tell what a "
            "price does. Use the default preset, or a logit."
        )
    ours, theirs = (set(zip(side.items.item_id, side.items.category, strict=True)) for side in (opened, panel))
    if missing := theirs - ours:
        item, category = min(missing)
        raise NFSparkError(
            f"The model {opened.path} was trained on other items than the panel {panel.path} has: "
            f"it lacks the item '{item}' in the category '{category}'."
        )
    warn_of_unmatched(opened, panel)
    return opened


def open_panel(panel: PathLike) -> Panel:
    """A `Panel` is kept, with the tables that it has already read."""
    return panel if isinstance(panel, Panel) else Panel(panel)


@dataclass(frozen=True, eq=False)
class Study:
    """A panel, seen through a model's `catalogue`, whose row numbers index everything here."""

    panel: Panel
    catalogue: Catalogue

    def __reduce__(self) -> tuple[object, ...]:
        return Study, (self.panel, self.catalogue), {"groups": self.groups}

    @cached_property
    def market(self) -> Market:
        return self.panel.market_for(self.catalogue.items.item_id)

    @cached_property
    def item_number(self) -> np.ndarray:
        """[the panel's items] Their rows in the catalogue."""
        return pd.Index(self.catalogue.items.item_id).get_indexer(self.panel.items.item_id)

    def item_column(self, name: str) -> pd.Series:
        """[items] A column of the panel's item table, or of the model's where that lacks a value."""
        values = pd.Series(None, self.catalogue.items.index, object)
        for table in (self.catalogue.items, self.panel.items.set_index(self.item_number)):
            if name in table:
                values.update(table[name].astype(object))
        return values

    @cached_property
    def price_record(self) -> pd.DataFrame:
        """[items] How well the receipts tell their prices. Without a record they were given."""
        ids = self.catalogue.items.item_id
        record = pd.DataFrame(GIVEN_PRICES, range(len(ids)))
        if self.panel.has_table("price_record"):
            stored = self.panel.table("price_record").to_pandas().set_index("item_id")
            for name, given in GIVEN_PRICES.items():
                record[name] = stored[name].reindex(ids, fill_value=given).to_numpy()
        return record.assign(uncertain_prices=record.prices_known < WELL_KNOWN)

    @cached_property
    def doubt(self) -> np.ndarray:
        """[items] The share of a price effect that the receipts leave in doubt."""
        return np.where(self.price_record.always_bought, 1, (1 - self.price_record.prices_known.to_numpy()) ** 2)

    def labels(self, items: np.ndarray) -> pd.DataFrame:
        """The columns with which a table of these items begins."""
        table, names = self.catalogue.items[["item_id", "category"]], self.item_column("name")
        return (
            (table.assign(name=names.fillna("")) if names.notna().any() else table).iloc[items].reset_index(drop=True)
        )

    def categories(self, choice: FeatureChoice, setting: str) -> list[int]:
        names = self.catalogue.categories.category.tolist()
        if choice == "all":
            return list(range(len(names)))
        if unknown := [name for name in choice if name not in names]:
            raise NFSparkError(f"{setting}: there is no category '{unknown[0]}'. {suggest(unknown[0], names)}")
        if not choice:
            raise NFSparkError(f"{setting} names no category. Leave it out to take all of them.")
        return sorted({names.index(name) for name in choice})

    def items_of(self, categories: Sequence[int]) -> np.ndarray:
        return np.flatnonzero(np.isin(self.catalogue.category_of, categories))

    def offers(
        self, items: np.ndarray, splits: Sequence[str] = STORED_SPLITS
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For blocks of these items, the trips [shelves] of each zone and day, and the prices [shelves, block].

        The price is NaN where the item is not on offer.
        """
        zone, day, trips = self.visited(splits)
        for block in spans(len(items), len(day)):
            price, available = self.market.at(zone[:, None], day[:, None], items[block])
            yield trips, np.where(available, price, np.nan)

    def visited(self, splits: Sequence[str] = STORED_SPLITS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The zone, the day and the number of trips [shelves], wherever these splits have any."""
        days, trips = self.panel.days, self.panel.days[list(splits)].sum(axis=1).to_numpy()
        return days.zone.to_numpy()[trips > 0], days.day.to_numpy()[trips > 0], trips[trips > 0]

    @cached_property
    def first_test_day(self) -> int | None:
        """In a panel that is split by time. From the day after, a household's history holds test purchases."""
        days = self.panel.days
        return int(days.day[days.test + days.unscored > 0].min()) if self.panel.split_by_time else None

    @cached_property
    def groups(self) -> list[list[int]]:
        groups: list[list[int]] = []
        room = 0
        for number, sizes in self.panel.shards.items():
            trips = sum(sizes[f"{split}_trips"] for split in STORED_SPLITS)
            if trips and trips > room:
                groups.append([])
                room = _GROUP_TRIPS
            if trips:
                groups[-1].append(number)
                room -= trips
        return groups

    def read_group(self, group_number: int) -> "HouseholdGroup":
        shard = self.panel.read_shards(self.groups[group_number])
        return HouseholdGroup(self, shard.take(np.unique(shard.trips.household)))

    def map_reduce(self, work: Callable[[int, list[int]], Sums], categories: list[int]) -> Sums:
        """The sum of `work(group_number, categories)`, over all groups and with the categories divided among tasks."""
        chunks = round_robin(categories, -(-task_count() // len(self.groups)))
        tasks = [(group_number, chunk) for group_number in range(len(self.groups)) for chunk in chunks]
        return sum_over_shards(lambda task: work(*tasks[task]), range(len(tasks)))


def task_count() -> int:
    context = active_context()
    return _TASKS_PER_SLOT * context.defaultParallelism if context else 1


def round_robin(categories: list[int], chunks: int) -> list[list[int]]:
    return [categories[first::chunks] for first in range(min(chunks, len(categories)))]


@dataclass(frozen=True, eq=False)
class HouseholdGroup:
    """The households with trips, in a group of shards that are read together."""

    study: Study
    shard: Shard

    @cached_property
    def ids(self) -> np.ndarray:
        return self.shard.households.household_id.to_numpy()

    @cached_property
    def shelves(self) -> tuple[np.ndarray, np.ndarray]:
        return self.shard.trips.shelves()

    @cached_property
    def _ids_and_zones(self) -> tuple[np.ndarray, np.ndarray]:
        """[trips] Each trip's household id and zone name."""
        return self.ids[self.shard.trips.household], self.study.market.zone_names(self.shard.trips.zone)

    @cached_property
    def usual_zones(self) -> np.ndarray:
        """[households] The name of the zone in which each made the most trips."""
        trips, zones = self.shard.trips, len(self.study.panel.zones)
        counts = np.bincount(trips.household * zones + trips.zone, minlength=len(self.ids) * zones)
        return self.study.market.zone_names(counts.reshape(-1, zones).argmax(1))

    def trips(self, category: int) -> WeightedTrips:
        """All trips, in the shard's order."""
        trips, (ids, names), ((zone, day), shelf) = self.shard.trips, self._ids_and_zones, self.shelves
        shelves = Shelves.in_market(self.study.market, zone, day, self.study.catalogue.items_of(category))
        return WeightedTrips.of(
            Situation(ids, trips.day, names, shelf, shelves, past=self.study.market.past), trips.household
        )

    def bought(self, category: int) -> sparse.csr_array:
        """[trips, items] The units that each trip bought of the category's items."""
        trips, items = self.shard.trips, self.study.catalogue.items_of(category)
        place, width = self.study.item_number[trips.item] - items.start, items.stop - items.start
        within = (place >= 0) & (place < width)
        cells = trips.buyer[within], place[within]
        return sparse.csr_array((trips.units[within].astype(float), cells), (len(trips), width))

    def demands(self, model: Estimator) -> Callable[[int], Demand]:
        """By category. A household that the model does not know has the population's demand."""
        known = model.knows(self.ids)
        model.preload_history(self.ids, self.study.market.past)
        if known.all():
            return model.demands(self.ids)
        demands, count = model.demands(np.append(self.ids[known], model.population)), int(known.sum())
        row, population_row = np.where(known, known.cumsum() - 1, -1), count + np.arange(len(model.population))
        return lambda category: WithUnknownHouseholds(demands(category), row, model.population, population_row)


def add_by_household(totals: np.ndarray, household: np.ndarray, values: np.ndarray) -> None:
    """Add `values` [trips, ...] to `totals` [households, ...]. The trips are in order of household."""
    first = np.flatnonzero(np.diff(household, prepend=-1))
    totals[household[first]] += np.add.reduceat(values, first)
