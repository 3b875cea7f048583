"""The model's terms and hyperparameters, and the presets that name sets of them."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from nf_spark.errors import suggest
from nf_spark.settings.base import FeatureChoice, Section, differences, merged
from nf_spark.settings.baselines import LOGIT_PRESETS, CountingSettings, HPFSettings, LogitSettings

# With `auto`, what the panel holds decides.
Switch = bool | Literal["auto"]


class StageSettings(Section):
    """What the two stages share. The slope multiplies price in one, and the inclusive value in the other."""

    factors: NonNegativeInt
    slope_factors: NonNegativeInt
    slope: Literal["factorised", "household"] = "factorised"
    household_features: FeatureChoice
    features: FeatureChoice = []
    learn_priors: bool
    pooled_slope: bool
    bounded_slope: bool
    centre: bool
    residuals: bool
    predictive: bool
    learning_rate: PositiveFloat
    household_learning_rate: PositiveFloat
    history: Switch = "auto"
    promotions: FeatureChoice = "all"
    cuts: Switch = "auto"


class ItemStageSettings(StageSettings):
    price: Literal["linear", "log"]


class CategoryStageSettings(StageSettings):
    week_factors: NonNegativeInt = 10
    weekday_effects: bool = True
    own_price: Switch = "auto"

    @model_validator(mode="after")
    def _residuals_have_a_reference(self) -> Self:
        if self.residuals and not self.centre:
            raise ValueError("residuals need centre, since exposure is taken where the inclusive value is zero")
        return self


_ADDITIONS = ("learn_priors", "pooled_slope", "bounded_slope", "centre", "residuals", "predictive")
_PLAIN = {**dict.fromkeys((*_ADDITIONS, "history", "cuts"), False), "promotions": []}
_IMPROVED = {
    **dict.fromkeys(_ADDITIONS, True),
    "household_features": "all",
    "learning_rate": 0.01,
    "household_learning_rate": 0.15,
}
PRESETS: dict[str, dict[str, Any]] = {
    "default": {
        "batch_trips": 10_000,
        "item": {**_IMPROVED, "factors": 40, "slope_factors": 10, "price": "log"},
        "category": {**_IMPROVED, "factors": 20, "slope_factors": 5, "household_learning_rate": 0.05},
    },
    "paper": {
        "batch_trips": 5000,
        "quantities": False,
        "item": {
            **_PLAIN,
            "factors": 80,
            "slope_factors": 20,
            "household_features": "all",
            "learning_rate": 0.005,
            "household_learning_rate": 0.005,
            "price": "linear",
        },
        "category": {
            **_PLAIN,
            "factors": 40,
            "slope_factors": 40,
            "own_price": False,
            "household_features": [],
            "learning_rate": 0.01,
            "household_learning_rate": 0.01,
        },
    },
}
PRESETS |= {name: {**PRESETS["default"], "logit": logit} for name, logit in LOGIT_PRESETS.items()}
PRESETS |= dict.fromkeys(("hpf", "counting"), PRESETS["default"])


class ModelSettings(Section):
    """A preset, with any of its values overridden. The preset decides the estimator, and so which sections count."""

    preset: str
    batch_trips: PositiveInt
    item: ItemStageSettings
    category: CategoryStageSettings
    quantities: Switch = "auto"
    logit: LogitSettings = LogitSettings()
    hpf: HPFSettings = HPFSettings()
    counting: CountingSettings = CountingSettings()

    @model_validator(mode="before")
    @classmethod
    def _start_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        preset = str(given.get("preset", "default"))
        if preset not in PRESETS:
            raise ValueError(f"unknown preset '{preset}'. {suggest(preset, PRESETS)}")
        return merged({"preset": preset, **PRESETS[preset]}, given)

    @property
    def estimator(self) -> str:
        if self.preset in LOGIT_PRESETS:
            return "logit"
        return self.preset if self.preset in ("hpf", "counting") else "nested-factorization"

    def in_use(self) -> dict[str, Any]:
        """The settings that this preset's estimator reads."""
        own = {"batch_trips", "item", "category", "quantities"}
        keys = own if self.estimator == "nested-factorization" else {self.estimator}
        if self.estimator == "logit" and self.logit.hpf_controls:
            keys.add("hpf")
        return self.model_dump(mode="json", include={"preset", *keys})

    def as_preset(self, preset: str) -> "ModelSettings":
        """Another preset, with those of these settings' choices for the baselines that it reads and leaves open."""
        read = ModelSettings.model_validate({"preset": preset}).in_use().keys() & {"logit", "hpf", "counting"}
        kept = {key: value for key, value in self.departures().items() if key in read}
        for key in ("form", "hpf_controls", *LOGIT_PRESETS.get(preset, ())):
            kept.get("logit", {}).pop(key, None)
        return ModelSettings.model_validate({**kept, "preset": preset})

    def departures(self) -> dict[str, Any]:
        """The preset's name, and only those values that differ from it."""
        preset = self.model_validate({"preset": self.preset})
        return {"preset": self.preset, **differences(preset.model_dump(), self.model_dump())}


SampleSize = Annotated[int, Field(ge=2)] | Literal["auto", "all"]


class TrainSettings(Section):
    workers: PositiveInt = 1
    backend: Literal["auto", "horovod", "torch"] = "auto"
    device: Literal["auto", "cpu", "cuda"] = "auto"
    seed: NonNegativeInt = 0
    max_passes: PositiveInt = 300
    check_every: PositiveInt = 3
    patience: PositiveInt | None = None
    cache_mb: NonNegativeInt = 2000
    memory_mb: PositiveInt | None = None
    kernels: Literal["auto", "fast", "reference"] = "auto"
    sampled_items: SampleSize = "auto"
    sampled_categories: SampleSize = "auto"
    checkpoint_seconds: NonNegativeFloat = 300
    restarts: NonNegativeInt = 2
    start_seconds: PositiveFloat = 30
    interface: str | None = None
