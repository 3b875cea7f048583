"""A model, a panel and the weeks after a day, and the division of work on them by category."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from nf_spark.decisions.outlook.category import CategoryOutlook
from nf_spark.decisions.outlook.sales import ItemSales
from nf_spark.decisions.outlook.seasons import Seasons, find_seasons, without_promotions
from nf_spark.decisions.outlook.shoppers import Shoppers, recent_shard
from nf_spark.decisions.study import Study, open_panel, open_priced, task_count
from nf_spark.distributed.shards import sum_over_shards
from nf_spark.distributed.tasks import in_a_task, in_threads, on_a_cluster
from nf_spark.errors import NFSparkError
from nf_spark.estimators.demand import Demands
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.situation import Shelves, Situation
from nf_spark.panel.market import Market
from nf_spark.panel.shard import Shard
from nf_spark.settings.limits import usable_cores
from nf_spark.settings.schema import Settings
from nf_spark.storage import PathLike

log = logging.getLogger(__name__)

Result = TypeVar("Result")

PAST_WEEKS = 12
LEAST_WEEKS, _MOST_AHEAD = 4, 52
# Categories are cached, for a later pass, up to this many pairs of a household and an item.
_CACHED_CELLS = 2**23
_MOST_THREADS = 8
# Levels come from everyone's sales, so a sample of households need only give the response.
_LEAST_HOUSEHOLDS, _MOST_HOUSEHOLDS, _HOUSEHOLD_CELLS = 1000, 5000, 25_000_000


@dataclass(frozen=True, eq=False)
class Outlook:
    """The `weeks` from the day `origin`, in the light of at most `looks_back` weeks before it."""

    study: Study
    model: Estimator
    settings: Settings
    origin: int
    weeks: int
    looks_back: int = PAST_WEEKS
    _cache: dict[int, CategoryOutlook] = field(default_factory=dict, init=False)

    @staticmethod
    def open(
        model: PathLike, panel: PathLike, settings: Settings, weeks: int, looks_back: int = PAST_WEEKS
    ) -> "Outlook":
        """From the day after the panel's last trip."""
        if isinstance(weeks, bool) or not isinstance(weeks, int | np.integer) or not 1 <= weeks <= _MOST_AHEAD:
            raise NFSparkError(f"weeks must be a whole number from 1 to {_MOST_AHEAD}, not {weeks!r}.")
        opened = open_panel(panel)
        estimator = open_priced(model, opened)
        study = Study(opened, estimator.catalogue)
        return Outlook(study, estimator, settings, int(study.visited()[1].max()) + 1, int(weeks), looks_back)

    def __post_init__(self) -> None:
        if self.past_weeks < LEAST_WEEKS:
            raise NFSparkError(
                f"The panel has {max(self.past_weeks, 0)} whole weeks before {np.datetime64(self.origin, 'D')}, and "
                f"it takes {LEAST_WEEKS} to tell the level of sales."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self.study, self.model, self.settings, self.origin, self.weeks, self.looks_back
        return Outlook, fields, {"seasons": self.seasons}

    @cached_property
    def panel_start(self) -> int:
        return int(self.study.visited()[1].min())

    @property
    def past_weeks(self) -> int:
        return min(self.looks_back, (self.origin - self.panel_start) // 7)

    @property
    def first(self) -> int:
        """The first day of the past weeks."""
        return self.origin - 7 * self.past_weeks

    @property
    def ages(self) -> np.ndarray:
        """[past weeks] 0 for the last."""
        return np.arange(self.past_weeks, dtype=float)[::-1]

    @property
    def week_starts(self) -> np.ndarray:
        return self.origin + 7 * np.arange(self.weeks)

    @property
    def days(self) -> np.ndarray:
        return self.origin + np.arange(7 * self.weeks)

    @cached_property
    def sales(self) -> ItemSales:
        return ItemSales.of(self.study)

    @cached_property
    def seasons(self) -> Seasons:
        (_, day, trips), first = self.study.visited(), self.panel_start
        daily = np.bincount(day - first, trips, self.origin - first)[: self.origin - first]
        country = self.settings.outlook.country or self.study.panel.manifest["settings"]["holidays"]["country"]
        purchases = without_promotions(daily, self.sales.by_day(first, self.origin))
        return find_seasons(daily, purchases, first, self.weeks, country)

    @cached_property
    def shoppers(self) -> Shoppers:
        """Shards are a random division of the households, so the first few are a sample."""
        affordable = max(_LEAST_HOUSEHOLDS, _HOUSEHOLD_CELLS // len(self.study.catalogue.items))
        parts, wanted = [], self.settings.outlook.households or min(_MOST_HOUSEHOLDS, affordable)
        for group in self.study.groups:
            parts.append(recent_shard(self.study.panel.read_shards(group), self.model, self.first, self.origin))
            if sum(len(part.households) for part in parts) >= wanted:
                break
        shard = Shard.joined(parts)
        if not len(shard.households):
            raise NFSparkError(
                f"The model {self.model.path} knows none of the households of the panel's last {self.past_weeks} "
                "weeks. Continue it on this panel with update."
            )
        return Shoppers.for_everyone(self.study, shard, self.first, self.origin, wanted)

    @cached_property
    def demands(self) -> Demands:
        return self.model.settled_demands(self.shoppers.standpoint)

    @cached_property
    def zones(self) -> np.ndarray:
        """The numbers of those with trips in the past weeks."""
        zone, day, _ = self.study.visited()
        return np.unique(zone[(day >= self.first) & (day < self.origin)])

    def regular(self, market: Market) -> Shelves:
        """[zones, the market's items] The last day's stock, at regular prices."""
        return self.shelves_on(market, self.origin - 1).regular()

    def shelves_on(self, market: Market, day: int) -> Shelves:
        """[zones, the market's items]"""
        return Situation.in_market(market, self.zones, np.full(len(self.zones), day), self.zones).shelves

    @cached_property
    def prices(self) -> np.ndarray:
        """[items] Today's regular prices, weighted by the trips of the zones that offer each. NaN if none does."""
        zone, day, trips = self.study.visited()
        weight = np.bincount(zone, trips * (day >= self.first) * (day < self.origin))[self.zones]
        catalogue, means = self.study.catalogue, []
        for run in catalogue.runs(max(1, 2**21 // len(self.zones))):
            shelves = self.regular(self.study.market.within(catalogue.items_in(run)))
            total = pd.Series(weight @ shelves.available).replace(0, np.nan)
            means.append(weight @ np.where(shelves.available, shelves.price, 0) / total.to_numpy())
        return np.concatenate(means).round(6)

    def category(self, number: int) -> CategoryOutlook:
        if (found := self._cache.get(number)) is None:
            found = CategoryOutlook(self, number, self.shoppers, self.demands)
            cached = sum(one.width for one in list(self._cache.values()))
            if (cached + found.width) * len(self.shoppers.ids) <= _CACHED_CELLS:
                self._cache[number] = found
        return found

    def in_threads(self, work: Callable[[int], Result], categories: Sequence[int]) -> list[Result]:
        """A Spark task keeps to its one core."""
        return in_threads(work, categories, 1 if in_a_task() else min(usable_cores(), _MOST_THREADS))

    def each(self, work: Callable[[CategoryOutlook], Result], categories: Sequence[int]) -> list[Result]:
        """`work` on each category: in Spark tasks on a cluster, and otherwise in threads, which share the panel."""

        def one(number: int) -> Result:
            return work(self.category(number))

        if not on_a_cluster():
            # What the threads share is made first, and so only once.
            _ = self.demands, self.seasons, self.sales
            return self.in_threads(one, categories)
        ends = self.study.catalogue.widths[list(categories)].cumsum()
        task = (task_count() * (ends - 1)) // ends[-1]
        chunks = [np.array(categories)[task == number].tolist() for number in np.unique(task)]
        found = dict(sum_over_shards(lambda n: [(number, one(number)) for number in chunks[n]], range(len(chunks))))
        return [found[number] for number in categories]
