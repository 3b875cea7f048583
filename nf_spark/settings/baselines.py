"""The baselines' settings, and the presets that name the paper's specifications."""

from typing import Any, Literal

from pydantic import PositiveFloat, PositiveInt

from nf_spark.settings.base import FeatureChoice, Section


class LogitSettings(Section):
    form: Literal["mnl", "nested", "mixed-price", "mixed-intercepts"] = "mnl"
    hpf_controls: bool = False
    household_features: FeatureChoice = "all"
    promotions: FeatureChoice = "all"
    price: Literal["linear", "log"] = "log"
    top_items: PositiveInt = 10
    draws: PositiveInt = 32
    predict_from: Literal["history", "population"] = "history"

    @property
    def mixed(self) -> bool:
        return self.form.startswith("mixed")


class HPFSettings(Section):
    factors: PositiveInt = 100
    prior_shape: PositiveFloat = 0.3
    household_features: FeatureChoice = []
    features: FeatureChoice = []


class CountingSettings(Section):
    item_pseudo_purchases: PositiveFloat | None = None
    category_pseudo_trips: PositiveFloat | None = None


_WITH_HPF = {"hpf_controls": True, "household_features": []}
LOGIT_PRESETS: dict[str, dict[str, Any]] = {
    "mnl": {},
    "nested": {"form": "nested"},
    "mixed-price": {"form": "mixed-price"},
    "mixed-intercepts": {"form": "mixed-intercepts", "household_features": [], "draws": 64},
    "mnl-hpf": _WITH_HPF,
    "nested-hpf": {**_WITH_HPF, "form": "nested"},
    "mixed-hpf": {**_WITH_HPF, "form": "mixed-price"},
}
