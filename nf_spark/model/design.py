"""Everything about a model that is fixed before fitting, and stored with it."""

from dataclasses import dataclass

import numpy as np

from nf_spark.model.features import Encoding, fit_encoding
from nf_spark.panel.calendar import Calendar, weekday
from nf_spark.panel.market import Catalogue
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import spans
from nf_spark.settings.model import ModelSettings

# The settings that choose features, and the table that each chooses from.
_FEATURE_SETTINGS = {
    "item.household_features": "households",
    "item.features": "items",
    "category.household_features": "households",
    "category.features": "categories",
    "logit.household_features": "households",
    "hpf.household_features": "households",
    "hpf.features": "items",
}


@dataclass(frozen=True, eq=False)
class Reference:
    """The average training trip. A what-if never moves it.

    `price` and `log_price` [items] are means over the trips on which the item was on offer. `item_offered`
    [zones, items] and `category_offered` [zones, categories] are the shares of such trips in each zone. `weeks`
    holds the first day of each week with training trips; `zone_share` and `weekday_share` say how those spread.
    """

    price: np.ndarray
    log_price: np.ndarray
    item_offered: np.ndarray
    category_offered: np.ndarray
    zone_share: np.ndarray
    weeks: np.ndarray
    weekday_share: np.ndarray


@dataclass(frozen=True, eq=False)
class Design:
    """`encodings` has an entry for each setting in use that chooses features, such as item.features.

    `price_unit` is the median reference price of the items that were fitted, whichever the catalogue now holds.
    """

    settings: ModelSettings
    catalogue: Catalogue
    calendar: Calendar
    zones: list[str]
    reference: Reference
    encodings: dict[str, Encoding]
    price_unit: float

    def week_of(self, day: np.ndarray) -> np.ndarray:
        """Each day's place in the reference's weeks. A week without training trips gets the number after the last."""
        weeks, starts = self.reference.weeks, self.calendar.week_start(day)
        return np.where(np.isin(starts, weeks), np.searchsorted(weeks, starts), len(weeks))


def design_for(panel: Panel, settings: ModelSettings) -> Design:
    encodings, reference = encodings_for(panel, settings), _reference(panel)
    unit = float(np.median(reference.price))
    return Design(settings, panel.catalogue, panel.calendar, panel.zones, reference, encodings, unit)


def encodings_for(panel: Panel, settings: ModelSettings) -> dict[str, Encoding]:
    tables = {
        "households": panel.household_table(list(panel.shards)).sort_by("household_id").to_pandas(),
        "items": panel.items,
        "categories": panel.catalogue.categories,
    }
    encodings, in_use = {}, settings.in_use()
    for key, kind in _FEATURE_SETTINGS.items():
        section, name = key.split(".")
        if section in in_use:
            encodings[key] = fit_encoding(tables[kind], kind, in_use[section][name], f"model.{key}")
    return encodings


def _reference(panel: Panel) -> Reference:
    days = panel.days[panel.days.train > 0]
    zone, day, share = days.zone.to_numpy(), days.day.to_numpy(), (days.train / days.train.sum()).to_numpy()
    items = np.arange(len(panel.items))
    sums, zone_share = np.zeros((2, len(items))), np.bincount(zone, share, len(panel.zones))
    offered = [np.zeros((len(zone_share), options)) for options in (len(items), len(panel.catalogue.categories))]
    for rows in spans(len(days), len(items)):
        price, available = panel.market.at(zone[rows, None], day[rows, None], items)
        sums += share[rows] @ np.where(available, [price, np.log(price)], 0)
        for total, flags in zip(offered, (available, panel.catalogue.any_in_category(available)), strict=True):
            np.add.at(total, zone[rows], flags * (share[rows] / zone_share[zone[rows]])[:, None])
    overall = zone_share @ offered[0]
    # An item that no training trip could buy is referred to the mean of its listed prices.
    listed = panel.table("prices").group_by("item_id").aggregate([("price", "mean")]).to_pandas()
    fallback = listed.set_index("item_id").price_mean.reindex(panel.items.item_id).to_numpy()
    return Reference(
        price=np.divide(sums[0], overall, out=fallback.copy(), where=overall > 0),
        log_price=np.divide(sums[1], overall, out=np.log(fallback), where=overall > 0),
        item_offered=offered[0],
        category_offered=offered[1],
        zone_share=zone_share,
        weeks=np.unique(panel.calendar.week_start(day)),
        weekday_share=np.bincount(weekday(day), share, minlength=7),
    )
