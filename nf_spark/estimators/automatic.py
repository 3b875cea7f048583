"""Deciding the model's settings that say `auto` or `all`, from what a panel holds."""

from typing import Any

import numpy as np

from nf_spark.errors import NFSparkError, suggest
from nf_spark.panel.calendar import day_numbers
from nf_spark.panel.promotions import UNRECORDED_CUT
from nf_spark.panel.read import Panel
from nf_spark.settings.base import FeatureChoice
from nf_spark.settings.model import ModelSettings, StageSettings

# These take the place of the preset's values. Week effects are fitted to a week's own purchases, so they would leave
# everyone's recent demand nothing to learn. A pass with history is dear, so it should go further.
CATEGORY_WITH_HISTORY = {"week_factors": 0, "household_learning_rate": 0.15}
_BATCH_TRIPS_WITH_HISTORY = 2500


def last_training_day(panel: Panel) -> int:
    return int(panel.days.day[panel.days.train + panel.days.validation > 0].max())


def promotion_scales(panel: Panel) -> dict[str, float]:
    """The root mean square of each feature's values other than 0. One that is always 0 in training is left out."""
    if (tables := panel.promotion_tables()) is None:
        return {}
    early, scales = day_numbers(tables.changes["date"]) <= last_training_day(panel), {}
    for name in tables.features:
        values = np.ones(1) if name == UNRECORDED_CUT else tables.changes[name].to_numpy()[early].astype(float)
        if values.any():
            scales[name] = float(np.sqrt(np.square(values[values != 0]).mean()))
    return scales


def chosen_promotions(choice: FeatureChoice, known: list[str], setting: str) -> list[str]:
    """A categorical feature's name stands for all of its levels."""
    if choice == "all":
        return known
    named = {name: [one for one in known if name in (one, one.partition("=")[0])] for name in choice}
    if unknown := [name for name, found in named.items() if not found]:
        hint = suggest(unknown[0], known) if known else "The panel has none."
        raise NFSparkError(f"{setting}: no promotion feature '{unknown[0]}' occurs in the training weeks. {hint}")
    return [one for one in known if any(one in found for found in named.values())]


def settings_for(panel: Panel, settings: ModelSettings) -> ModelSettings:
    """Applying it again changes nothing."""
    if settings.estimator != "nested-factorization":
        return settings
    features, timed = list(promotion_scales(panel)), panel.split_by_time
    stages = {name: _for_stage(panel, name, getattr(settings, name), features) for name in ("item", "category")}
    category = settings.category
    if category.own_price == "auto":
        stages["category"]["own_price"] = bool(timed or features or (panel.catalogue.widths == 1).any())
    given = settings.departures()
    if stages["category"]["history"]:
        stages["category"] |= CATEGORY_WITH_HISTORY | {
            key: value for key, value in given.get("category", {}).items() if key in CATEGORY_WITH_HISTORY
        }
    decided = {name: getattr(settings, name).model_copy(update=found) for name, found in stages.items()}
    if stages["item"]["history"] or stages["category"]["history"]:
        decided["batch_trips"] = given.get("batch_trips", _BATCH_TRIPS_WITH_HISTORY)
    # Even without quantities, such a panel's trips may take several items of a category.
    quantities = timed if settings.quantities == "auto" else settings.quantities
    return settings.model_copy(update=decided | {"quantities": quantities})


def _for_stage(panel: Panel, name: str, settings: StageSettings, features: list[str]) -> dict[str, Any]:
    history = panel.split_by_time if settings.history == "auto" else settings.history
    cuts = panel.has_regular_prices if settings.cuts == "auto" else settings.cuts
    if history and not panel.split_by_time:
        raise NFSparkError(
            f"model.{name}.history needs a panel that is split by time, or test purchases would enter the fit. "
            "Prepare it with panel.preset=store."
        )
    if cuts and not panel.has_regular_prices:
        raise NFSparkError(f"model.{name}.cuts needs regular prices. Prepare the panel with panel.preset=store.")
    promotions = chosen_promotions(settings.promotions, features, f"model.{name}.promotions")
    # Residuals are fitted to the whole period, so they have seen the future of any training trip.
    return {"history": history, "cuts": cuts, "promotions": promotions, "residuals": settings.residuals and not history}
