"""Times that are numbers: Unix epoch times, Excel serials and day numbers.

A column's unit is inferred from the size of its numbers, whose ranges for the years 1990 to 2099 do not overlap.
"""

from dataclasses import dataclass
from datetime import date

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest import times, values
from nf_spark.settings.sources import PromotionSource, Source

_DAY = 86_400
_PER_SECOND = {"seconds": 1.0, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
# Excel takes 1900 for a leap year, so its day 1 is this one for all later dates.
_EXCEL_DAY_1 = date(1899, 12, 31)
# 20240331 and 20240331170500 are written dates, 1,234 is ambiguous, and a spreadsheet has rounded 1.70427E+12.
_NUMBER = r"^(?!(?:19|20)\d{6}(?:\d{6})?\z|\d{1,3},\d{3}\z)-?\d+(?:[.,]\d+)?(?:e\+?\d\d?|E\d\d?)?\z"
_MONTH_DAY_HOUR = r"(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[01]\d|2[0-3])"
# yyyyMMddHH and yyMMddHHmm have the ten digits of epoch seconds.
_PACKED = rf"^(?:(?:19|20)\d\d{_MONTH_DAY_HOUR}|\d\d{_MONTH_DAY_HOUR}[0-5]\d)\z"
# The share of a column that must fit a unit. The rest are unreadable rows.
_AGREEING = 0.9
_MOST_DAYS = 32_000


@dataclass(frozen=True)
class TimeUnit:
    """`name` is a `time_unit`, or "epoch" for any of the four fractions of a second, told apart by size.

    An `inferred` unit holds only for plausible years. Epoch times that are all at midnight UTC are `dates`.
    """

    name: str
    first_date: date | None = None
    inferred: bool = False
    dates: bool = False

    @property
    def is_utc(self) -> bool:
        return self.name not in ("excel", "days") and not self.dates

    def seconds(self, number: Column) -> Column:
        """Whole seconds since 1970, or null for a number that is no time in this unit."""
        if self.name == "epoch":
            return F.coalesce(*(TimeUnit(name, inferred=True).seconds(number) for name in _PER_SECOND))
        if self.name in _PER_SECOND:
            seconds = F.when(number > 0, number / _PER_SECOND[self.name])
        else:
            fits = F.abs(number) < _MOST_DAYS if self.name == "days" else number >= 1
            seconds = F.when(fits, F.rint((number - 1) * _DAY) + _seconds_at(self.first_date or _EXCEL_DAY_1))
        last = _seconds_at(date.max)
        plausible = seconds.between(_seconds_at(date(1990, 1, 1)), _seconds_at(date(2100, 1, 1)))
        # Exports write 9999-12-31 for no end.
        in_range = (seconds < last + _DAY) & (plausible | (seconds >= last) | F.lit(not self.inferred))
        return F.when(in_range, F.floor(seconds))

    def has_clock(self, seconds: Column) -> Column:
        return F.lit(True) if self.is_utc else seconds % _DAY != 0

    def local_time(self, seconds: Column, written_zone: str | None, store_zone: str | None) -> Column:
        """An epoch time is an instant, like a stamp that ends in Z. The others are wall clocks in `written_zone`."""
        clock = times.instant_from_micros(seconds * 1_000_000)
        zones = ("UTC", store_zone or written_zone) if self.is_utc else (written_zone, store_zone)
        return F.when(self.has_clock(seconds), times.convert_zone(clock, *zones)).otherwise(clock)


def _seconds_at(day: date) -> int:
    return (day - date(1970, 1, 1)).days * _DAY


def as_time_number(value: Column) -> Column:
    """The number in a value of any type, or null for a written date and any other text."""
    text = values.trimmed(value)
    return F.when(text.rlike(_NUMBER), F.translate(text, ",", ".").try_cast("double"))


def detect_unit(written: DataFrame, name: str, source: Source, label: str, section: str) -> TimeUnit | None:
    """The unit of the numbers in the column `value`, from all its rows. None if it holds no times as numbers."""
    if source.first_date or source.time_unit == "excel":
        return TimeUnit("days" if source.first_date else "excel", source.first_date)
    epoch = TimeUnit("epoch", inferred=True) if source.time_unit == "auto" else TimeUnit(source.time_unit)
    excel = TimeUnit("excel", inferred=True)
    found = _census(written, epoch, excel)
    enough = max(1, _AGREEING * found.filled)
    if source.time_unit != "auto" or (found.epoch >= enough and found.packed < found.epoch):
        return TimeUnit(epoch.name, inferred=epoch.inferred, dates=not found.timed)
    if found.excel >= enough:
        return excel
    if found.epoch >= enough:
        raise NFSparkError(
            f"{label}: '{found.example}' in column '{name}' may be seconds since 1970, or the digits of a date and "
            f"time. Set {section}.time_unit to seconds, or write it like 2024-03-31 17:05."
        )
    if found.small >= enough:
        advice = f"If they count days, set {section}.first_date to the date of day 1, such as 2024-01-01"
        if isinstance(source, PromotionSource):
            advice += f", and {section}.time_unit to days. If they count weeks, map them as {section}.columns.period"
        raise NFSparkError(
            f"{label}: column '{name}' holds numbers from {found.least:g} to {found.most:g}, not dates. {advice}."
        )
    return None


def _census(written: DataFrame, epoch: TimeUnit, excel: TimeUnit) -> Row:
    value, number, seconds = F.col("value"), F.col("number"), F.col("seconds")
    filled = written.where(~values.is_blank(value, "string")).withColumn("number", as_time_number(value))
    small = F.when(F.abs(number) < _MOST_DAYS, number)
    is_timed = (seconds % _DAY != 0) & (seconds < _seconds_at(date.max))
    return (
        filled.withColumn("seconds", epoch.seconds(number))
        .agg(
            # Zero stands for a missing time as often as a blank does.
            F.count_if(~number.eqNullSafe(0)).alias("filled"),
            F.count(seconds).alias("epoch"),
            F.count_if(is_timed).alias("timed"),
            F.count_if(seconds.isNotNull() & number.try_cast("long").cast("string").rlike(_PACKED)).alias("packed"),
            F.min(F.when(seconds.isNotNull(), value)).alias("example"),
            F.count(excel.seconds(number)).alias("excel"),
            F.count_if(small != 0).alias("small"),
            F.min(small).alias("least"),
            F.max(small).alias("most"),
        )
        .collect()[0]
    )
