"""Where the users' files are, and which of their columns mean what."""

import datetime
import re
from itertools import pairwise
from typing import Annotated, Any, Literal, Self
from zoneinfo import available_timezones

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from nf_spark.errors import suggest
from nf_spark.settings.base import Section


def _known_time_zone(name: str) -> str:
    if name not in available_timezones():
        raise ValueError(f"unknown time zone '{name}'. {suggest(name, sorted(available_timezones()))}")
    return name


def _as_texts(given: Any) -> Any:
    """One value needs no list, and null stands for a blank."""
    values = given if isinstance(given, list | tuple | set) else [given]
    return ["" if one is None else str(one) if isinstance(one, bool | datetime.date) else one for one in values]


ListedValues = Annotated[list[str], BeforeValidator(_as_texts), Field(min_length=1)]
TimeZone = Annotated[str, AfterValidator(_known_time_zone)]
DateOrder = Literal["auto", "day-first", "month-first", "year-first"]


class TextFormat(Section):
    """How a file's bytes become cells, where that cannot be detected."""

    delimiter: str | None = Field(default=None, min_length=1)
    encoding: str | None = None


class FileSettings(TextFormat):
    """A file's dialect, where it cannot be detected."""

    decimal: Literal[".", ","] | None = None
    date_order: DateOrder = "auto"
    time_unit: Literal["auto", "seconds", "milliseconds", "microseconds", "nanoseconds", "excel", "days"] = "auto"
    first_date: datetime.date | None = None

    @model_validator(mode="after")
    def _counts_days_from_a_date(self) -> Self:
        if self.time_unit == "days" and not self.first_date:
            raise ValueError("time_unit days needs first_date, the date of day 1")
        if self.first_date and self.time_unit not in ("auto", "days"):
            raise ValueError(f"first_date is the date of day 1, and does not go with time_unit {self.time_unit}")
        return self


class Location(TextFormat):
    """Where a table is, and which of its rows count. `table` names one in Spark's catalogue, in place of `path`."""

    path: str | None = None
    table: str | None = None
    format: Literal["auto", "csv", "parquet", "delta"] = "auto"
    multiline: bool = False
    where: dict[str, ListedValues] = {}
    where_not: dict[str, ListedValues] = {}

    @model_validator(mode="after")
    def _is_in_one_place(self) -> Self:
        if self.path and self.table:
            raise ValueError("give a path or a table of Spark's catalogue, and not both")
        return self

    @property
    def locations(self) -> list["Location"]:
        """Itself, and the tables that are joined to it."""
        return [self]


class Source(Location, FileSettings):
    """A table, and the spelling of its values."""

    max_rejected_share: float = Field(default=0.01, ge=0, le=1)
    time_zone: TimeZone | None = None


class Feature(Section):
    """How to read one feature. `buckets` cuts numbers at these edges; `groups` merges text values under a name."""

    kind: Literal["auto", "numeric", "categorical"] = "auto"
    buckets: list[float] = []
    groups: dict[str, list[str]] = {}

    @field_validator("buckets")
    @classmethod
    def _rising(cls, edges: list[float]) -> list[float]:
        if any(low >= high for low, high in pairwise(edges)):
            raise ValueError("bucket edges must rise")
        return edges

    @property
    def has_levels(self) -> bool:
        """Whether the settings name some of its values, which makes them text."""
        return bool(self.groups)

    def written(self, name: str) -> str:
        """The user's name for the column of the feature `name`."""
        return name


class PromotionFeature(Feature):
    """`none` lists the values that mean no promotion. A `flag` is 1 for all others, or for those that it lists."""

    column: str | None = None
    none: list[str] | None = None
    flag: bool | list[str] = False
    max_levels: int = Field(default=6, ge=2)

    @model_validator(mode="after")
    def _is_of_one_kind(self) -> Self:
        if self.kind == "numeric" and self.has_levels:
            raise ValueError("a numeric feature has no groups, none or flag")
        if isinstance(self.flag, list) and self.none is not None:
            raise ValueError("list the values under flag or those under none, and not both")
        return self

    @property
    def has_levels(self) -> bool:
        return bool(self.groups or self.flag) or self.none is not None

    def written(self, name: str) -> str:
        return self.column or name


class FeatureSource(Source):
    features: dict[str, Feature] = {}

    @field_validator("features", mode="before")
    @classmethod
    def _accept_bare_names(cls, given: Any) -> Any:
        if isinstance(given, list):
            entries = (entry if isinstance(entry, dict) else {str(entry): None} for entry in given)
            given = {name: how for entry in entries for name, how in entry.items()}
        return {name: how or {} for name, how in given.items()} if isinstance(given, dict) else given


class TransactionColumns(Section):
    household_id: str
    time: str
    item_id: str
    category: str | None = None
    zone: str | None = None
    quantity: str | None = None
    amount: str | Annotated[list[str], Field(min_length=1)] | None = None
    price: str | None = None
    receipt: str | Annotated[list[str], Field(min_length=1)] | None = None
    regular_price: str | None = None
    discount: str | None = None

    @model_validator(mode="after")
    def _has_a_price(self) -> Self:
        if (self.amount is None) == (self.price is None):
            raise ValueError("map exactly one of amount (the line's total) and price (per unit)")
        if self.amount is not None and self.quantity is None:
            raise ValueError("amount needs quantity; if every line is one unit, map the column as price")
        if self.regular_price and self.discount:
            raise ValueError("map regular_price (per unit) or discount (off the line's total), and not both")
        return self


class Join(Location):
    """A table with one row for each `key`: a column, several, or a mapping from the log's names for them to its own."""

    key: str | Annotated[list[str], Field(min_length=1)] | Annotated[dict[str, str], Field(min_length=1)]
    name: str | None = None

    @model_validator(mode="after")
    def _can_be_found(self) -> Self:
        if not (self.path or self.table or self.name):
            raise ValueError("a joined table needs a path or a table, or the name of its DataFrame")
        return self

    @property
    def keys(self) -> dict[str, str]:
        if isinstance(self.key, dict):
            return self.key
        return {name: name for name in ([self.key] if isinstance(self.key, str) else self.key)}

    @property
    def alias(self) -> str:
        """Its `name`, or else that of its file or table."""
        file = re.sub(r"\?[^/]*=.*", "", self.path or "").rstrip("/").rpartition("/")[2].partition(".")[0]
        return self.name or file or (self.table or "").rpartition(".")[2]


class Transactions(Source):
    columns: TransactionColumns
    join: list[Join] = []

    @field_validator("join", mode="before")
    @classmethod
    def _accept_one_table(cls, given: Any) -> Any:
        return [given] if isinstance(given, dict) else given

    @field_validator("join")
    @classmethod
    def _have_distinct_names(cls, joins: list[Join]) -> list[Join]:
        names = ["transactions", *(join.alias.casefold() for join in joins)]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two tables are called '{repeated[0]}'. Give each joined table a name of its own")
        return joins

    @property
    def locations(self) -> list[Location]:
        return [self, *self.join]


class ProductColumns(Section):
    item_id: str = "item_id"
    category: str | None = None
    item_class: str | None = Field(default=None, alias="class")
    subclass: str | None = None
    cost: str | None = None
    name: str | list[str] | None = None
    successor: str | None = None


class Products(FeatureSource):
    columns: ProductColumns = ProductColumns()


class HouseholdColumns(Section):
    household_id: str = "household_id"


class HouseholdSource(FeatureSource):
    columns: HouseholdColumns = HouseholdColumns()


class CategoryColumns(Section):
    category: str = "category"


class Categories(FeatureSource):
    columns: CategoryColumns = CategoryColumns()


class StockoutColumns(Section):
    item_id: str = "item_id"
    start: str = "start"
    end: str = "end"
    zone: str | None = None


class Stockouts(Source):
    columns: StockoutColumns = StockoutColumns()


class PriceListColumns(Section):
    item_id: str = "item_id"
    date: str = "date"
    price: str = "price"
    regular_price: str | None = None
    zone: str | None = None


class PriceList(Source):
    columns: PriceListColumns = PriceListColumns()


class PromotionColumns(Section):
    """`start` and `end` default to those names, unless `period` and the source's `days` take their place."""

    item_id: str = "item_id"
    start: str | None = None
    end: str | None = None
    period: str | None = None
    zone: str | None = None


class PromotionSource(FeatureSource):
    """A row lasts `days` if it has no end. Period `first_period` begins on `first_date`, and periods follow on.

    If the table is `complete`, no row means no promotion, even in zones and on days that it does not reach.
    """

    columns: PromotionColumns = PromotionColumns()
    features: dict[str, PromotionFeature] = {}  # type: ignore[assignment]
    days: int | None = Field(default=None, ge=1, le=36_500)
    first_period: int = 1
    complete: bool = False

    @model_validator(mode="after")
    def _dates_its_rows_in_one_way(self) -> Self:
        if self.columns.period and (self.columns.start or self.columns.end):
            raise ValueError("map columns.period, or columns.start and columns.end, and not both")
        if self.columns.period and not (self.days and self.first_date):
            raise ValueError("columns.period needs days, a period's length, and first_date, when the first one begins")
        if not self.columns.period and ((self.first_date and self.time_unit != "days") or self.first_period != 1):
            raise ValueError("first_date and first_period need columns.period; for day numbers, set time_unit to days")
        if self.columns.end and self.days:
            raise ValueError("give columns.end or days, and not both")
        return self

    @property
    def default_columns(self) -> dict[str, str]:
        return {name: name for name, other in (("start", self.columns.period), ("end", self.days)) if not other}
