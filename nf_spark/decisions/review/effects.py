"""What each of a category's past promotions did to sales."""

from dataclasses import replace

import numpy as np
import pandas as pd

from nf_spark.decisions.intervals import safe_divide
from nf_spark.decisions.outlook.category import CategoryOutlook, log_lift, thinned, units_of
from nf_spark.decisions.outlook.money import Costs, for_rivals
from nf_spark.decisions.review.events import Runs
from nf_spark.estimators.situation import Shelves
from nf_spark.panel.promotions import UNRECORDED_CUT

# The relative standard deviation of an item's demand in a week, which no model foresees.
_SHOCK = 0.15
# An event's own week and the next say little of its baseline, so they are left out of its level.
_OWN_WEEKS = 2
_NAMED_ZONES = 5


def causes_of(features: list[str]) -> list[str]:
    return ["price", *(name for name in features if name != UNRECORDED_CUT)]


def effects_of(costs: Costs, view: CategoryOutlook) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each event that is large enough, and the units [2] that were sold in these and in all events."""
    outlook, runs, sales = view.outlook, Runs.of(view), view.outlook.sales.within(view.items)
    if runs.table.empty:
        return pd.DataFrame(), np.zeros(2)
    # An item that has since gone must have a usual demand too.
    everything = replace(view.usual.shelves, available=~np.isnan(view.usual.shelves.price))
    reference = units_of(view.demand, view.usual.facing(everything))
    exposure = _exposure(view, runs, reference)
    event = 1 + runs.event_at(*(sales[name].to_numpy() for name in ("zone", "item", "day")))
    sold = {name: np.bincount(event, sales[name], 1 + len(exposure))[1:] for name in ("units", "revenue")}
    events = runs.events.assign(**sold, exposure=exposure)
    week = ((events.start - outlook.first) // 7).to_numpy()
    level, variance = _levels(view)[:, week, events["item"]]
    events = events.assign(usual=exposure * level, level_variance=variance, week=week)
    # To choose by sales would favour the events that did well.
    large = (events.usual >= outlook.settings.review.min_units).to_numpy() & (exposure > 0)
    covered = np.array([events.units[large].sum(), events.units.sum()])
    if not large.any():
        return pd.DataFrame(), covered
    runs, events = runs.only(large), events[large].reset_index(drop=True)
    days, middle = np.unique((events.start + events.end - 1) // 2, return_inverse=True)
    events["cost"] = costs.on_days(view.ids, days)[middle, events["item"]]
    cost = costs.on_days(view.ids, outlook.first + 7 * np.arange(outlook.past_weeks))
    return _rows(view, runs, events, _replayed(view, runs, reference, cost), cost), covered


def _exposure(view: CategoryOutlook, runs: Runs, reference: np.ndarray) -> np.ndarray:
    """[events] The model's units at usual shelves, on the trips that were made."""
    outlook, visits, usual = view.outlook, view.shoppers.visits, view.usual
    zone, day = np.searchsorted(outlook.zones, visits.zone), visits.day.to_numpy()
    trips = np.zeros((len(outlook.zones), 1 + outlook.origin - outlook.first))
    np.add.at(trips, (zone, 1 + day - outlook.first), visits.weight.to_numpy() * view.season(day))
    made, rate = np.bincount(view.shoppers.pair, visits.weight), np.zeros((len(trips), view.width))
    np.add.at(rate, usual.shelf, reference * (made / np.bincount(usual.shelf, made)[usual.shelf])[:, None])
    table, so_far = runs.table, trips.cumsum(1)
    zone = np.searchsorted(outlook.zones, table.zone)
    during = so_far[zone, table.end - outlook.first] - so_far[zone, table.start - outlook.first]
    return np.bincount(table.event, during * rate[zone, table["item"]])


def _levels(view: CategoryOutlook) -> np.ndarray:
    """[2, weeks, items] The level of an event that starts in each week, after stockpiling, and its variance."""
    weeks = np.arange(view.outlook.past_weeks)
    ages = (
        np.where((weeks >= week) & (weeks < week + _OWN_WEEKS), np.inf, np.abs(weeks - week - 0.5)) for week in weeks
    )
    levels = np.stack([view.level_at(age) for age in ages], 1)
    levels[0] *= view.stockpiling.left(view.past_demand)[:, None]
    return levels


def _sample(view: CategoryOutlook, runs: Runs) -> pd.DataFrame:
    """Of the visits, in proportion to their demand, and with at least one in each event."""
    visits, table = view.shoppers.visits, runs.table
    kept, weight = thinned(visits.weight.to_numpy(), view.usual_units.sum(1)[view.shoppers.pair], view.replayed_trips)
    weights, key = np.zeros(len(visits)), (visits.zone * 2**32 + visits.day).to_numpy()
    weights[kept], order = weight, np.argsort(key, kind="stable")
    first, end = (np.searchsorted(key[order], table.zone * 2**32 + day) for day in (table.start, table.end))
    so_far = np.append(0, (weights[order] > 0).cumsum())
    lacking = (np.bincount(table.event, so_far[end] - so_far[first]) == 0)[table.event] & (end > first)
    added = order[pd.Series(first[lacking]).groupby(table.event.to_numpy()[lacking]).first().to_numpy(int)]
    weights[added] = visits.weight.to_numpy()[added]
    return visits.assign(weight=weights)[weights > 0]


def _undone(shelves: Shelves, regular: Shelves, cause: str) -> Shelves:
    if cause != "price":
        return replace(shelves, promotions=shelves.promotions | {cause: regular.promotions[cause]})
    kept = {name: values for name, values in shelves.promotions.items() if name != UNRECORDED_CUT}
    return replace(regular, promotions=regular.promotions | kept)


def _replayed(view: CategoryOutlook, runs: Runs, reference: np.ndarray, cost: np.ndarray) -> pd.DataFrame:
    """By event, weighted sums over a sample of its trips: the model's units as things were, and the changes in them and
    in the rivals' sales if the item's promotion, or one cause of its lift, is undone.
    """
    visits, outlook, count = _sample(view, runs), view.outlook, runs.table.event.max() + 1
    trips, pair, zone = view.facing_the_market(visits), view.shoppers.pair[visits.index], visits.zone.to_numpy()
    reviewed = np.isin(np.arange(view.width), runs.table["item"])
    sums: dict[str, np.ndarray] = {}
    for span in trips.spans():
        block = trips.take(span)
        shelves, regular = block.shelves, block.shelves.mixed(reviewed, block.shelves.regular())
        week = np.zeros(len(shelves), int)
        week[block.shelf] = (block.day - outlook.first) // 7
        margin = np.nan_to_num(shelves.price - for_rivals(cost[week], regular.price))
        units, moves = view.demand.one_at_a_time(block, np.stack([np.ones(margin.shape), margin]))
        items, own, (rival_units, rival_profit) = moves(regular)
        values = {
            "reference": reference[pair[span]][:, items],
            "units": units[:, items],
            "undone": own,
            "rival_units": rival_units,
            "rival_profit": rival_profit,
            "regular_value": units[:, items] * np.nan_to_num(regular.price[:, items])[block.shelf],
            "shelf_value": units[:, items] * np.nan_to_num(shelves.price[:, items])[block.shelf],
        }
        for cause in causes_of(list(shelves.promotions)):
            moved, values[f"without {cause}"] = (
                moves(shelves.mixed(reviewed, _undone(shelves, regular, cause))),
                0 * own,
            )
            values[f"without {cause}"][:, np.searchsorted(items, moved.items)] = moved.own
        event = 1 + runs.event_at(zone[span, None], items, block.day[:, None]).ravel()
        for name, one in values.items():
            sums[name] = sums.get(name, 0) + np.bincount(event, (one * block.weight[:, None]).ravel(), 1 + count)[1:]
    return pd.DataFrame(sums)


def _rows(
    view: CategoryOutlook, runs: Runs, events: pd.DataFrame, sums: pd.DataFrame, cost: np.ndarray
) -> pd.DataFrame:
    def ratio(top: pd.Series, bottom: pd.Series) -> np.ndarray:
        return safe_divide(top.to_numpy(), bottom.to_numpy())

    item, usual, outlook = events["item"].to_numpy(), events.usual.to_numpy(), view.outlook
    expected, baseline = (
        usual * ratio(sums.units, sums.reference),
        usual * ratio(sums.units + sums.undone, sums.reference),
    )
    # The logarithmic mean turns each cause's log lift into units that add up.
    whole = log_lift(expected, baseline)
    mean = np.where(np.abs(whole) > 1e-9, safe_divide(expected - baseline, whole), baseline)
    lifts = {
        f"lift_{name.removeprefix('without ')}": mean
        * log_lift(sums.units.to_numpy(), (sums.units + sums[name]).to_numpy())
        for name in sums.filter(like="without ")
    }
    price, weight = outlook.prices[view.items], view.level * view.by_zone.sum(0)
    usual_margin = safe_divide(np.nan_to_num(price - for_rivals(cost, price)) @ weight, weight.sum())
    zones = pd.Series(outlook.study.market.zone_names(runs.table.zone.to_numpy())).groupby(runs.table.event.to_numpy())
    carry = view.stockpiling
    return events[["start", "end", "units", "revenue"]].assign(
        item=view.items.start + item,
        zones=zones.agg(lambda names: _named(list(names), len(outlook.zones))),
        regular_price=ratio(sums.regular_value, sums.units),
        price=ratio(sums.shelf_value, sums.units),
        cost=events.cost,
        baseline_units=baseline,
        baseline_error=np.sqrt(baseline * view.amounts[1][item] + baseline**2 * (events.level_variance + _SHOCK**2)),
        **lifts,
        diversion=ratio(sums.rival_units, -sums.undone).clip(-1, 1),
        rival_margin=ratio(sums.rival_profit, sums.rival_units),
        dip_share=1 - (1 + carry.carry_over[0]) * carry.kept,
        usual_margin=usual_margin[events.week],
    )[sums.units > 0]


def _named(zones: list[str], everywhere: int) -> str:
    return (
        "all" if len(zones) == everywhere else ", ".join(zones) if len(zones) <= _NAMED_ZONES else f"{len(zones)} zones"
    )
