"""A panel's training trips, from which each category's choice occasions are built."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from nf_spark.baselines.hpf.fitted import LeaveOneOut, PoissonFactorization, Rates
from nf_spark.baselines.logit.alternatives import Alternatives
from nf_spark.baselines.logit.occasions import NOTHING, Occasions
from nf_spark.estimators.design import Design
from nf_spark.estimators.features import encode
from nf_spark.panel.calendar import TRAIN, weekday
from nf_spark.panel.market import Market
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard, spans

# A floor on the standard deviation of a category's log purchase rate between weeks.
_MIN_WEEK_STD = 0.02


def time_controls(design: Design, day: np.ndarray) -> np.ndarray:
    """[days, 7 + weeks] Indicators of the weekday, and of the week unless it had no training trips."""
    weeks = np.arange(len(design.reference.weeks))
    return np.hstack([weekday(day)[:, None] == np.arange(7), design.week_of(day)[:, None] == weeks]).astype(float)


@dataclass(frozen=True, eq=False)
class CategoryData:
    """One category's training data. The covariates are the centred prices, and then any HPF control less its centre.

    `shelf` [occasions] locates each occasion in the shelves of `ChoiceData`. `hpf_centres` [alternatives] is the
    control's mean, and `usual` [covariates, alternatives, households] the covariates at mean prices on a new trip.
    """

    alternatives: Alternatives
    occasions: Occasions
    shelf: np.ndarray
    hpf_centres: np.ndarray
    usual: np.ndarray

    @property
    def week_std(self) -> float:
        """The week effects' standard deviation, from the weekly purchases' variance in excess of Poisson noise."""
        occasions = self.occasions
        expected = self.alternatives.rates @ occasions.on_offer
        expected *= len(occasions.buyers) / expected.sum()
        by_date = (
            np.bincount(occasions.date, one, len(occasions.controls)) for one in (occasions.chosen >= 0, expected)
        )
        actual, expected = (values @ occasions.controls[:, 7:] for values in by_date)
        excess = ((actual - expected) ** 2 - expected).sum() / max((expected**2).sum(), 1)
        return max(excess, _MIN_WEEK_STD**2) ** 0.5


class ChoiceData:
    """Some households' training trips. With HPF controls, `hpf` holds the rates and these households' rows."""

    def __init__(self, everyone: Shard, market: Market, design: Design, hpf: tuple[Rates, pa.Table] | None) -> None:
        self.market, self.trips = market, everyone.trips.in_split(TRAIN)
        encoded = encode(everyone.households, design.encodings["logit.household_features"])
        self.features = np.hstack([np.ones((len(encoded), 1)), encoded])
        (self.zone, self.day), self._shelf = self.trips.shelves()
        days, self._date = np.unique(self.trips.day, return_inverse=True)
        self._controls, self._left_out = time_controls(design, days), None
        if hpf is not None:
            rates, rows = hpf
            self._left_out, self._tastes = LeaveOneOut(rates, rows, self.trips, self.market), rates.tastes(rows)

    def category(self, alternatives: Alternatives, fitted_centres: np.ndarray | None = None) -> CategoryData:
        """`fitted_centres` are for folded-in households, whose purchases did not enter HPF's item factors."""
        trips, items = self.trips, np.arange(alternatives.items.start, alternatives.items.stop)
        by_shelf = np.empty((2, len(alternatives), len(self.day)))
        for rows in spans(len(self.day), len(items)):
            price, available = self.market.at(self.zone[rows, None], self.day[rows, None], items)
            by_shelf[:, :, rows] = alternatives.offers(alternatives.centred_prices(price), available)
        purchases = np.flatnonzero((trips.item >= items[0]) & (trips.item <= items[-1]))
        buyer, item = trips.buyer[purchases], trips.item[purchases]
        chosen = np.full(len(trips), NOTHING)
        chosen[buyer] = alternatives.alternative[item - items[0]]

        kept = np.flatnonzero(by_shelf[1].any(0)[self._shelf])
        centred, on_offer = by_shelf.take(self._shelf[kept], axis=2)
        covariates, usual = [centred], [np.zeros((len(alternatives), len(self.features)))]
        centres = np.zeros(len(alternatives))
        if self._left_out is not None:
            attributes = alternatives.members @ self._left_out.rates.attributes[alternatives.items]
            rate = attributes @ self._left_out.tastes.T
            if fitted_centres is None:
                rate[chosen[buyer], buyer] -= self._left_out.own_part(buyer, item)
            control = np.log(rate)
            centres = control.mean(1) if fitted_centres is None else fitted_centres
            covariates.append(control.take(kept, axis=1) - centres[:, None])
            usual.append(np.log(attributes @ self._tastes.T) - centres[:, None])
        when = trips.household[kept], self.features, self._date[kept], self._controls
        occasions = Occasions(*when, np.stack(covariates), on_offer, chosen[kept])
        return CategoryData(alternatives, occasions, self._shelf[kept], centres, np.stack(usual))


class PanelChoiceData(ChoiceData):
    """A whole panel. Households are in the order of its shards."""

    def __init__(self, panel: Panel, design: Design, hpf: PoissonFactorization | None = None) -> None:
        everyone = panel.read_shards(list(panel.shards))
        ids = everyone.households.household_id.to_numpy()
        super().__init__(everyone, panel.market, design, None if hpf is None else (hpf.rates, hpf.households.take(ids)))
