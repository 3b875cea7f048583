"""The paper's placebo prices: each week's price change, moved onto the nearest week without a change."""

import numpy as np

from nf_spark.baselines.logit.alternatives import Alternatives
from nf_spark.baselines.logit.choice_data import PanelChoiceData
from nf_spark.panel.calendar import Calendar


def shift_prices(daily: np.ndarray, forward: bool) -> np.ndarray:
    """[weeks, items] The shifted prices, from the real ones [1 + 7 * weeks, items], from the day before a change day.

    Changes that land on one week add up. So the forward price is the real price in the latest quiet week, and the
    backward price is that in the next one. A change with no quiet week beyond it leaves the sample. Prices are NaN
    before an item's first.
    """
    weeks, items = len(daily) // 7, np.arange(daily.shape[1])
    quiet = (daily[1:] == daily[:-1]).reshape(weeks, 7, -1).all(1)
    at_end, week = daily[7::7], np.arange(weeks)[:, None]
    if forward:
        source = np.maximum.accumulate(np.where(quiet, week, -1))
        return np.where(source >= 0, at_end[source, items], daily[np.isnan(daily).argmin(0), items])
    from_here = np.minimum.accumulate(np.where(quiet, week, weeks - 1)[::-1])[::-1]
    return at_end[np.vstack([from_here[1:], from_here[-1:]]), items]


def shifted_prices(
    choices: PanelChoiceData, calendar: Calendar, alternatives: Alternatives, forward: bool
) -> np.ndarray:
    """[alternatives, shelves] The centred prices that the logit would have seen at the shifted prices."""
    items, first = (
        np.arange(alternatives.items.start, alternatives.items.stop),
        calendar.price_week_start(choices.day.min()),
    )
    week = (choices.day - first) // 7
    days, centred = np.arange(first - 1, first + 7 * (week.max() + 1)), np.empty((len(alternatives), len(week)))
    for zone in np.unique(choices.zone):
        shelves = np.flatnonzero(choices.zone == zone)
        price, available = choices.market.at(np.array(zone), days[:, None], items)
        shifted = alternatives.centred_prices(shift_prices(price, forward))[week[shelves]]
        centred[:, shelves] = alternatives.offers(shifted, available[choices.day[shelves] - days[0]])[0]
    return centred
