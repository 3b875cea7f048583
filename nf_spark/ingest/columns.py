"""Applying a column mapping and parsing each column. Rows with an unreadable value are marked."""

from dataclasses import dataclass
from functools import reduce
from typing import Literal

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError, suggest
from nf_spark.ingest import times, values
from nf_spark.ingest.delimited import FILE, MALFORMED
from nf_spark.ingest.files import column
from nf_spark.ingest.numeric_times import TimeUnit, as_time_number
from nf_spark.panel.findings import Finding, record
from nf_spark.settings.sources import Source
from nf_spark.tables.cells import NO_ID, NO_TEXT, NO_VALUE
from nf_spark.tables.grid import folded

# Why a row could not be read, and what it holds. Both are null for any other row.
PROBLEM, WRITTEN = "__problem", "__written"
# Why a line has no row in a joined table, and null if it has.
UNMATCHED = "__unmatched"

# A "date" has no time of day, and a "day" may have one. An "end" is a time at which a bare date includes that day.
ColumnKind = Literal["id", "text", "number", "flag", "date", "day", "time", "end"]
_TIME_KINDS = ("date", "day", "time", "end")
_TIME_TYPES = ("date", "timestamp", "timestamp_ntz")
_MISSING = {"text": NO_TEXT, "id": NO_ID}


@dataclass(frozen=True)
class Field:
    """One column of the result: its name, the user's name for it, and the setting that links the two.

    `decimal` and `unit` say how its numbers are to be read.
    """

    name: str
    written: str
    kind: ColumnKind
    required: bool = False
    setting: str | None = None
    decimal: str | None = None
    unit: TimeUnit | None = None


def find_column(table: DataFrame, written: str) -> str | None:
    """The column of this name, or else the only one that differs from it in case and spacing alone."""
    if written in table.columns:
        return written
    close = [name for name in table.columns if folded(name) == folded(written)]
    return close[0] if len(close) == 1 else None


def require_column(table: DataFrame, written: str, label: str, setting: str | None) -> str:
    found = find_column(table, written)
    if found is None:
        hint = suggest(written, (name for name in table.columns if name not in (MALFORMED, FILE)))
        raise NFSparkError(f"{label} has no column '{written}'. {hint}" + (f" Check {setting}." if setting else ""))
    return found


def written_stamps(raw: DataFrame, fields: list[Field], label: str) -> DataFrame | None:
    """All the dates and times that are not typed as such, in the one column `value`."""
    names = [require_column(raw, field.written, label, field.setting) for field in fields]
    stamps = [
        column(name).cast("string")
        for name, field in zip(names, fields, strict=True)
        if field.kind in _TIME_KINDS and dict(raw.dtypes)[name] not in _TIME_TYPES
    ]
    return raw.select(F.explode(F.array(*stamps)).alias("value")) if stamps else None


def typed_table(
    raw: DataFrame, fields: list[Field], source: Source, label: str, section: str, order: str, store_zone: str | None
) -> DataFrame:
    """Convert the mapped columns, drop blank rows, and add `PROBLEM`, `WRITTEN` and `FILE`. Dates are in `order`."""
    names = [require_column(raw, field.written, label, field.setting) for field in fields]
    kinds = [dict(raw.dtypes)[name] for name in names]
    internal = (
        F.col(name) if name in raw.columns else F.lit(None).cast("string").alias(name)
        for name in (MALFORMED, FILE, UNMATCHED)
    )
    table = raw.select(*internal, *(column(name).alias(f"raw{n}") for n, name in enumerate(names)))

    # Separate projections keep Spark from parsing a value once for each use.
    simple, counted, parts, converted, blanks = {}, {}, {}, {}, []
    for n, (field, kind) in enumerate(zip(fields, kinds, strict=True)):
        value = F.col(f"raw{n}")
        simple[f"raw{n}_simple"] = _read_simple(value, kind, field, source, store_zone)
        unusual = F.col(f"raw{n}_simple").isNull()
        if field.unit:
            counted[f"raw{n}_seconds"] = field.unit.seconds(F.col(f"raw{n}_number"))
            simple[f"raw{n}_number"] = as_time_number(value)
            parts[f"raw{n}_parts"] = F.when(unusual & F.col(f"raw{n}_number").isNull(), times.stamp_parts(value))
        elif field.kind in _TIME_KINDS and kind not in _TIME_TYPES:
            parts[f"raw{n}_parts"] = F.when(unusual, times.stamp_parts(value))
        converted[f"value{n}"] = _convert(f"raw{n}", kind, field, source, order, store_zone)
        blanks.append(
            F.when(unusual, values.is_blank(value, kind, _MISSING.get(field.kind, NO_VALUE))).otherwise(False)
        )
    table = table.withColumns(simple).withColumns(counted | parts).withColumns(converted)

    ragged = F.concat(
        F.lit("a row has another number of fields than the header: '"),
        F.substring(MALFORMED, 1, 200),
        F.lit(f"'. Check {section}.delimiter, and that every quote is closed."),
    )
    problems = [_problem(field, n, blanks[n], section) for n, field in enumerate(fields)]
    all_blank = reduce(Column.__and__, blanks) & ~F.coalesce(F.col(MALFORMED).rlike(r"[^\s,;|]"), F.lit(False))
    named = (F.col(f"value{n}").alias(field.name) for n, field in enumerate(fields))
    cells = F.to_json(F.struct(*(F.col(f"raw{n}").cast("string").alias(name) for n, name in enumerate(names))))
    written = F.when(F.col(PROBLEM).isNotNull(), F.coalesce(MALFORMED, cells))
    checked = table.where(~all_blank).withColumn(PROBLEM, F.coalesce(ragged, *problems))
    return checked.select(
        *named, PROBLEM, written.alias(WRITTEN), F.when(F.col(PROBLEM).isNotNull(), F.col(FILE)).alias(FILE)
    )


def warn_of_unzoned_times(raw: DataFrame, field: Field, source: Source, label: str) -> None:
    name = require_column(raw, field.written, label, field.setting)
    kind = dict(raw.dtypes)[name]
    if source.time_zone:
        zone: str | None = source.time_zone
    elif kind == "timestamp":
        zone = raw.sparkSession.conf.get("spark.sql.session.timeZone")
    elif field.unit.is_utc if field.unit else kind == "string" and _starts_in_utc(raw, name):
        zone = "UTC"
    else:
        return
    message = f"{label}: days are taken in {zone}. If the stores are elsewhere, set panel.time_zone."
    record(Finding("time_zone", "warning", message, 1, "columns", field.written, "panel.time_zone"))


def _starts_in_utc(raw: DataFrame, name: str) -> bool:
    return not raw.limit(100).where(times.in_utc(times.stamp_parts(column(name)))).isEmpty()


def _read_simple(value: Column, kind: str, field: Field, source: Source, store_zone: str | None) -> Column:
    """The fast path: the value of text in its commonest spelling, and otherwise null."""
    wanted = field.kind
    if kind != "string" or wanted == "flag":
        return F.lit(None)
    if wanted in _TIME_KINDS:
        return times.simple_time(value, source.time_zone, store_zone)
    return (
        values.simple_number(value, field.decimal or source.decimal)
        if wanted == "number"
        else values.simple_text(value)
    )


def _convert(name: str, kind: str, field: Field, source: Source, order: str, store_zone: str | None) -> Column:
    value, simple, wanted = F.col(name), F.col(f"{name}_simple"), field.kind
    if wanted == "number":
        return F.coalesce(simple, values.as_number(value, kind, field.decimal or source.decimal))
    if wanted in ("id", "text", "flag"):
        general = {"id": values.as_id, "text": values.as_text, "flag": values.as_flag}[wanted]
        return F.coalesce(simple, general(value, kind))
    if kind in _TIME_TYPES:
        time, has_clock = times.typed_time(value, kind, source.time_zone, store_zone), F.lit(kind != "date")
    else:
        parts = F.col(f"{name}_parts")
        time = F.coalesce(simple, times.written_time(parts, order, source.time_zone, store_zone or source.time_zone))
        has_clock = F.coalesce(times.has_clock(parts), simple.isNotNull() & times.simple_has_clock(value))
    if unit := field.unit:
        seconds = F.col(f"{name}_seconds")
        time = F.coalesce(unit.local_time(seconds, source.time_zone, store_zone), time)
        has_clock = F.when(seconds.isNotNull(), unit.has_clock(seconds)).otherwise(has_clock)
    if wanted in ("date", "day") and kind == "timestamp":
        # Many tools store a date as midnight UTC, which is the day before in the Americas.
        utc = times.instant_from_micros(F.unix_micros(value))
        time = F.when(times.is_midnight(utc), utc).otherwise(time)
    # Exports use 1900-01-01 and 9999-12-31 as placeholders for a missing date. No sale has such a date.
    if wanted == "time":
        return F.when(F.year(time).between(1901, 2200), time)
    if wanted in ("date", "day"):
        return F.when(times.is_midnight(time) | F.lit(wanted == "day"), time.cast("date"))
    return F.when(has_clock, time).otherwise(F.timestamp_add("DAY", F.lit(1), time))


def _problem(field: Field, n: int, blank: Column, section: str) -> Column:
    dates = f"Write it like 2024-03-31 or 31/03/2024 17:05, or check {section}.date_order."
    complaint = {
        "id": "an id that has been rounded or lost, as in a spreadsheet. Export the column as text.",
        "text": "not readable text.",
        "number": f"not a number with the decimal mark of the rest. Fix it, or set {section}.decimal.",
        "flag": "neither true nor false.",
        "date": "not a date without a time of day. Write it like 2024-03-31.",
    }.get(field.kind, f"not a readable date. {dates}")
    text = F.substring(F.col(f"raw{n}").cast("string"), 1, 100)
    undecoded = f"not in the expected encoding. Set {section}.encoding, for example to windows-1252."
    reason = F.when(text.contains("\ufffd"), undecoded)
    if field.kind in _TIME_KINDS:
        counted = f"{'not a date' if field.kind == 'date' else 'no time'} in the unit of the rest"
        advice = f"Write it like 2024-03-31, or check {section}.time_unit."
        is_number = as_time_number(text).isNotNull()
        reason = reason.when(is_number, f"a number, and {counted if field.unit else 'not a readable date'}. {advice}")
    reason = reason.otherwise(complaint)
    unreadable = F.concat(F.lit(f"column '{field.written}' holds '"), text, F.lit("', which is "), reason)
    remedy = F.coalesce(UNMATCHED, F.lit("Fill in or remove those rows."))
    empty = F.concat(F.lit(f"column '{field.written}' is empty. " if field.required else None), remedy)
    return F.when(blank, empty).when(F.col(f"value{n}").isNull(), unreadable)
