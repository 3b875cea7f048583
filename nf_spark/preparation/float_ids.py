"""Ids that have gained ".0", as whole numbers do when a table with a blank among them passes through pandas or R."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.ingest.files import column
from nf_spark.ingest.logs import Logs
from nf_spark.panel.findings import Finding, Severity, record
from nf_spark.settings.schema import SOURCES

# Each column of ids, and the kind that they are of.
_KINDS = {"household_id": "household", "item_id": "item", "successor": "item", "zone": "zone", "category": "category"}
_FLOAT = r"^-?\d+\.0+$"


def mend_float_ids(logs: Logs, mode: str, keep: Callable[[DataFrame], DataFrame]) -> Logs:
    """In the log and all side tables. With the `mode` auto, only where a kind of id is written in both ways."""
    tables = {"lines": logs.lines} | {name: getattr(logs, name) for name in SOURCES[1:] if getattr(logs, name)}
    if mode == "keep" or (ids := _all_ids(tables)).where(_is_float(F.col("id"))).isEmpty():
        return logs
    spelled = keep(whole_spellings(ids))
    floats = F.col("whole").isNotNull()
    kinds = spelled.groupBy("kind").agg(
        F.count_if(floats).alias("count"),
        F.min(F.when(floats, F.struct("id", "table"))).alias("example"),
        F.bool_or(F.col("id").rlike(r"^-?\d+$")).alias("mixed"),
        F.bool_or(F.col("id").rlike(r"^-?\d+\.\d*[1-9]\d*$")).alias("decimal"),
    )
    for kind in kinds.where(F.col("count") > 0).collect():
        # Beside 1.1 and 1.2, the id 1.0 is meant.
        if kind.decimal and mode == "auto":
            continue
        severity: Severity = "note"
        message = f'All {kind.kind} ids that are numbers end in ".0". They agree, so they are kept as they are written.'
        if kind.mixed or mode == "strip":
            severity = "warning" if mode == "auto" else "note"
            message = f'Some {kind.kind} ids have gained ".0". They are read without it. Export the column as text.'
            spellings = spelled.where(floats & (F.col("kind") == kind.kind)).select("id", "whole")
            tables = {name: respell(table, kind.kind, spellings) for name, table in tables.items()}
        example = f"{kind.example.id} in {kind.example.table}"
        record(Finding("float_ids", severity, message, kind["count"], "ids", example, "panel.receipts.float_ids"))
    changed: dict[str, Any] = {name: keep(one) for name, one in tables.items() if one is not getattr(logs, name)}
    return replace(logs, **changed)


def _is_float(text: Column) -> Column:
    # The first test spares most ids the regular expression.
    return text.contains(".0") & text.rlike(_FLOAT)


def _all_ids(tables: dict[str, DataFrame]) -> DataFrame:
    def ids_of(name: str, table: DataFrame) -> DataFrame:
        ids = (F.struct(F.lit(_KINDS[key]).alias("kind"), F.col(key).alias("id")) for key in _columns(table))
        return table.select(F.inline(F.array(*ids)), F.lit(SOURCES[0] if name == "lines" else name).alias("table"))

    return reduce(DataFrame.union, (ids_of(name, table) for name, table in tables.items()))


def _columns(table: DataFrame) -> list[str]:
    return [name for name, kind in table.dtypes if name in _KINDS and kind == "string"]


def whole_spellings(ids: DataFrame) -> DataFrame:
    """Each `kind` and `id` with a `table` that has it, and its `whole` spelling if it has gained ".0".

    A float has also lost any leading zeros, so 42.0 is 0042 if that is the only other way in which 42 is written.
    """
    stripped = F.regexp_replace("id", r"\.0+$", "")
    distinct = ids.groupBy("kind", "id").agg(F.min("table").alias("table"))
    numbered = distinct.withColumn("number", F.regexp_replace(stripped, "^0+", ""))
    integers = numbered.where(F.col("id").rlike(r"^\d+$")).groupBy("kind", "number")
    twins = integers.agg(F.when(F.count("*") == 1, F.min("id")).alias("twin"))
    whole = F.when(_is_float(F.col("id")), F.coalesce("twin", stripped))
    return numbered.join(twins, ["kind", "number"], how="left").select("kind", "id", "table", whole.alias("whole"))


def respell(table: DataFrame, kind: str, spellings: DataFrame) -> DataFrame:
    """Replace each `id` of this kind by its `whole` spelling."""
    for name in (name for name in _columns(table) if _KINDS[name] == kind):
        found = spellings.select(F.col("id").alias(name), F.col("whole").alias("__whole"))
        joined = table.join(found, name, how="left").withColumn(name, F.coalesce("__whole", name))
        table = joined.select(*map(column, table.columns))
    return table
