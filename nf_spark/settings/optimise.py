"""The objective and the rules of a price plan. docs/prices.md explains them."""

import math
import re
from typing import Literal, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, field_validator, model_validator

from nf_spark.settings.base import FeatureChoice, Section


class BrandGap(Section):
    """`brand` is cheaper than the brand that it stands `below`, by a share of that brand's price."""

    brand: str
    below: str
    at_least: float = Field(default=0.0, lt=1)
    at_most: float | None = Field(default=None, lt=1)

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.brand == self.below:
            raise ValueError(f"brand and below are both '{self.brand}'. Name two brands")
        if self.at_most is not None and self.at_most < self.at_least:
            raise ValueError(f"at_most ({self.at_most}) is less than at_least ({self.at_least})")
        return self


class CompetitorBand(Section):
    below: float | None = Field(default=None, lt=1)
    above: float | None = Field(default=None, gt=-1)

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.below is None and self.above is None:
            raise ValueError("give below, above or both, as shares of the competitor's price")
        if self.below is not None and self.above is not None and -self.below > self.above:
            raise ValueError(f"no price is within below ({self.below}) and above ({self.above})")
        return self


class FactColumns(Section):
    """The product features that hold these facts, where the table of rules leaves them blank."""

    family: str | None = None
    brand: str | None = None
    peers: str | None = None
    line: str | None = None
    size: str | None = None


class OptimiseSettings(Section):
    objective: Literal["profit", "revenue", "blend"] = "profit"
    profit_weight: float = Field(default=0.5, ge=0, le=1)
    categories: FeatureChoice = "all"
    by_zone: bool = False
    path: str | None = None
    columns: FactColumns = FactColumns()
    max_change: float = Field(default=0.1, ge=0, lt=1)
    min_change: float = Field(default=0.0, ge=0, lt=1)
    price_step: PositiveFloat = 0.01
    endings: list[str] = []
    beyond_seen: NonNegativeFloat | None = 0.1
    min_margin: float | None = Field(default=None, lt=1)
    competitor_band: CompetitorBand | None = None
    brand_gaps: list[BrandGap] = []
    pack_discount: float | None = Field(default=None, ge=0, lt=1)
    max_changed_prices: NonNegativeInt | None = None
    max_average_change: float | None = Field(default=None, gt=-1, lt=1)
    min_volume: PositiveFloat | None = None

    @property
    def weights(self) -> tuple[float, float, float]:
        """Of units, revenue and profit in the objective."""
        profit = {"profit": 1.0, "revenue": 0.0, "blend": self.profit_weight}[self.objective]
        return 0.0, 1 - profit, profit

    @property
    def minor_units(self) -> int:
        """How many of a price's last digit make 1: a hundred cents, unless the step is whole or finer than a cent."""
        return next((n for n in (1, 100, 1000) if math.isclose(n * self.price_step, round(n * self.price_step))), 0)

    @field_validator("endings", mode="before")
    @classmethod
    def _are_digits(cls, given: object) -> list[str]:
        endings = [] if given is None else given if isinstance(given, list | tuple) else [given]
        for ending in endings:
            if not re.fullmatch("[0-9]{1,4}", str(ending)):
                raise ValueError(f"'{ending}' is not one to four digits. For 2.49 write 9 or 49")
        return list(map(str, endings))

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.min_change > self.max_change:
            raise ValueError(f"min_change ({self.min_change}) is above max_change ({self.max_change})")
        if self.objective != "blend" and self.profit_weight != type(self).model_fields["profit_weight"].default:
            raise ValueError("profit_weight applies only with objective: blend")
        if not self.minor_units:
            raise ValueError(f"price_step ({self.price_step}) must be a multiple of 0.001")
        for ending in self.endings:
            if int(ending) % math.gcd(round(self.price_step * self.minor_units), 10 ** len(ending)):
                raise ValueError(f"no multiple of price_step ({self.price_step}) has the ending {ending}")
        return self
