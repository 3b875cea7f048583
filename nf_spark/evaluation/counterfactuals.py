"""The paper's counterfactual table: log-likelihoods on the pair of days, by event and by popularity."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ive

from nf_spark.evaluation.events import EVENTS, find_events
from nf_spark.evaluation.fit import LEAST_PROBABILITY, safe_log
from nf_spark.evaluation.sums import ByHousehold, Key, Sums, ratio, ratio_sums
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Trips

GROUPS = ("popular", "less_common", "all")


@dataclass(frozen=True, eq=False)
class Counterfactuals:
    """`popular` [items] marks the items whose aggregate demand is scored as Skellam; the others' is Bernoulli.

    Only the `compared` [items] are scored, but a change in any item is an event for the others.
    """

    panel: Panel
    compared: np.ndarray
    popular: np.ndarray
    min_change: float

    @property
    def _members(self) -> np.ndarray:
        """[groups, items]"""
        return np.stack([self.popular, ~self.popular, np.ones_like(self.popular)]) & self.compared

    def score_block(self, sums: Sums, trips: Trips, probability: np.ndarray) -> np.ndarray:
        """Add these trips to each week's demand, and return their own scores.

        The result is [events, groups, 2, trips]: the sum of Bernoulli log-likelihoods, and the number of terms.
        """
        scores = np.zeros((len(EVENTS), len(GROUPS), 2, len(trips)))
        side = self.panel.calendar.place_in_week(trips.day)
        on_pair = np.flatnonzero(side <= 1)
        weeks, week = np.unique(np.stack([trips.zone, trips.day - side])[:, on_pair], axis=1, return_inverse=True)
        events = find_events(self.panel, weeks[0], weeks[1], self.min_change)
        bought = np.zeros(probability.shape, bool)
        bought[trips.buyer, trips.item] = True
        for n, (zone, start) in enumerate(weeks.T.tolist()):
            rows = on_pair[week.ravel() == n]
            predicted, actual = probability[rows], bought[rows]
            counted = (events[:, None, n] & self._members).astype(float)
            scores[:, :, 0, rows] = counted @ safe_log(np.where(actual, predicted, 1 - predicted)).T
            scores[:, :, 1, rows] = counted.sum(2, keepdims=True)
            on_day = np.stack([side[rows] == 0, side[rows] == 1]).astype(float)
            sums.add(("demand", zone, start), np.stack([on_day @ predicted, on_day @ actual]))
            sums.add(("trips", zone, start), on_day.sum(1))
        return scores

    def rows(self, sums: Sums, aggregates: dict[Key, np.ndarray]) -> Iterator[dict[str, object]]:
        """The table, from the individual sums over all shards and the aggregate scores."""
        sums = sums + Sums({key: ratio_sums(scores, np.ones_like(scores)) for key, scores in aggregates.items()})
        for event in EVENTS:
            for level, groups in (("individual", GROUPS), ("aggregate", GROUPS[:2])):
                for group in groups:
                    mean, error, count = ratio(sums[level, event, group])
                    no_records = event == "out_of_stock" and not self.panel.has_stockouts
                    note = "the data has no stock-out records" if no_records else "" if count else "no such weeks"
                    place = {"event": event, "level": level, "items": group}
                    yield {
                        **place,
                        "log_likelihood": mean,
                        "standard_error": error,
                        "observations": count,
                        "note": note,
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
    """From the results of `score_block`, summed to [events, groups, 2, households]."""
    return {
        ("individual", event, group): totals[e, g] for e, event in enumerate(EVENTS) for g, group in enumerate(GROUPS)
    }


def aggregate_log_likelihood(predicted: np.ndarray, actual: np.ndarray, popular: np.ndarray) -> np.ndarray:
    """[items] A week's score, from the predicted and actual sales [2 days, items].

    Popular items: the change from the first day to the second, as Skellam. Others: whether each day had any sale,
    which has the chance 1 - exp(-predicted), summed over the two days.
    """
    scores = np.where(actual > 0, safe_log(-np.expm1(-predicted)), -predicted).sum(0)
    before, after = np.maximum(predicted[:, popular], LEAST_PROBABILITY)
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
