"""A panel's training trips, from which each category's choice occasions are built."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from nf_spark.baselines.baskets import picked_purchases
from nf_spark.baselines.hpf.fitted import LeaveOneOut, PoissonFactorization, Rates
from nf_spark.baselines.logit.alternatives import Alternatives
from nf_spark.baselines.logit.occasions import NOTHING, Occasions
from nf_spark.baselines.logit.promotions import promotions_of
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
    """One category's training data. The covariates are the centred prices, any HPF control less its centre, and
    the promotion features, whose largest absolute values are `promotion_scale` [features].

    `shelf` [occasions] locates each occasion in the shelves of `ChoiceData`. `hpf_centres` [alternatives] is the
    control's mean, and `usual` [covariates, alternatives, households] the covariates at mean prices on a new trip,
    without promotions.
    """

    alternatives: Alternatives
    occasions: Occasions
    shelf: np.ndarray
    hpf_centres: np.ndarray
    usual: np.ndarray
    promotion_scale: np.ndarray

    @property
    def promotions(self) -> np.ndarray:
        """[features, alternatives, occasions]"""
        return self.occasions.covariates[len(self.occasions.covariates) - len(self.promotion_scale) :]

    @cached_property
    def promotion_variation(self) -> np.ndarray:
        """[features, 2] Each scaled feature's sum of squares about the alternatives' means: over all that was on offer,
        and over what was bought. For a rare flag, those count the promoted offers and purchases.
        """
        occasions, sums = self.occasions, np.zeros((len(self.promotion_scale), 2))
        offered, bought = occasions.on_offer > 0, (occasions.chosen[occasions.buyers], occasions.buyers)
        for row, values, scale in zip(sums, self.promotions, self.promotion_scale, strict=True):
            mean = values.sum(1, keepdims=True) / offered.sum(1, keepdims=True).clip(min=1)
            squares = ((values - mean) * offered / scale) ** 2
            row[:] = squares.sum(), squares[bought].sum()
        return sums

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
        self._promotions, ids = promotions_of(design), everyone.households.household_id.to_numpy()
        self._picked = picked_purchases(self.trips, ids, design.catalogue.category_of)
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
        by_shelf, promotion_scale = self._on_shelves(alternatives, items)
        purchases = np.flatnonzero((trips.item >= items[0]) & (trips.item <= items[-1]))
        buyer, picked = trips.buyer[purchases], self._picked[purchases]
        bought = alternatives.alternative[trips.item[purchases] - items[0]]
        chosen = np.full(len(trips), NOTHING)
        chosen[buyer[picked]] = bought[picked]

        kept = np.flatnonzero(by_shelf[1].any(0)[self._shelf])
        centred, on_offer, *promotions = (values.take(self._shelf[kept], axis=1) for values in by_shelf)
        covariates, usual = [centred], [np.zeros((len(alternatives), len(self.features)))]
        centres = np.zeros(len(alternatives))
        if self._left_out is not None:
            attributes = alternatives.members @ self._left_out.rates.attributes[alternatives.items]
            rate = attributes @ self._left_out.tastes.T
            if fitted_centres is None:
                np.subtract.at(rate, (bought, buyer), self._left_out.own_part(purchases))
            control = np.log(rate)
            centres = control.mean(1) if fitted_centres is None else fitted_centres
            covariates.append(control.take(kept, axis=1) - centres[:, None])
            usual.append(np.log(attributes @ self._tastes.T) - centres[:, None])
        when = trips.household[kept], self.features, self._date[kept], self._controls
        occasions = Occasions(*when, np.stack(covariates + promotions), on_offer, chosen[kept])
        usual += usual[:1] * len(promotions)
        return CategoryData(alternatives, occasions, self._shelf[kept], centres, np.stack(usual), promotion_scale)

    def _on_shelves(self, alternatives: Alternatives, items: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """[2 + features, alternatives, shelves] Centred prices, shares on offer and promotions; and the scales."""
        names = self._promotions
        by_shelf, scale = np.zeros((2 + len(names), len(alternatives), len(self.day))), np.zeros(len(names))
        for rows in spans(len(self.day), len(items) * (1 + len(names))):
            cells = self.zone[rows, None], self.day[rows, None], items
            price, available = self.market.at(*cells)
            by_shelf[:2, :, rows] = alternatives.offers(alternatives.centred_prices(price), available)
            found = self.market.offer_at(*cells)[1] if names else {}
            for n, name in enumerate(names):
                if name in found and found[name].any():
                    by_shelf[2 + n, :, rows] = alternatives.means(found[name], available, by_shelf[1, :, rows])
                    scale[n] = max(scale[n], np.abs(found[name]).max())
        return by_shelf, np.where(scale > 0, scale, 1)


class PanelChoiceData(ChoiceData):
    """A whole panel. Households are in the order of its shards."""

    def __init__(self, panel: Panel, design: Design, hpf: PoissonFactorization | None = None) -> None:
        everyone = panel.read_shards(list(panel.shards))
        ids = everyone.households.household_id.to_numpy()
        super().__init__(everyone, panel.market, design, None if hpf is None else (hpf.rates, hpf.households.take(ids)))
