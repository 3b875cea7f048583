"""What purchases are measured against: the usual shares and rates, and the lift that a price or a promotion gives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from nf_spark.panel.market import Market
from nf_spark.panel.past import Sales

# The pilot regression's sample: purchases, and for each the other days on which it might have been made.
_PILOT_PURCHASES, _PILOT_CONTROLS, _PILOT_STEPS = 60_000, 7, 12
_MAX_LOG_LIFT = 2.0
# About this share of a small item's lift is new to its category. The rest comes from its rivals.
_INCREMENTAL = 0.4
# The rows of what `HistoryBasis.weigh` gives.
ITEM_WEIGHT, CATEGORY_WEIGHT, PRICE_GAP = range(3)


@dataclass(frozen=True, eq=False)
class HistoryBasis:
    """Fixed by the training weeks, which end on `last_day`. It numbers items and zones as the fit did.

    `item_ids`, `category`, the reference `log_price` and the `share` of its category while on offer are [items].
    `categories` has names, and `rate` their purchases per trip. `lift` has the coefficients of the gap to the reference
    log price, of a cut's depth, and of each of the `promotions`.
    """

    item_ids: np.ndarray
    category: np.ndarray
    log_price: np.ndarray
    share: np.ndarray
    categories: np.ndarray
    rate: np.ndarray
    zones: list[str]
    promotions: list[str]
    lift: np.ndarray
    last_day: int

    @cached_property
    def item_index(self) -> pd.Index:
        return pd.Index(self.item_ids)

    @cached_property
    def zone_index(self) -> pd.Index:
        return pd.Index(self.zones, object)

    def regressors(self, market: Market, cells: tuple[np.ndarray, ...], item: np.ndarray) -> np.ndarray:
        """[..., lifts] At the market's zones, days and items `cells`, which are our `item`. NaN if not on offer."""
        (price, available), (cut, promotions) = market.at(*cells), market.offer_at(*cells)
        gap = np.where(available, self.log_price[item] - np.log(price), np.nan)
        given = [cut, *map(promotions.get, self.promotions)]
        return np.stack([gap, *(np.zeros_like(gap) if one is None else one for one in given)], -1)

    def weigh(self, market: Market, cells: tuple[np.ndarray, ...], item: np.ndarray) -> np.ndarray:
        """[purchases, 3] What each counts for its item and for its category, and the gap to its reference log price.

        One that a deal may have caused counts for less, so recent sales do not carry recent prices. If they did, they
        would take over part of the price effect.
        """
        regressors = np.nan_to_num(self.regressors(market, cells, item))
        lift = (regressors @ self.lift).clip(-_MAX_LOG_LIFT, _MAX_LOG_LIFT)
        incremental = _INCREMENTAL + (1 - _INCREMENTAL) * self.share[item].clip(max=1)
        return np.stack([np.exp(-lift), np.exp(-incremental * lift), regressors[:, 0]], 1).astype(np.float32)

    def fitted(self, market: Market, sales: Sales, offered: np.ndarray) -> "HistoryBasis":
        """With `lift`, `share` and `rate` from the training weeks. `offered` [items] is each one's share of time."""
        early, trips = sales.day <= self.last_day, sales.trips[:, sales.trips[1] <= self.last_day]
        sold = Sales(sales.item[early], sales.zone[early], sales.day[early], sales.purchases[early], trips)
        basis = replace(self, lift=self._pilot_lift(market, sold))
        weights = basis.weigh(market, (sold.zone, sold.day, sold.item), sold.item).T * sold.purchases
        base = np.bincount(sold.item, weights[ITEM_WEIGHT], len(offered)) + 0.5
        share = base / offered.clip(min=0.05) / np.bincount(self.category, base)[self.category]
        bought = np.bincount(self.category[sold.item], weights[CATEGORY_WEIGHT], len(self.categories)) + 0.5
        return replace(basis, share=share, rate=bought / trips[2].sum())

    def _pilot_lift(self, market: Market, sales: Sales) -> np.ndarray:
        """A pooled Poisson regression with item effects, as a conditional logit on a case-control sample."""
        random, (zone, day, trips) = np.random.default_rng(0), sales.trips
        case = random.choice(len(sales.item), _PILOT_PURCHASES, p=sales.purchases / sales.purchases.sum())
        control = random.choice(len(trips), (len(case), _PILOT_CONTROLS), p=trips / trips.sum())
        item = sales.item[case, None]
        cells = np.hstack([sales.zone[case, None], zone[control]]), np.hstack([sales.day[case, None], day[control]])
        x = self.regressors(market, (*cells, item), item)
        x = x[~np.isnan(x[:, 0, 0])]
        on_offer, x = ~np.isnan(x[..., 0]), np.nan_to_num(x - x[:, :1])
        scale = np.abs(x).max((0, 1), initial=1e-9)
        x, lift = x / scale, np.zeros(len(scale))
        for _ in range(_PILOT_STEPS):
            chance = np.exp(x @ lift) * on_offer
            chance /= chance.sum(1, keepdims=True)
            mean, flat = np.einsum("nk,nkd->nd", chance, x), x.reshape(-1, len(lift))
            information = (flat * chance.reshape(-1, 1)).T @ flat - mean.T @ mean + np.eye(len(lift))
            lift -= np.linalg.solve(information, mean.sum(0) + lift).clip(-2, 2)
        return lift / scale
