"""What a coupon would do: for each household and category, the best item at each discount."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from nf_spark.decisions.intervals import CUT_MODEL_ERROR, DIP_ERROR, error_draws, safe_divide
from nf_spark.decisions.outlook.category import CategoryOutlook
from nf_spark.decisions.outlook.money import for_rivals
from nf_spark.decisions.outlook.outlook import Outlook
from nf_spark.decisions.outlook.shoppers import Shoppers, recent_shard
from nf_spark.decisions.outlook.steady import Calibration, Steady
from nf_spark.decisions.study import add_by_household
from nf_spark.estimators.demand import Demand, WeightedTrips
from nf_spark.estimators.situation import Shelves
from nf_spark.evaluation.sums import Sums

# A block of households has about this many cells.
_BLOCK_CELLS = 2**17
# A household keeps this many categories for each coupon that it may get, for the budget to choose among.
_SPARE = 4
# An offer that is hardly ever used is not worth a household's attention, even if it is free to send.
_LEAST_UNITS = 0.01


class Terms(NamedTuple):
    """A category's `calibration`, the relative `error` [items] of a cut's lift, and `CategoryOutlook.amounts[1]`."""

    calibration: Calibration
    error: np.ndarray
    dispersion: np.ndarray


def discounted(shelves: Shelves, discount: float) -> Shelves:
    cut = None if shelves.cut is None else shelves.cut - np.log1p(-discount)
    return replace(shelves, price=shelves.price * (1 - discount), cut=cut)


def terms_of(cost: np.ndarray, trips: float, view: CategoryOutlook) -> Terms:
    settings, rows = view.outlook.settings, np.arange(view.items.start, view.items.stop)
    steady = Steady.of(view, calibration := Calibration.of(view, trips), cost[view.items])
    errors = error_draws(rows, view.outlook.study.doubt[rows], CUT_MODEL_ERROR, settings.intervals.draws)
    lift = steady.move_draws(discounted(steady.regular, max(settings.coupons.discounts)), errors)[:, 3].sum(1)
    return Terms(calibration, safe_divide(lift.std(0, ddof=1), np.abs(lift.mean(0))), view.amounts[1])


@dataclass(frozen=True, eq=False)
class OfferSearch:
    """A task for `Study.map_reduce`. `cost` is by the catalogue's item."""

    outlook: Outlook
    terms: dict[int, Terms]
    cost: np.ndarray
    opt_outs: frozenset[str]

    def __call__(self, group: int, categories: list[int]) -> Sums:
        outlook, study = self.outlook, self.outlook.study
        shard = recent_shard(study.panel.read_shards(study.groups[group]), outlook.model, outlook.first, outlook.origin)
        shard = shard.take(np.flatnonzero(~shard.households.household_id.isin(self.opt_outs)))
        if not len(shard.households):
            return Sums({("offers",): []})
        shoppers = Shoppers.themselves(study, shard, outlook.origin)
        demands = outlook.model.settled_demands(shoppers.standpoint)
        found = pd.concat(
            outlook.in_threads(
                lambda one: self._of_category(CategoryOutlook(outlook, one, shoppers, demands)), categories
            )
        )
        best = found.groupby(["household_id", "category"]).sure_gain.max()
        spare = (
            best.groupby("household_id").rank("first", ascending=False)
            <= _SPARE * outlook.settings.coupons.per_household
        )
        return Sums(
            {("offers",): [found[spare.reindex(pd.MultiIndex.from_frame(found[best.index.names])).to_numpy(bool)]]}
        )

    def _of_category(self, view: CategoryOutlook) -> pd.DataFrame:
        days, tilt = self.outlook.settings.coupons.days, self.terms[view.number].calibration.tilt
        trips = replace(view.usual, weight=view.usual.weight * view.traffic[:days].sum())
        trips, demand = trips.select(np.argsort(trips.row, kind="stable")), view.demand.tilted(tilt)
        edges = [
            *np.searchsorted(trips.row, range(0, len(view.shoppers.ids), 1 + _BLOCK_CELLS // view.width)),
            len(trips),
        ]
        blocks = (trips.take(slice(*span)) for span in pairwise(edges))
        return pd.concat([part for block in blocks for part in self._of_block(view, demand, block)])

    def _of_block(self, view: CategoryOutlook, demand: Demand, trips: WeightedTrips) -> list[pd.DataFrame]:
        """A table for each discount. Only the share `redemption` of the households take any notice of a coupon."""
        wanted, (calibration, error, dispersion) = self.outlook.settings.coupons, self.terms[view.number]
        price, scale = np.nan_to_num(trips.shelves.price), calibration.scale
        margin = np.nan_to_num(price - for_rivals(self.cost[view.items], np.fmax.reduce(trips.shelves.price)))
        units, moves = demand.one_at_a_time(trips, np.stack([np.ones(price.shape), margin]) * scale)
        units, price, margin = units * scale, price[trips.shelf], margin[trips.shelf]
        usual_margin = safe_divide((units * margin).sum(1), units.sum(1))[:, None]
        _, first, household = np.unique(trips.row, True, return_inverse=True)
        tables = []
        for discount in wanted.discounts:
            items, own, rivals = moves(discounted(trips.shelves, discount))
            # A shelf price can draw a household to the whole category. A coupon that it does not use cannot.
            own, (rival_units, rival_profit) = own * scale[items], rivals * (rivals[0] < 0)
            dip = (1 - calibration.stockpiling.kept) * (own + rival_units) * usual_margin
            sold, sums = units[:, items] + own, np.zeros((len(first), 6, len(items)))
            parts = (
                sold,
                own,
                sold * price[:, items],
                own * margin[:, items] + rival_profit - dip,
                dip,
                own * price[:, items],
            )
            add_by_household(sums, household, np.stack(parts, 1) * (wanted.redemption * trips.weight)[:, None, None])
            sold, own, value, earned, dip, extra_value = sums.swapaxes(0, 1)
            gain = earned - discount * value - wanted.contact_cost
            doubt = np.hypot(error[items] * (earned - discount * extra_value), DIP_ERROR * dip)
            sure = np.where(np.isnan(self.cost[view.items][items]) | (sold < _LEAST_UNITS), -np.inf, gain - doubt)
            row = np.flatnonzero((sure > 0).any(1))
            cell = row, sure[row].argmax(1) if len(row) else row
            each, item = value[cell] / sold[cell], items[cell[1]]
            squares = sold[cell] * dispersion[item] + sold[cell] ** 2 * (1 / wanted.redemption - 1)
            columns = {
                "household_id": trips.household_id[first[row]],
                "category": view.number,
                "item": view.items.start + item,
                "price": each,
                "discount": discount,
                "units": sold[cell],
                "extra_units": own[cell],
                "spend": discount * value[cell] + wanted.contact_cost,
                "spend_variance": (discount * each) ** 2 * squares,
                "gain": gain[cell],
                "sure_gain": sure[cell],
            }
            tables.append(pd.DataFrame(columns))
        return tables
