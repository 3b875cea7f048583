"""Spark's parser of dates and times, from any common spelling to the stores' local time.

Results are TIMESTAMP_NTZ, so nothing later depends on the Spark session's time zone.
"""

from contextlib import suppress

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.values import unwrapped
from nf_spark.tables.cells import Unreadable
from nf_spark.tables.conventions import first_ambiguous, fitting_all
from nf_spark.tables.dates import BEFORE_TIME, MONTHS, ORDERS, SEPARATOR, WEEKDAY, date_readings

# A month's name, or its first three or more letters.
_MONTH = "(" + "|".join(name[:end] for name in MONTHS for end in range(len(name), 2, -1)).upper() + ")"
_ORDINAL = "(?:ST|ND|RD|TH)?"
_DAY = rf"(\d\d?){_ORDINAL}"
_DATE = rf"(\d{{1,4}}){SEPARATOR}(\d{{1,2}}|(?:{_MONTH[1:]}){SEPARATOR}(\d{{1,4}}){_ORDINAL}\.?"
_TIME = r"(\d\d|\d(?=:|\s*[AP]\.?M))(?::?(\d\d)(?::?(\d\d)(?:[.,]\d+)?)?)?\s*(?:([AP])\.?M\.?)?"
_OFFSET = r"(Z|UTC|GMT)|(?:UTC|GMT)?([+-])(\d{2}):?(\d{2})?"
_STAMP = rf"^{_DATE}(?:{BEFORE_TIME}{_TIME}\s*(?:{_OFFSET})?)?$"
# The start of a year. In "MAR 31 10:00" there is none.
_YEAR = r"(?=\d)(?!(?<=\s)\d\d?:(?!\d\d:\d\d:\d\d))"
_MONTH_FIRST = rf"^{_MONTH}{SEPARATOR}{_DAY}{SEPARATOR}{_YEAR}"
# These rewrite a date with words in it to the form of `_DATE`, with a four-digit year first wherever it is known.
_IN_WORDS = (
    (rf"^{WEEKDAY},?\s+|,?\s+\(?{WEEKDAY}\)?$", ""),
    (rf"{_MONTH_FIRST}([0-6]\d)(?!\d)", "20$3-$1-$2"),
    (rf"{_MONTH_FIRST}([7-9]\d)(?!\d)", "19$3-$1-$2"),
    (rf"{_MONTH_FIRST}(\d{{4}})", "$3-$1-$2"),
    (rf"^{_DAY}[-/.,\s]*{_MONTH}[-/.,\s]*{_YEAR}", "$1-$2-"),
    (r"^(\d\d?)-([A-Z]+)-(\d{4})", "$3-$2-$1"),
)
_SIMPLE_STAMP = r"^\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:[0-5]\d)?\z"
_PARTS = ("first", "second", "third", "hour", "minute", "seconds", "half", "utc", "sign", "zone_hour", "zone_minute")
_FEW_YEARS, _MOST_YEARS = 5, 12


def simple_time(value: Column, written_zone: str | None, store_zone: str | None) -> Column:
    """The fast path: the stores' local time for a stamp like 2024-03-31 or 2024-03-31 17:05:00, and otherwise null."""
    clock = value.try_cast("timestamp_ntz")
    if written_zone and store_zone:
        clock = F.when(simple_has_clock(value), convert_zone(clock, written_zone, store_zone)).otherwise(clock)
    return F.when(value.rlike(_SIMPLE_STAMP), clock)


def simple_has_clock(value: Column) -> Column:
    return F.length(value) > len("2024-03-31")


def _normalised(value: Column) -> Column:
    text = worded = F.upper(unwrapped(value))
    for pattern, template in _IN_WORDS:
        worded = F.regexp_replace(worded, pattern, template)
    compact = F.regexp_replace(text, r"^(\d{8})[T ]?(\d\d)(\d\d)(\d\d)(?!\d)", "$1 $2:$3:$4")
    compact = F.regexp_replace(compact, r"^(\d{4})(\d\d)(\d\d)(?=$|[T ])", "$1-$2-$3")
    return F.when(text.rlike(r"^\d{8}"), compact).when(text.rlike("[A-Z]{3}"), worded).otherwise(text)


def stamp_parts(value: Column) -> Column:
    """The fields of a written date and time, in the order of `_PARTS`. Text that does not match gives fewer."""
    text = _normalised(value)
    template = "|".join(f"${group + 1}" for group in range(len(_PARTS)))
    return F.split(F.regexp_replace(F.translate(text, "|", "?"), _STAMP, template), r"\|", -1)


def _part(parts: Column, name: str) -> Column:
    """The field's text, which is empty if it was left out."""
    return F.get(parts, _PARTS.index(name))


def _number(parts: Column, name: str, default: int | None = None) -> Column:
    # A failed try_cast throws an exception inside Spark, which is slow, so empty fields are handled first.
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
    """Whether text starts with a date that does not lead with a four-digit year."""
    return F.when(value.rlike(r"^\d{4}"), False).otherwise(_normalised(value).rlike(rf"^\d{{1,3}}{SEPARATOR}"))


def detect_order(written: DataFrame, label: str, section: str) -> str:
    """Infer the order of day, month and year from all rows of the text column `value`. Ambiguity is an error."""
    value, readings = F.col("value"), {}
    dates = written.where(needs_order(value)).select(F.regexp_extract(_normalised(value), f"^{_DATE}", 0)).distinct()
    for (text,) in sorted(dates.collect()):
        with suppress(Unreadable):
            readings[text] = date_readings(text)
    fitting = fitting_all(readings.values(), ORDERS)
    if not fitting:
        odd = (next(text for text, reading in readings.items() if order not in reading) for order in ORDERS[:2])
        raise NFSparkError(
            f"{label}: the dates mix two orders: no order fits both '{next(odd)}' and '{next(odd)}'. Export them in "
            "one order, best as YYYY-MM-DD."
        )
    # With two-digit years, taking the day for the year scatters a few months over decades.
    years = {order: len({reading[order].year for reading in readings.values()}) for order in fitting}
    fitting = [order for order in fitting if years[order] <= _MOST_YEARS or min(years.values()) > _FEW_YEARS]
    if (ambiguous := first_ambiguous(readings.values(), fitting)) is not None:
        problem = "has a two-digit year, so its order is unclear" if "year-first" in fitting else "fits both orders"
        raise NFSparkError(
            f"{label}: every date, such as '{list(readings)[ambiguous]}', {problem}. Set {section}.date_order to "
            f"{' or '.join(fitting)}."
        )
    return fitting[0]


def written_time(parts: Column, order: str, written_zone: str | None, store_zone: str | None) -> Column:
    """The stores' local time for a text timestamp. Without `store_zone`, any UTC offset is ignored.

    While the `order` is still "auto", only a stamp that starts with its year can be read.
    """
    first, third, middle = _number(parts, "first"), _number(parts, "third"), _part(parts, "second")
    named, months = F.length(middle) > 2, F.lit([name[:3].upper() for name in MONTHS])
    second = F.when(named, F.array_position(months, F.substring(middle, 1, 3)).cast("int")).otherwise(
        middle.try_cast("int")
    )
    swapped = F.lit(order == "month-first") & ~named
    day, month = F.when(swapped, second).otherwise(first), F.when(swapped, first).otherwise(second)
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
        F.when(half == "", hour)
        .when(hour <= 12, hour % 12 + F.when(half == "P", 12).otherwise(0))
        .when(half == "P", hour),
        _number(parts, "minute", 0),
        _number(parts, "seconds", 0),
    )
    if store_zone is None:
        return clock
    minutes = _number(parts, "zone_hour", 0) * 60 + _number(parts, "zone_minute", 0)
    utc = F.timestamp_add("MINUTE", F.when(_part(parts, "sign") == "-", minutes).otherwise(-minutes), clock)
    has_offset = in_utc(parts) | (_part(parts, "sign") != "")
    return (
        F.when(has_offset, convert_zone(utc, "UTC", store_zone))
        .when(has_clock(parts), convert_zone(clock, written_zone, store_zone))
        .otherwise(clock)
    )


def typed_time(value: Column, kind: str, written_zone: str | None, store_zone: str | None) -> Column:
    """The stores' local time for a column that Spark already holds as a date or timestamp."""
    if kind == "timestamp_ntz":
        return convert_zone(value, written_zone, store_zone)
    if kind == "timestamp" and (zone := store_zone or written_zone):
        return convert_zone(instant_from_micros(F.unix_micros(value)), "UTC", zone)
    return value.cast("timestamp_ntz")


def instant_from_micros(micros: Column) -> Column:
    """The UTC wall clock, from microseconds since 1970."""
    return F.timestamp_add("MICROSECOND", micros, F.lit("1970-01-01").cast("timestamp_ntz"))


def convert_zone(clock: Column, source: str | None, target: str | None) -> Column:
    return F.convert_timezone(F.lit(source), F.lit(target), clock) if source and target else clock
