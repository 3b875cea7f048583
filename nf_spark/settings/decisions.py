"""Settings for the decisions, and for which of them `run` includes."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, field_validator

from nf_spark.errors import suggest
from nf_spark.settings.base import FeatureChoice, Section
from nf_spark.settings.model import PRESETS


class IntervalSettings(Section):
    level: float = Field(default=0.95, gt=0, lt=1)
    draws: int = Field(default=20, ge=2)


class ElasticitySettings(Section):
    categories: FeatureChoice = "all"
    full_width: PositiveInt = 500
    rivals: PositiveInt = 50


class WhatIfSettings(Section):
    price_cap: float = Field(default=3.0, gt=1)


class TargetSettings(Section):
    categories: FeatureChoice = "all"
    discount: float = Field(default=0.3, gt=0, lt=1)
    share: float = Field(default=0.3, gt=0, le=1)
    demographics: FeatureChoice = "all"


class CostSettings(Section):
    path: str | None = None
    margin: float | None = Field(default=None, gt=0, lt=1)


class OutlookSettings(Section):
    """What the decisions about the weeks ahead share."""

    households: PositiveInt | None = None
    country: str | None = None
    placebo: str | None = None


class ForecastSettings(Section):
    categories: FeatureChoice = "all"
    level: float = Field(default=0.9, gt=0, lt=1)
    by_zone: bool | Literal["auto"] = "auto"
    backtest: bool = False


class ReviewSettings(Section):
    categories: FeatureChoice = "all"
    weeks: PositiveInt | None = None
    min_units: NonNegativeFloat = 5
    funding: str | None = None


class CouponSettings(Section):
    categories: FeatureChoice = "all"
    discounts: list[Annotated[float, Field(gt=0, lt=1)]] = Field(default=[0.1, 0.2, 0.3], min_length=1)
    days: int = Field(default=14, ge=1, le=364)
    redemption: float = Field(default=0.5, gt=0, le=1)
    contact_cost: NonNegativeFloat = 0
    per_household: PositiveInt = 3
    opt_outs: str | None = None
    control: float = Field(default=0.1, ge=0, lt=1)
    seed: NonNegativeInt = 0


class DelistSettings(Section):
    categories: FeatureChoice = "all"
    weeks: int = Field(default=4, ge=1, le=52)
    share: float = Field(default=0.1, gt=0, le=1)
    min_items: NonNegativeInt = 2
    protected: list[str] = []


class RunSettings(Section):
    baselines: list[str] = ["counting", "nested"]
    placebo: bool = True
    elasticities: bool = True
    target: bool = True
    forecast: bool | Literal["auto"] = "auto"
    optimise: bool | Literal["auto"] = "auto"
    promotions: bool = False
    delist: bool = False
    coupon_budget: float | None = Field(default=None, gt=0)
    weeks: int = Field(default=4, ge=1, le=52)

    @field_validator("baselines")
    @classmethod
    def _are_presets(cls, names: list[str]) -> list[str]:
        for name in names:
            if name not in PRESETS:
                raise ValueError(f"unknown preset '{name}'. {suggest(name, PRESETS)}")
        return list(dict.fromkeys(names))
