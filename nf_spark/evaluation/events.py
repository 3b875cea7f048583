"""The paper's quasi-experiments: what changed for an item between the two days of a week's pair."""

import numpy as np

from nf_spark.panel.read import Panel

EVENTS = ("all", "own_price", "cross_price", "out_of_stock")


def find_events(panel: Panel, zone: np.ndarray, week: np.ndarray, min_change: float) -> np.ndarray:
    """[events, weeks, items] Which item-weeks belong to each event. `week` [weeks] holds first days.

    As in the paper's footnote, the item must be on offer on both days; a price change counts from `min_change`;
    and cross-price and out-of-stock weeks leave out items whose own price moved at all.
    """
    catalogue, items = panel.catalogue, np.arange(len(panel.items))
    before, offered_before = panel.market.at(zone[:, None], week[:, None], items)
    after, offered_after = panel.market.at(zone[:, None], week[:, None] + 1, items)
    offered = offered_before & offered_after
    change = np.where(offered, np.abs(after - before).round(6), 0)
    repriced = (change >= min_change) & (change > 0)
    steady = offered & (change == 0)
    # A launch or a final exit is a change of range, and often inferred from sales. Neither is an experiment.
    returns = panel.market.stock_changes_after(zone[:, None], week[:, None] + 1, items)
    withdrawn = panel.market.withdrawn(zone[:, None], week[:, None], items)
    restocked = (offered_before & ~offered_after & returns) | (withdrawn & offered_after)

    def in_category(flags: np.ndarray) -> np.ndarray:
        return catalogue.any_in_category(flags)[:, catalogue.category_of]

    return np.stack([offered, repriced, steady & in_category(repriced), steady & in_category(restocked)])
