"""Dates and times, from any common spelling to the wall clock of the stores.

Results are TIMESTAMP_NTZ, so nothing later depends on the Spark session's time zone.
"""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.values import trimmed

_DATE = r"(\d{1,4})[-/.](\d{1,2})[-/.](\d{1,4})"
_CLOCK = r"(\d{1,2}):(\d{2})(?::(\d{2})(?:[.,]\d+)?)?\s*([AP]M)?\s*(?:(Z|UTC)|([+-])(\d{2}):?(\d{2})?)?"
_STAMP = rf"^{_DATE}(?:(?:T|,?\s+){_CLOCK})?$"
_SIMPLE_STAMP = r"^\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:[0-5]\d)?\z"
_PARTS = ("first", "second", "third", "hour", "minute", "seconds", "half", "utc", "sign", "zone_hour", "zone_minute")
_ORDERS = ("day-first", "month-first")


def simple_time(value: Column, written_zone: str | None, store_zone: str | None) -> Column:
    """The stores' time for a stamp like 2024-03-31 or 2024-03-31 17:05:00, which is quick to read. Null for others."""
    clock = value.try_cast("timestamp_ntz")
    if written_zone and store_zone:
        clock = F.when(simple_has_clock(value), _convert(clock, written_zone, store_zone)).otherwise(clock)
    return F.when(value.rlike(_SIMPLE_STAMP), clock)


def simple_has_clock(value: Column) -> Column:
    return F.length(value) > len("2024-03-31")


def stamp_parts(value: Column) -> Column:
    """The fields of a written date and time, in the order of `_PARTS`. Text that does not match gives fewer."""
    text = F.regexp_replace(F.upper(trimmed(value)), r"^(\d{4})(\d\d)(\d\d)(?=$|[T ])", "$1-$2-$3")
    template = "|".join(f"${group + 1}" for group in range(len(_PARTS)))
    return F.split(F.regexp_replace(F.translate(text, "|", "?"), _STAMP, template), r"\|", -1)


def _part(parts: Column, name: str) -> Column:
    """The field's text, which is empty if it was left out."""
    return F.get(parts, _PARTS.index(name))


def _number(parts: Column, name: str, default: int | None = None) -> Column:
    # A failed try_cast throws inside Spark, which is slow, so an empty field is not left to it.
    text = _part(parts, name)
    return F.when(text == "", F.lit(default)).otherwise(text.try_cast("int"))


def _year_first(parts: Column) -> Column:
    return F.length(_part(parts, "first")) == 4


def is_midnight(clock: Column) -> Column:
    return clock == clock.cast("date").cast("timestamp_ntz")


def has_clock(parts: Column) -> Column:
    return _part(parts, "hour") != ""


def in_utc(parts: Column) -> Column:
    return _part(parts, "utc") != ""


def needs_order(value: Column) -> Column:
    """Whether text starts with a date whose year does not come first."""
    return value.rlike(r"^[\s\x00\u00a0\ufeff]*\d{1,3}[-/.]")


def detect_order(written: DataFrame, label: str) -> str:
    """Tell day-first from month-first by all the rows of the text column `value`. Never guess."""
    unclear = written.where(needs_order(F.col("value")))
    dates = unclear.select(F.regexp_extract("value", rf"^\s*{_DATE}", 0).alias("value")).distinct()
    parts = stamp_parts(F.col("value"))
    first, second = _number(parts, "first"), _number(parts, "second")
    signs = {
        "day-first": (first > 12) & (first <= 31) & (second <= 12),
        "month-first": (second > 12) & (second <= 31) & (first <= 12),
        "short": F.length(_part(parts, "third")) == 2,
        "either": (first != second) & (first <= 12) & (second <= 12),
    }
    examples = [F.min(F.when(sign, F.col("value"))).alias(name) for name, sign in signs.items()]
    seen = dates.agg(*examples).collect()[0].asDict()
    advice = f"Set {label}.date_order to day-first, month-first or year-first."
    if seen["short"]:
        raise NFSparkError(f"{label}: '{seen['short']}' has a two-digit year, so its order is unclear. {advice}")
    if seen["day-first"] and seen["month-first"]:
        raise NFSparkError(
            f"{label}: the dates mix two orders: '{seen['day-first']}' is day-first and '{seen['month-first']}' is "
            "month-first. Export them in one order, best as YYYY-MM-DD."
        )
    for order in _ORDERS:
        if seen[order]:
            return order
    if seen["either"]:
        raise NFSparkError(f"{label}: every date, such as '{seen['either']}', fits both orders. {advice}")
    return _ORDERS[0]


def written_time(parts: Column, order: str, written_zone: str | None, store_zone: str | None) -> Column:
    """The stores' time for a written stamp. Without `store_zone` the clock is taken as written, offset or not.

    While the `order` is still "auto", only a stamp that starts with its year can be read.
    """
    first, second, third = (_number(parts, name) for name in _PARTS[:3])
    day, month = (second, first) if order == "month-first" else (first, second)
    year_first = _year_first(parts) | F.lit(order == "year-first")
    written_year = F.when(year_first, _part(parts, "first"))
    if order != "auto":
        written_year = written_year.otherwise(_part(parts, "third"))
    year, digits = written_year.try_cast("int"), F.length(written_year)
    hour, half = _number(parts, "hour", 0), _part(parts, "half")
    clock = F.try_make_timestamp_ntz(
        F.when(digits == 4, year).when(digits == 2, year + F.when(year < 70, 2000).otherwise(1900)),
        F.when(year_first, second).otherwise(month),
        F.when(year_first, third).otherwise(day),
        F.when(half == "", hour).when(hour <= 12, hour % 12 + F.when(half == "PM", 12).otherwise(0)),
        _number(parts, "minute", 0),
        _number(parts, "seconds", 0),
    )
    if store_zone is None:
        return clock
    minutes = _number(parts, "zone_hour", 0) * 60 + _number(parts, "zone_minute", 0)
    utc = F.timestamp_add("MINUTE", F.when(_part(parts, "sign") == "-", minutes).otherwise(-minutes), clock)
    has_offset = in_utc(parts) | (_part(parts, "sign") != "")
    return (
        F.when(has_offset, _convert(utc, "UTC", store_zone))
        .when(has_clock(parts), _convert(clock, written_zone, store_zone))
        .otherwise(clock)
    )


def typed_time(value: Column, kind: str, written_zone: str | None, store_zone: str | None) -> Column:
    """The stores' time for a column that Spark already holds as a date or timestamp."""
    if kind == "timestamp_ntz":
        return _convert(value, written_zone, store_zone)
    if kind == "timestamp" and (zone := store_zone or written_zone):
        return _convert(instant_from_micros(F.unix_micros(value)), "UTC", zone)
    return value.cast("timestamp_ntz")


def instant_from_micros(micros: Column) -> Column:
    """The UTC wall clock, from microseconds since 1970."""
    return F.timestamp_add("MICROSECOND", micros, F.lit("1970-01-01").cast("timestamp_ntz"))


def _convert(clock: Column, source: str | None, target: str | None) -> Column:
    return F.convert_timezone(F.lit(source), F.lit(target), clock) if source and target else clock
