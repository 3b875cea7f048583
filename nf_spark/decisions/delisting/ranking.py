"""One list for the whole store, from each category's order of removal and the items that the model lacks."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nf_spark.decisions.delisting.removal import Removal, kept_shares, removal
from nf_spark.decisions.outlook.category import CategoryOutlook
from nf_spark.decisions.outlook.steady import MEASURES, Calibration, Steady
from nf_spark.settings.decisions import DelistSettings

LOSSES = [f"{name}_lost" for name in MEASURES]
LEAST_LOSS, LOWEST_SELLERS = "least loss", "lowest sellers"


class Assessed(NamedTuple):
    """A category's `totals` [measures, items], its `kept_shares`, and its `removals` by strategy."""

    calibration: Calibration
    totals: np.ndarray
    kept: np.ndarray
    removals: dict[str, Removal]


def assess(cost: np.ndarray, removable: np.ndarray, by: int, trips: float, view: CategoryOutlook) -> Assessed:
    """`cost` and `removable` are by the catalogue's item."""
    steady = Steady.of(view, calibration := Calibration.of(view, trips), cost[view.items])
    on_sale = steady.regular.available.any(0)
    free = np.flatnonzero(on_sale & removable[view.items])
    count = min(len(free), on_sale.sum() - view.outlook.settings.delist.min_items)
    removals = {LEAST_LOSS: removal(steady, free, count, by), LOWEST_SELLERS: removal(steady, free, count, None)}
    return Assessed(calibration, steady.totals(steady.regular).sum(1), kept_shares(steady), removals)


def losses_of_others(items: pd.DataFrame, settings: DelistSettings) -> pd.DataFrame:
    """The `LOSSES` of those that the model lacks and that may go. `items` has both kinds, with `kept` and `stays`.

    Their buyers stay in the category as often as those of its median item, and spend as much, at its average margin.
    """
    ours, others = items[items.in_model].groupby("category"), items[~items.in_model]
    kept, rate = ours.kept.median(), ours.profit.sum() / ours.revenue.sum()
    kept, rate = (one.reindex(others.category).fillna(0).to_numpy() for one in (kept.clip(0, 1), rate))
    regained = np.column_stack([others.units, others.revenue, others.revenue * rate]) * kept[:, None]
    losses = others[list(MEASURES)] - regained
    # The minimum range is the modelled items, and then the best sellers among the others.
    place = others.units.where(others.stays == "", np.inf).groupby(others.category).rank("first", ascending=False)
    spare = place + ours.size().reindex(others.category, fill_value=0).to_numpy() > settings.min_items
    return losses.set_axis(LOSSES, axis=1)[spare & (others.stays == "")]


def merged(parts: list[pd.DataFrame], others: pd.DataFrame, key: str) -> pd.DataFrame:
    """In rising order of `key`, but with each of the `parts` in its own order."""
    keyed = [*(part.assign(key=part[key].cummax()) for part in parts if len(part)), others.assign(key=others[key])]
    return pd.concat(keyed).sort_values("key", kind="stable")[LOSSES]
