"""The whole configuration. docs/configuration.md describes every key."""

from contextlib import suppress
from typing import Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, field_validator

from nf_spark.settings.base import Section
from nf_spark.settings.decisions import (
    CostSettings,
    CouponSettings,
    DelistSettings,
    ElasticitySettings,
    ForecastSettings,
    IntervalSettings,
    OutlookSettings,
    ReviewSettings,
    RunSettings,
    TargetSettings,
    WhatIfSettings,
)
from nf_spark.settings.model import ModelSettings, TrainSettings
from nf_spark.settings.optimise import OptimiseSettings
from nf_spark.settings.panel import PanelSettings
from nf_spark.settings.search import SearchSettings
from nf_spark.settings.sources import (
    Categories,
    FileSettings,
    HouseholdSource,
    PriceList,
    Products,
    PromotionSource,
    Stockouts,
    Transactions,
)

VERSION = 1
SOURCES = ("transactions", "products", "households", "categories", "stockouts", "price_list", "promotions")
# By section, the key that names a file or a folder that decisions read.
DECISION_FILES = {"optimise": "path", "costs": "path", "review": "funding", "coupons": "opt_outs", "outlook": "placebo"}


class EvaluateSettings(Section):
    min_price_change: NonNegativeFloat = 0.10
    popular_per_day: NonNegativeFloat = 2.5
    items: Literal["auto", "all"] = "auto"
    sample: Literal["auto"] | float = "auto"
    seed: NonNegativeInt = 0

    @field_validator("sample", mode="before")
    @classmethod
    def _a_share(cls, sample: object) -> object:
        if sample == "auto":
            return sample
        with suppress(TypeError, ValueError):
            if not isinstance(sample, bool) and 0 < (share := float(str(sample))) <= 1:
                return share
        raise ValueError("must be auto, or a share above 0 and up to 1, where 1 scores everything")


class PlaceboSettings(Section):
    keep_real_price: bool = True
    demand_shocks: bool = True
    level: float = Field(default=0.01, gt=0, lt=1)


class UpdateSettings(Section):
    test_weeks: bool = True
    passes: PositiveInt | None = None


class TrackingSettings(Section):
    enabled: bool = True
    experiment: str = "nf-spark"
    run_name: str | None = None
    log_model: bool = True


class SparkSettings(Section):
    master: str | None = None
    conf: dict[str, str | bool] = {}
    verbose: bool = False
    scratch: str | None = None


class Settings(Section):
    """Validated settings for every step. Make them with `load_settings`."""

    version: PositiveInt = VERSION
    transactions: Transactions | None = None
    products: Products | None = None
    households: HouseholdSource | None = None
    categories: Categories | None = None
    stockouts: Stockouts | None = None
    price_list: PriceList | None = None
    promotions: PromotionSource | None = None
    files: FileSettings = FileSettings()
    panel: PanelSettings = PanelSettings()
    model: ModelSettings = ModelSettings.model_validate({})
    train: TrainSettings = TrainSettings()
    update: UpdateSettings = UpdateSettings()
    evaluate: EvaluateSettings = EvaluateSettings()
    placebo: PlaceboSettings = PlaceboSettings()
    search: SearchSettings = SearchSettings()
    intervals: IntervalSettings = IntervalSettings()
    elasticities: ElasticitySettings = ElasticitySettings()
    whatif: WhatIfSettings = WhatIfSettings()
    target: TargetSettings = TargetSettings()
    optimise: OptimiseSettings = OptimiseSettings()
    currency: str = ""
    costs: CostSettings = CostSettings()
    outlook: OutlookSettings = OutlookSettings()
    forecast: ForecastSettings = ForecastSettings()
    review: ReviewSettings = ReviewSettings()
    coupons: CouponSettings = CouponSettings()
    delist: DelistSettings = DelistSettings()
    run: RunSettings = RunSettings()
    tracking: TrackingSettings = TrackingSettings()
    spark: SparkSettings = SparkSettings()

    @field_validator("version")
    @classmethod
    def _not_from_the_future(cls, version: int) -> int:
        if version > VERSION:
            raise ValueError(f"this release reads settings up to version {VERSION}. Upgrade nf-spark")
        return version
