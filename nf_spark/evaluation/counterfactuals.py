"""The paper's counterfactual table: log-likelihoods on the pair of days, by event and by popularity."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ive

from nf_spark.evaluation.events import EVENTS, find_events
from nf_spark.evaluation.fit import MIN_PROBABILITY, bernoulli_scores, line_shares, safe_log
from nf_spark.evaluation.sums import ByHousehold, Key, Sums, ratio, ratio_sums
from nf_spark.panel.aisle import Aisle
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Trips

GROUPS = ("popular", "less_common", "all")


@dataclass(frozen=True, eq=False)
class PairDays:
    """The `trips` of a block that fall on the pair of days, and their `rows` in it.

    `side` and `week` are [trips]: the day of the pair, and a column of `weeks` [zone and first day, weeks]. `events`
    is [events, weeks, items], `members` [items, groups] is 1 or 0, and `shares` [purchases] is from `line_shares`.
    """

    rows: np.ndarray
    trips: Trips
    side: np.ndarray
    week: np.ndarray
    weeks: np.ndarray
    events: np.ndarray
    members: np.ndarray
    shares: np.ndarray

    @cached_property
    def _terms(self) -> np.ndarray:
        return np.stack([within @ self.members for within in self.events])[:, self.week].transpose(0, 2, 1)

    def scores(self, probability: np.ndarray) -> np.ndarray:
        """[events, groups, 2, the block's trips] The sum of Bernoulli log-likelihoods, and the number of terms."""
        scores = np.zeros((len(EVENTS), len(GROUPS), 2, len(probability)))
        logs = bernoulli_scores(probability[self.rows], self.trips, self.shares)
        scores[:, :, 0, self.rows] = [((logs * within[self.week]) @ self.members).T for within in self.events]
        scores[:, :, 1, self.rows] = self._terms
        return scores

    def add_demand(self, sums: Sums, probability: np.ndarray) -> None:
        """Add these trips to each week's predicted and actual sales."""
        bought = np.zeros((len(self.rows), probability.shape[1]))
        np.add.at(bought, (self.trips.buyer, self.trips.item), self.shares)
        for n, (zone, start) in enumerate(self.weeks.T.tolist()):
            own = self.week == n
            on_day = np.stack([self.side[own] == 0, self.side[own] == 1]).astype(float)
            sums.add(("demand", zone, start), np.stack([on_day @ probability[self.rows[own]], on_day @ bought[own]]))
            sums.add(("trips", zone, start), on_day.sum(1))


@dataclass(frozen=True, eq=False)
class Counterfactuals:
    """`popular` [items] marks the items whose aggregate demand is scored as Skellam; the others' is Bernoulli.

    Only the `compared` [items] are scored, but a change in any item is an event for the others.
    """

    panel: Panel
    compared: np.ndarray
    popular: np.ndarray
    min_change: float
    sampled: bool
    aggregated: bool

    @cached_property
    def _members(self) -> np.ndarray:
        """[groups, items]"""
        return np.stack([self.popular, ~self.popular, np.ones_like(self.popular)]) & self.compared

    def pair_days(self, aisle: Aisle, trips: Trips) -> PairDays:
        side = self.panel.calendar.place_in_week(trips.day)
        rows = np.flatnonzero(side <= 1)
        on_pair = trips.take(rows)
        weeks, week = replace(on_pair, day=on_pair.day - side[rows]).shelves()
        events = find_events(aisle, weeks[0], weeks[1], self.min_change)
        members, shares = self._members[:, aisle.items].T.astype(float), line_shares(on_pair, aisle.catalogue)
        return PairDays(rows, on_pair, side[rows], week, weeks, events, members, shares)

    def _note(self, event: str, level: str, count: int) -> str:
        if event == "out_of_stock" and not self.panel.has_stockouts:
            return "the data has no stock-out records"
        if self.sampled and not count:
            return "a sample does not give a day's sales" if level == "aggregate" else "no such weeks in the sample"
        if level == "aggregate" and not self.aggregated:
            return "too many items, zones and weeks; evaluate.sample=1 scores them"
        return "" if count else "no such weeks"

    def rows(self, sums: Sums, aggregates: dict[Key, np.ndarray]) -> Iterator[dict[str, object]]:
        """The table, from the individual sums over all shards and the aggregate scores."""
        sums = sums + Sums({key: ratio_sums(scores, np.ones_like(scores)) for key, scores in aggregates.items()})
        for event in EVENTS:
            for level, groups in (("individual", GROUPS), ("aggregate", GROUPS[:2])):
                for group in groups:
                    mean, error, count = ratio(sums[level, event, group])
                    place = {"event": event, "level": level, "items": group}
                    yield {
                        **place,
                        "log_likelihood": mean,
                        "standard_error": error,
                        "observations": count,
                        "note": self._note(event, level, count),
                    }

    def aggregate_scores(self, sums: Sums) -> dict[Key, np.ndarray]:
        """The score of each item-week, by event and group, in the zones and weeks with trips on both days."""
        found = {("aggregate", event, group): [np.zeros(0)] for event in EVENTS for group in GROUPS[:2]}
        for zone, start in sorted(key[1:] for key in sums if key[0] == "trips" and sums[key].all()):
            predicted, actual = sums["demand", zone, start]
            scores = aggregate_log_likelihood(predicted, actual, self.popular)
            events = find_events(self.panel, np.array([zone]), np.array([start]), self.min_change)[:, 0]
            for event, within in zip(EVENTS, events, strict=True):
                for group, members in zip(GROUPS[:2], self._members, strict=False):
                    found["aggregate", event, group].append(scores[within & members])
        return {key: np.concatenate(parts) for key, parts in found.items()}


def individual_scores(totals: np.ndarray) -> ByHousehold:
    """From the results of `PairDays.scores`, summed to [events, groups, 2, households]."""
    return {
        ("individual", event, group): totals[e, g] for e, event in enumerate(EVENTS) for g, group in enumerate(GROUPS)
    }


def aggregate_log_likelihood(predicted: np.ndarray, actual: np.ndarray, popular: np.ndarray) -> np.ndarray:
    """[items] A week's score, from the predicted and actual sales [2 days, items].

    Popular items: the change from the first day to the second, as Skellam. Others: whether each day had any sale,
    which has probability 1 - exp(-predicted), summed over the two days. Sales are sums of `line_shares`, and both
    scores interpolate between whole numbers.
    """
    any_sale = np.minimum(actual, 1)
    scores = (any_sale * safe_log(-np.expm1(-predicted)) - (1 - any_sale) * predicted).sum(0)
    before, after = np.maximum(predicted[:, popular], MIN_PROBABILITY)
    scores[popular] = skellam_log_probability(actual[1, popular] - actual[0, popular], before, after)
    return scores


def skellam_log_probability(change: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """log P(Poisson(after) - Poisson(before) = change). SciPy's underflows for the large misses that matter most."""
    order, x = np.abs(change), 2 * np.sqrt(before * after)
    scaled, radius = ive(order, x), np.hypot(order, x)
    # The leading term of Debye's expansion, which is accurate wherever the Bessel function underflows.
    expansion = radius + order * np.log(x / (order + radius)) - np.log(2 * np.pi * radius) / 2
    log_bessel = np.where(scaled > 1e-290, np.log(np.maximum(scaled, 1e-290)) + x, expansion)
    return log_bessel - before - after + change / 2 * np.log(after / before)
