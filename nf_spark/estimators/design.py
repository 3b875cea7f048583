"""Everything about a model that is fixed before fitting, and stored with it."""

from dataclasses import dataclass, field, replace

import numpy as np

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.estimators.automatic import last_training_day, promotion_scales, settings_for
from nf_spark.estimators.features import Encoding, fit_encoding
from nf_spark.history.basis import HistoryBasis
from nf_spark.history.recall import Recall
from nf_spark.panel.aisle import sweep
from nf_spark.panel.calendar import Calendar, weekday
from nf_spark.panel.market import Catalogue
from nf_spark.panel.read import Panel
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

    A model with quantities, or with offer terms in its category stage, has `item_share` [items]: an item's share of its
    category's purchases while it is on offer.
    """

    price: np.ndarray
    log_price: np.ndarray
    item_offered: np.ndarray
    category_offered: np.ndarray
    zone_share: np.ndarray
    weeks: np.ndarray
    weekday_share: np.ndarray
    item_share: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class Design:
    """`encodings` has an entry for each setting in use that chooses features, such as item.features.

    `price_unit` is the median reference price of the items that were fitted, whichever the catalogue now holds.
    `extra_terms` names the terms that were declared outside the package. `promotion_scales` has the typical size of
    each promotion feature, and `recall` gives the features of purchase history.
    """

    settings: ModelSettings
    catalogue: Catalogue
    calendar: Calendar
    zones: list[str]
    reference: Reference
    encodings: dict[str, Encoding]
    price_unit: float
    extra_terms: tuple[str, ...] = ()
    promotion_scales: dict[str, float] = field(default_factory=dict)
    recall: Recall | None = None

    def week_of(self, day: np.ndarray) -> np.ndarray:
        """Each day's place in the reference's weeks. A week without training trips gets the number after the last."""
        weeks, starts = self.reference.weeks, self.calendar.week_start(day)
        return np.where(np.isin(starts, weeks), np.searchsorted(weeks, starts), len(weeks))

    def within(self, categories: slice) -> "Design":
        """As if the shop had only these adjacent categories."""
        items, whole = self.catalogue.items_in(categories), self.reference
        reference = replace(
            whole,
            price=whole.price[items],
            log_price=whole.log_price[items],
            item_offered=whole.item_offered[:, items],
            category_offered=whole.category_offered[:, categories],
            item_share=whole.item_share[items],
        )
        return replace(self, catalogue=self.catalogue.within(categories), reference=reference)


def design_for(panel: Panel, settings: ModelSettings) -> Design:
    settings = settings_for(panel, settings)
    encodings, reference = encodings_for(panel, settings), _reference(panel)
    unit = float(np.median(reference.price))
    return _completed(Design(settings, panel.catalogue, panel.calendar, panel.zones, reference, encodings, unit), panel)


def with_settings(design: Design, panel: Panel, settings: ModelSettings) -> Design:
    """The panel's design under other settings, which keeps what does not depend on them."""
    settings = settings_for(panel, settings)
    return _completed(replace(design, settings=settings, encodings=encodings_for(panel, settings)), panel)


def _completed(design: Design, panel: Panel) -> Design:
    """Add what only some terms need."""
    if design.settings.estimator != "nested-factorization":
        return design
    item, category, reference = design.settings.item, design.settings.category, design.reference
    category_of, has_history = design.catalogue.category_of, item.history or category.history
    whole = (reference.zone_share @ reference.category_offered)[category_of]
    offered = reference.zone_share @ reference.item_offered / whole.clip(min=1e-9)
    reads_offers = category.own_price or category.cuts or category.promotions or design.settings.quantities
    if reads_offers and not len(reference.item_share):
        bought = sum_over_shards(panel.training_purchases, list(panel.shards)) + 0.5
        share = bought / design.catalogue.by_category(bought)[category_of] / offered.clip(min=0.05)
        reference = replace(reference, item_share=share.clip(max=1))
    scales = design.promotion_scales
    if item.promotions or category.promotions:
        scales = scales or promotion_scales(panel)
    recall = design.recall if has_history else None
    if has_history and (recall is None or recall.basis.promotions != item.promotions):
        recall = _recall(design, panel, list(item.promotions), offered)
    return replace(design, reference=reference, promotion_scales=scales, recall=recall)


def _recall(design: Design, panel: Panel, promotions: list[str], offered: np.ndarray) -> Recall:
    catalogue, past, unfitted = design.catalogue, panel.market.past, np.zeros(len(offered))
    assert past is not None
    assert past.sales is not None
    basis = HistoryBasis(
        item_ids=catalogue.items.item_id.to_numpy(object),
        category=catalogue.category_of,
        log_price=design.reference.log_price,
        share=unfitted,
        categories=catalogue.categories.category.to_numpy(object),
        rate=unfitted,
        zones=design.zones,
        promotions=promotions,
        lift=unfitted,
        last_day=last_training_day(panel),
    )
    return Recall(basis.fitted(panel.market, past.sales, offered))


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
    """The work follows the number of change points: a spell at one price counts once, for all its trips."""
    days, catalogue = panel.days[panel.days.train > 0].sort_values(["zone", "day"]), panel.catalogue
    zone, day, share = days.zone.to_numpy(), days.day.to_numpy(), (days.train / days.train.sum()).to_numpy()
    by_zone = {number: (rows.day.to_numpy(), rows.train.to_numpy()) for number, rows in days.groupby("zone")}
    price, log_price = np.empty((2, len(panel.items)))
    item_offered, category_offered = (np.zeros((len(panel.zones), n)) for n in (len(price), len(catalogue.categories)))
    for aisle in sweep(catalogue, panel.market):
        width = len(aisle.catalogue.items)
        sums = np.zeros((3, width))
        for number, (dates, trips) in by_zone.items():
            spells, before = aisle.spells(number, dates), np.append(0, trips.cumsum())
            seen = before[spells.end] - before[spells.first]
            own = [np.bincount(spells.item, seen * value, width) for value in (1, spells.price, np.log(spells.price))]
            sums += own
            item_offered[number, aisle.items] = own[0] / before[-1]
            category_offered[number, aisle.categories] = (spells.by_category() > 0) @ trips / before[-1]
        # An item that no training trip could buy is referred to the mean of its listed prices.
        listed = aisle.market.listed_prices()
        log_price[aisle.items] = np.divide(sums[2], sums[0], out=np.log(listed), where=sums[0] > 0)
        price[aisle.items] = np.divide(sums[1], sums[0], out=listed, where=sums[0] > 0)
    return Reference(
        price=price,
        log_price=log_price,
        item_offered=item_offered,
        category_offered=category_offered,
        zone_share=np.bincount(zone, share, len(panel.zones)),
        weeks=np.unique(panel.calendar.week_start(day)),
        weekday_share=np.bincount(weekday(day), share, minlength=7),
    )
