"""Through a column mapping to a typed table, in which every unreadable value is marked."""

import logging
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Literal

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError, suggest
from nf_spark.ingest import times, values
from nf_spark.ingest.files import MALFORMED, column
from nf_spark.settings.sources import Feature, Source

log = logging.getLogger(__name__)

# Why a row could not be read, and null otherwise.
PROBLEM = "__problem"

# A "date" has no time of day, and a "day" may have one. An "end" is a time at which a bare date includes that day.
Kind = Literal["id", "text", "number", "flag", "date", "day", "time", "end"]
_TIME_KINDS = ("date", "day", "time", "end")
_TIME_TYPES = ("date", "timestamp", "timestamp_ntz")


@dataclass(frozen=True)
class Field:
    """One column of the result: its name, the user's name for it, and the setting that links the two."""

    name: str
    written: str
    kind: Kind
    required: bool = False
    setting: str | None = None


def find_column(table: DataFrame, written: str) -> str | None:
    """The column of this name, or else the only one that differs from it in case and spacing alone."""
    if written in table.columns:
        return written

    def folded(name: str) -> str:
        return "_".join(name.lstrip("\ufeff").casefold().split())

    close = [name for name in table.columns if folded(name) == folded(written)]
    return close[0] if len(close) == 1 else None


def require_column(table: DataFrame, written: str, label: str, setting: str | None) -> str:
    found = find_column(table, written)
    if found is None:
        hint = suggest(written, (name for name in table.columns if name != MALFORMED))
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
    raw: DataFrame, fields: list[Field], source: Source, label: str, order: str, store_zone: str | None
) -> DataFrame:
    """Convert the mapped columns, drop blank rows, and add `PROBLEM`. `order` is that of written dates."""
    names = [require_column(raw, field.written, label, field.setting) for field in fields]
    kinds = [dict(raw.dtypes)[name] for name in names]
    malformed = F.col(MALFORMED) if MALFORMED in raw.columns else F.lit(None).cast("string")
    table = raw.select(malformed.alias(MALFORMED), *(column(name).alias(f"raw{n}") for n, name in enumerate(names)))

    # Separate projections keep Spark from parsing a value once for each use.
    simple, parts, converted, blanks = {}, {}, {}, []
    for n, (field, kind) in enumerate(zip(fields, kinds, strict=True)):
        value = F.col(f"raw{n}")
        simple[f"raw{n}_simple"] = _read_simple(value, kind, field.kind, source, store_zone)
        unusual = F.col(f"raw{n}_simple").isNull()
        if field.kind in _TIME_KINDS and kind not in _TIME_TYPES:
            parts[f"raw{n}_parts"] = F.when(unusual, times.stamp_parts(value))
        converted[f"value{n}"] = _convert(f"raw{n}", kind, field.kind, source, order, store_zone)
        blanks.append(F.when(unusual, values.is_blank(value, kind, text=field.kind == "text")).otherwise(False))
    table = table.withColumns(simple).withColumns(parts).withColumns(converted)

    ragged = F.concat(
        F.lit("a row has another number of fields than the header: '"),
        F.substring(MALFORMED, 1, 200),
        F.lit(f"'. Check {label}.delimiter, and set {label}.multiline if quoted fields hold line breaks."),
    )
    problems = [_problem(field, n, blanks[n], label) for n, field in enumerate(fields)]
    all_blank = reduce(Column.__and__, blanks) & ~F.coalesce(F.col(MALFORMED).rlike(r"[^\s,;|]"), F.lit(False))
    named = (F.col(f"value{n}").alias(field.name) for n, field in enumerate(fields))
    return table.where(~all_blank).select(*named, F.coalesce(ragged, *problems).alias(PROBLEM))


def warn_of_unzoned_times(raw: DataFrame, field: Field, source: Source, label: str) -> None:
    name = require_column(raw, field.written, label, field.setting)
    kind = dict(raw.dtypes)[name]
    if source.time_zone:
        zone: str | None = source.time_zone
    elif kind == "timestamp":
        zone = raw.sparkSession.conf.get("spark.sql.session.timeZone")
    elif kind == "string" and raw.limit(100).where(times.in_utc(times.stamp_parts(column(name)))).first():
        zone = "UTC"
    else:
        return
    log.warning("%s: days are taken in %s. If the stores are elsewhere, set panel.time_zone.", label, zone)


def _read_simple(value: Column, kind: str, wanted: Kind, source: Source, store_zone: str | None) -> Column:
    """The value of text in its commonest spelling, which spares it the general rules. Null otherwise."""
    if kind != "string" or wanted == "flag":
        return F.lit(None)
    if wanted in _TIME_KINDS:
        return times.simple_time(value, source.time_zone, store_zone)
    return values.simple_number(value, source.decimal) if wanted == "number" else values.simple_text(value)


def _convert(name: str, kind: str, wanted: Kind, source: Source, order: str, store_zone: str | None) -> Column:
    value, simple = F.col(name), F.col(f"{name}_simple")
    if wanted == "number":
        return F.coalesce(simple, values.as_number(value, kind, source.decimal))
    if wanted in ("id", "text", "flag"):
        general = {"id": values.as_id, "text": values.as_text, "flag": values.as_flag}[wanted]
        return F.coalesce(simple, general(value, kind))
    if kind in _TIME_TYPES:
        time, has_clock = times.typed_time(value, kind, source.time_zone, store_zone), F.lit(kind != "date")
    else:
        parts = F.col(f"{name}_parts")
        time = F.coalesce(simple, times.written_time(parts, order, source.time_zone, store_zone or source.time_zone))
        has_clock = F.coalesce(times.has_clock(parts), simple.isNotNull() & times.simple_has_clock(value))
    if wanted in ("date", "day") and kind == "timestamp":
        # Many tools store a date as midnight UTC, which is the day before in the Americas.
        utc = times.instant_from_micros(F.unix_micros(value))
        time = F.when(times.is_midnight(utc), utc).otherwise(time)
    # Exports write 1900-01-01 or 9999-12-31 where they have no date. For a sale, neither can be meant.
    if wanted == "time":
        return F.when(F.year(time).between(1901, 2200), time)
    if wanted in ("date", "day"):
        return F.when(times.is_midnight(time) | F.lit(wanted == "day"), time.cast("date"))
    return F.when(has_clock, time).otherwise(F.timestamp_add("DAY", F.lit(1), time))


def _problem(field: Field, n: int, blank: Column, label: str) -> Column:
    dates = f"Write it like 2024-03-31 or 31/03/2024 17:05, or check {label}.date_order."
    complaint = {
        "id": "an id that has been rounded, as spreadsheets do. Export the column as text.",
        "text": "not readable text.",
        "number": f"not a number. If it has a comma, set {label}.decimal to ',' or '.'.",
        "flag": "neither true nor false.",
        "date": "not a date without a time of day. Write it like 2024-03-31.",
    }.get(field.kind, f"not a readable date. {dates}")
    text = F.substring(F.col(f"raw{n}").cast("string"), 1, 100)
    undecoded = f"not in the expected encoding. Set {label}.encoding, for example to windows-1252."
    reason = F.when(text.contains("\ufffd"), undecoded).otherwise(complaint)
    unreadable = F.concat(F.lit(f"column '{field.written}' holds '"), text, F.lit("', which is "), reason)
    empty = F.lit(f"column '{field.written}' is empty. Fill in or remove those rows." if field.required else None)
    return F.when(blank, empty).when(F.col(f"value{n}").isNull(), unreadable)


def count_problems(table: DataFrame) -> tuple[int, int, str | None]:
    """The number of rows, how many of them could not be read, and why one could not."""
    rows, count, example = table.agg(F.count("*"), F.count(PROBLEM), F.min(PROBLEM)).collect()[0]
    return rows, count, example


def feature_fields(raw: DataFrame, features: dict[str, Feature], source: Source, label: str) -> list[Field]:
    """Decide which features are numbers. Text is, if all of it reads as numbers and none has a leading zero."""
    setting = f"{label}.features"
    names = {name: require_column(raw, name, label, setting) for name in features}
    kinds = {name: dict(raw.dtypes)[found] for name, found in names.items()}
    numeric = {name: values.is_numeric(kind) for name, kind in kinds.items()}
    if MALFORMED in raw.columns and features:
        verdicts = raw.agg(*(_reads_as_numbers(column(found), source.decimal) for found in names.values()))
        numeric = dict(zip(names, verdicts.collect()[0], strict=True))

    def kind_of(name: str, feature: Feature) -> Kind:
        by_look = feature.kind == "auto" and not feature.groups and numeric[name]
        return "number" if by_look or feature.buckets or feature.kind == "numeric" else "text"

    return [Field(name, name, kind_of(name, feature), setting=setting) for name, feature in features.items()]


def _reads_as_numbers(text: Column, decimal: str | None) -> Column:
    number = values.as_number(text, "string", decimal).isNotNull() & ~text.rlike(r"^\s*0\d")
    return F.bool_and(F.when(~values.is_blank(text, "string", text=False), number))


def bucket_features(table: DataFrame, features: dict[str, Feature]) -> DataFrame:
    """Replace values by the names of their buckets or groups. A bucket includes its lower edge; missing stays null."""
    for name, feature in features.items():
        value, edges = column(name), feature.buckets
        cases = [(value.isin(members), group) for group, members in feature.groups.items()]
        if edges:
            cases = [(value < edges[0], f"under {edges[0]:.10g}"), (value >= edges[-1], f"{edges[-1]:.10g} and over")]
            cases += [(value < high, f"{low:.10g} to under {high:.10g}") for low, high in pairwise(edges)]
        if cases:
            table = table.withColumn(name, F.coalesce(*(F.when(*case) for case in cases), value.cast("string")))
    return table
