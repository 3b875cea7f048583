"""The sample design: which trips, items and categories enter a panel, and how it is split."""

import datetime
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from nf_spark.errors import suggest
from nf_spark.settings.base import Section, differences, merged
from nf_spark.settings.receipts import ReceiptSettings
from nf_spark.settings.sources import TimeZone

Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS: tuple[str, ...] = get_args(Weekday)
UnseenPrices = Literal["expected", "regular", "last"]
Share = Annotated[float, Field(ge=0, le=1)]


class Holidays(Section):
    country: str = "US"
    names: list[str] = []
    dates: list[datetime.date] = []
    days_before: NonNegativeInt = 7


class CategoryRules(Section):
    """The rules of the paper's data appendix, with its thresholds. Unless they `remove`, they only flag a category."""

    remove: bool = True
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
    """With `test_weeks`, the last weeks are the test, `test` caps their share of the period, and the share `unscored`
    of households supplies their prices.
    """

    validation: Share = 0.1
    test: Share = 0.2
    test_weeks: PositiveInt | None = None
    unscored: float = Field(default=0.5, ge=0, lt=1)

    @model_validator(mode="after")
    def _leaves_training_weeks(self) -> Self:
        if self.validation + self.test >= 1:
            raise ValueError("validation and test must sum to less than 1")
        return self


_PRESETS: dict[str, dict[str, Any]] = {
    "study": {},
    "store": {
        "split": {"test": 0.25, "test_weeks": 8},
        "min_trips": 1,
        "max_trips": None,
        "every_line": True,
        "retire_after_days": 112,
        "category_rules": {"remove": False},
    },
}


class PanelSettings(Section):
    """A preset, with any of its values overridden. The defaults are those of `study`."""

    preset: str = "study"
    time_zone: TimeZone | None = None
    seed: NonNegativeInt = 0
    split: Split = Split()
    min_trips: PositiveInt = 20
    max_trips: PositiveInt | None = 300
    days: Literal["all", "pair"] = "all"
    holidays: Holidays = Holidays()
    price_change_day: Weekday | Literal["auto"] = "auto"
    price_period: Literal["auto", "day", "week"] = "auto"
    unseen_prices: UnseenPrices = "expected"
    shared_prices: bool | Literal["auto"] = "auto"
    every_line: bool = False
    max_stockout_share: Share = 0.75
    retire_after_days: PositiveInt | None = 56
    min_item_purchases: PositiveInt = 5
    max_items_per_category: PositiveInt | None = None
    category_rules: CategoryRules = CategoryRules()
    receipts: ReceiptSettings = ReceiptSettings()
    shards: PositiveInt | None = None

    @model_validator(mode="before")
    @classmethod
    def _start_from_preset(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        preset = str(given.get("preset", "study"))
        if preset not in _PRESETS:
            raise ValueError(f"unknown preset '{preset}'. {suggest(preset, _PRESETS)}")
        return merged(_PRESETS[preset], given)

    def departures(self) -> dict[str, Any]:
        """The preset's name, and only those values that differ from it."""
        preset = PanelSettings(preset=self.preset)
        return {"preset": self.preset, **differences(preset.model_dump(), self.model_dump())}
