"""The paper's quasi-experiments: what changed for an item between the two days of a week's pair."""

import numpy as np

from nf_spark.panel.aisle import Aisle
from nf_spark.panel.read import Panel

EVENTS = ("all", "own_price", "cross_price", "out_of_stock")


def find_events(shop: Panel | Aisle, zone: np.ndarray, week: np.ndarray, min_change: float) -> np.ndarray:
    """[events, weeks, items] Which item-weeks belong to each event. `week` [weeks] holds first days.

    As in the paper's footnote, the item must be on offer on both days; a price change counts from `min_change`;
    and cross-price and out-of-stock weeks leave out items whose own price moved at all, or whose promotion changed.
    """
    catalogue, market = shop.catalogue, shop.market
    price, available, shelf = market.shelves(np.tile(zone, 2), np.append(week, week + 1))
    (before, after), (offered_before, offered_after) = (np.split(values[shelf], 2) for values in (price, available))
    offered = offered_before & offered_after
    change = np.where(offered, np.abs(after - before).round(6), 0)
    repriced = (change >= min_change) & (change > 0)
    steady = offered & (change == 0)
    for feature in market.offer_on_shelves(np.tile(zone, 2), np.append(week, week + 1))[1].values():
        steady &= np.equal(*np.split(feature, 2))
    # A launch or a final exit is a change of assortment, and often inferred from sales. Neither is an experiment.
    restocked = offered_before != offered_after
    row, item = restocked.nonzero()
    returns = market.stock_changes_after(zone[row], week[row] + 1, item)
    restocked[row, item] = np.where(offered_before[row, item], returns, market.withdrawn(zone[row], week[row], item))

    def in_category(flags: np.ndarray) -> np.ndarray:
        return catalogue.any_in_category(flags).repeat(catalogue.widths, 1)

    return np.stack([offered, repriced, steady & in_category(repriced), steady & in_category(restocked)])
