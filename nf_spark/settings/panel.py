"""The sample design: which trips, items and categories enter a panel, and how it is split."""

import datetime
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from nf_spark.settings.base import Section
from nf_spark.settings.sources import TimeZone

Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS: tuple[str, ...] = get_args(Weekday)
Share = Annotated[float, Field(ge=0, le=1)]


class Holidays(Section):
    country: str = "US"
    names: list[str] = []
    dates: list[datetime.date] = []
    days_before: NonNegativeInt = 7


class CategoryRules(Section):
    """The rules of the paper's data appendix, with its thresholds."""

    exclude: list[str] = []
    top_items: PositiveInt = 10
    max_multi_item_share: Share = 0.15
    max_multi_top_item_share: Share = 0.10
    max_price_correlation: Share = 0.75
    min_items_with_price_change: NonNegativeInt = 2
    min_price_change: NonNegativeFloat = 0.10
    min_price_change_week_share: Share = 0.10
    drop_seasonal_share: Share = 0.15

    @property
    def tests_multi_item(self) -> bool:
        return min(self.max_multi_item_share, self.max_multi_top_item_share) < 1

    @property
    def tests_price_correlation(self) -> bool:
        return self.max_price_correlation < 1

    @property
    def tests_price_variation(self) -> bool:
        return self.min_items_with_price_change > 0 or self.min_price_change_week_share > 0

    @property
    def tests_seasonality(self) -> bool:
        return self.drop_seasonal_share > 0


class Split(Section):
    validation: Share = 0.1
    test: Share = 0.2

    @model_validator(mode="after")
    def _leaves_training_weeks(self) -> Self:
        if self.validation + self.test >= 1:
            raise ValueError("validation and test must sum to less than 1")
        return self


class PanelSettings(Section):
    time_zone: TimeZone | None = None
    seed: NonNegativeInt = 0
    split: Split = Split()
    min_trips: PositiveInt = 20
    max_trips: PositiveInt | None = 300
    days: Literal["all", "pair"] = "all"
    holidays: Holidays = Holidays()
    price_change_day: Weekday | Literal["auto"] = "auto"
    price_period: Literal["auto", "day", "week"] = "auto"
    max_stockout_share: Share = 0.75
    retire_after_days: PositiveInt | None = 56
    min_item_purchases: PositiveInt = 5
    max_items_per_category: PositiveInt | None = None
    category_rules: CategoryRules = CategoryRules()
    shards: PositiveInt | None = None
