"""What a setting means when a stored model, checkpoint or search does not name it.

Presets and defaults may change, so none of them is used here. A new setting of `model` or `train` goes into `ADDED`,
or into `OPERATIONAL` if it leaves the fitted model as it is. tests/settings/test_stored.py fails until it does.
"""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any

from nf_spark.settings.base import flattened, merged
from nf_spark.settings.model import ModelSettings
from nf_spark.settings.schema import Settings

# Settings that came after version 1, by dotted key, each with the value that gives the behaviour from before it.
ADDED: dict[str, Any] = {
    "model.logit.promotions": [],
    "model.item.history": False,
    "model.item.promotions": [],
    "model.item.cuts": False,
    "model.category.history": False,
    "model.category.promotions": [],
    "model.category.cuts": False,
    "model.category.own_price": False,
    "model.quantities": False,
}

# They decide where and how fast a fit runs.
OPERATIONAL = {
    "train.workers",
    "train.backend",
    "train.device",
    "train.cache_mb",
    "train.memory_mb",
    "train.checkpoint_seconds",
    "train.restarts",
    "train.start_seconds",
    "train.interface",
}

# The defaults and presets of version 1. Never change these.
_SWITCHES = ("learn_priors", "pooled_slope", "bounded_slope", "centre", "residuals", "predictive")
_STAGE = {"slope": "factorised", "household_features": "all", "features": [], "learning_rate": 0.01}
_STAGE_ON, _OFF = _STAGE | dict.fromkeys(_SWITCHES, True), dict.fromkeys(_SWITCHES, False)
VERSION_1: dict[str, Any] = {
    "model": {
        "preset": "default",
        "batch_trips": 10_000,
        "item": {**_STAGE_ON, "factors": 40, "slope_factors": 10, "household_learning_rate": 0.15, "price": "log"},
        "category": {
            **_STAGE_ON,
            "factors": 20,
            "slope_factors": 5,
            "household_learning_rate": 0.05,
            "week_factors": 10,
            "weekday_effects": True,
        },
        "logit": {
            "form": "mnl",
            "hpf_controls": False,
            "household_features": "all",
            "price": "log",
            "top_items": 10,
            "draws": 32,
            "predict_from": "history",
        },
        "hpf": {"factors": 100, "prior_shape": 0.3, "household_features": [], "features": []},
        "counting": {"item_pseudo_purchases": None, "category_pseudo_trips": None},
    },
    "train": {
        "seed": 0,
        "max_passes": 300,
        "check_every": 3,
        "patience": None,
        "kernels": "auto",
        "sampled_items": "auto",
        "sampled_categories": "auto",
    },
}
_WITH_HPF = {"hpf_controls": True, "household_features": []}
_VERSION_1_PRESETS: dict[str, dict[str, Any]] = {
    "paper": {
        "batch_trips": 5000,
        "item": {
            **_OFF,
            "factors": 80,
            "slope_factors": 20,
            "learning_rate": 0.005,
            "household_learning_rate": 0.005,
            "price": "linear",
        },
        "category": {
            **_OFF,
            "factors": 40,
            "slope_factors": 40,
            "household_features": [],
            "household_learning_rate": 0.01,
        },
    },
    "nested": {"logit": {"form": "nested"}},
    "mixed-price": {"logit": {"form": "mixed-price"}},
    "mixed-intercepts": {"logit": {"form": "mixed-intercepts", "household_features": [], "draws": 64}},
    "mnl-hpf": {"logit": _WITH_HPF},
    "nested-hpf": {"logit": {**_WITH_HPF, "form": "nested"}},
    "mixed-hpf": {"logit": {**_WITH_HPF, "form": "mixed-price"}},
}


def _nested(key: str, value: Any) -> dict[str, Any]:
    return reduce(lambda inner, step: {step: inner}, reversed(key.split(".")), value)


def _added() -> dict[str, Any]:
    return reduce(merged, (_nested(key, value) for key, value in ADDED.items()), {})


def stored_model_settings(stored: dict[str, Any]) -> ModelSettings:
    """The settings in a model's design.json, with each missing key as it was when the model was written."""
    preset = _VERSION_1_PRESETS.get(stored.get("preset", "default"), {})
    return ModelSettings.model_validate(reduce(merged, [VERSION_1["model"], preset, _added().get("model", {}), stored]))


def stored_inputs(inputs: Mapping[str, str]) -> dict[str, str]:
    """A checkpoint's `inputs`, as text by dotted key, with the settings that came after it was written."""
    return dict(flattened(ADDED)) | dict(inputs)


def as_before(settings: Settings, keys: Iterable[str]) -> Settings:
    """With these of the `ADDED` settings at their values from before they existed."""
    changes = (_nested(key, ADDED[key]) for key in keys if key.startswith("model."))
    model = reduce(merged, changes, {"model": settings.model.departures()})["model"]
    return settings.model_copy(update={"model": ModelSettings.model_validate(model)})


def later_choices(settings: Settings) -> dict[str, Any]:
    """By dotted key, the settings in `ADDED` whose value departs from the behaviour before them."""
    dumped = settings.model_dump(mode="json", include={"model", "train"})
    values = {key: reduce(lambda section, step: section[step], key.split("."), dumped) for key in ADDED}
    return {key: value for key, value in values.items() if value != ADDED[key]}
