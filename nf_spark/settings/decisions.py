"""Settings for elasticities, what-ifs and coupons, and for which of them `run` includes."""

from pydantic import Field, field_validator

from nf_spark.errors import suggest
from nf_spark.settings.base import FeatureChoice, Section
from nf_spark.settings.model import PRESETS


class IntervalSettings(Section):
    level: float = Field(default=0.95, gt=0, lt=1)
    draws: int = Field(default=20, ge=2)


class ElasticitySettings(Section):
    categories: FeatureChoice = "all"


class WhatIfSettings(Section):
    price_cap: float = Field(default=3.0, gt=1)


class TargetSettings(Section):
    categories: FeatureChoice = "all"
    discount: float = Field(default=0.3, gt=0, lt=1)
    share: float = Field(default=0.3, gt=0, le=1)
    demographics: FeatureChoice = "all"


class RunSettings(Section):
    baselines: list[str] = ["counting", "nested"]
    placebo: bool = True
    elasticities: bool = True
    target: bool = True

    @field_validator("baselines")
    @classmethod
    def _are_presets(cls, names: list[str]) -> list[str]:
        for name in names:
            if name not in PRESETS:
                raise ValueError(f"unknown preset '{name}'. {suggest(name, PRESETS)}")
        return list(dict.fromkeys(names))
