"""A source's `where` and `where_not`, which select rows by the text of their columns before anything is parsed."""

import logging
from dataclasses import dataclass
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.columns import Field, require_column
from nf_spark.ingest.delimited import MALFORMED
from nf_spark.ingest.files import column
from nf_spark.ingest.values import unwrapped
from nf_spark.panel.findings import Finding, record
from nf_spark.settings.sources import Location
from nf_spark.tables.cells import NO_TEXT, SPACE

log = logging.getLogger(__name__)

_MOST_SHOWN = 20


@dataclass(frozen=True)
class _Condition:
    """`keeps` says whether the rows with one of the `values` are kept or dropped. `setting` is its dotted key."""

    written: str
    values: list[str]
    keeps: bool
    setting: str

    def text(self, raw: DataFrame, label: str) -> Column:
        name = require_column(raw, self.written, label, self.setting)
        value = column(name)
        if dict(raw.dtypes)[name] in ("float", "double"):
            # Spark writes 10 million as 1.0E7.
            whole = value.try_cast("decimal(38,0)")
            return F.when(whole == value, whole.cast("string")).when(~F.isnan(value), value.cast("string"))
        return value.cast("string")

    def passes(self, raw: DataFrame, label: str) -> Column:
        listed = _comparable(self.text(raw, label)).isin(*(_comparable(F.lit(value)) for value in self.values))
        return listed if self.keeps else ~listed


def _comparable(text: Column) -> Column:
    """In lower case, without spaces, with 3.0 as 3, and empty if it is missing."""
    bare = F.regexp_replace(F.lower(F.translate(unwrapped(text), SPACE, "")), r"^(-?\d+)\.0+$", "$1")
    return F.when(~bare.isin(*sorted(NO_TEXT)), bare).otherwise("")


class RowFilter:
    """A row must have a listed value in every column of `where`, and in no column of `where_not`."""

    def __init__(self, source: Location, label: str, section: str) -> None:
        self._label = label
        self._conditions = [
            _Condition(written, values, key == "where", f"{section}.{key}")
            for key, lists in (("where", source.where), ("where_not", source.where_not))
            for written, values in lists.items()
        ]

    @property
    def fields(self) -> list[Field]:
        """Read as text with the mapped columns, these make a row with a wrongly decoded value unreadable."""
        return [
            Field(f"__where{n}", one.written, "text", setting=one.setting) for n, one in enumerate(self._conditions)
        ]

    def drops(self, raw: DataFrame) -> Column:
        """Never a damaged row, whose value may be another column's. It stays, to be counted as unreadable."""
        if not self._conditions:
            return F.lit(False)
        return ~reduce(Column.__and__, (one.passes(raw, self._label) for one in self._conditions)) & ~self._damaged(raw)

    def _damaged(self, raw: DataFrame) -> Column:
        ragged = F.col(MALFORMED).isNotNull() if MALFORMED in raw.columns else F.lit(False)
        return ragged | F.concat_ws("", *(one.text(raw, self._label) for one in self._conditions)).contains("\ufffd")

    def apply(self, raw: DataFrame) -> DataFrame:
        return raw.where(~self.drops(raw)) if self._conditions else raw

    def report(self, raw: DataFrame) -> None:
        """Log what is dropped, and each listed value that no row has. To keep nothing is an error."""
        if not self._conditions:
            return
        label, listed = self._label, [(one, value) for one in self._conditions for value in one.values]
        seen = (F.bool_or(_comparable(one.text(raw, label)) == _comparable(F.lit(value))) for one, value in listed)
        counts = F.count("*"), F.count_if(self.drops(raw)), F.count_if(self._damaged(raw))
        rows, dropped, damaged, *found = raw.agg(*counts, *seen).collect()[0]
        if dropped and dropped + damaged == rows:
            columns = " ".join(self._values_of(raw, one) for one in self._conditions)
            raise NFSparkError(f"{label}: the row filter keeps none of the {rows:,} rows. {columns}")
        for one in self._conditions:
            absent = [value for (other, value), there in zip(listed, found, strict=True) if other is one and not there]
            if absent and rows:
                message = f"{label}: no row has {_quoted(absent)}. {self._values_of(raw, one)}"
                record(Finding("unused_filter_value", "note", message, len(absent), "values", absent[0], one.setting))
        log.info("%s: the row filter dropped %s of %s rows", label, f"{dropped:,}", f"{rows:,}")

    def _values_of(self, raw: DataFrame, condition: _Condition) -> str:
        value = F.substring(F.coalesce(unwrapped(condition.text(raw, self._label)), F.lit("")), 1, 50)
        counts = raw.groupBy(value.alias("value")).count().orderBy(F.desc("count"), "value").take(_MOST_SHOWN + 1)
        shown = ", ".join(f"'{text}' ({count:,})" for text, count in counts[:_MOST_SHOWN])
        more = " and others" if len(counts) > _MOST_SHOWN else ""
        return (
            f"{condition.setting} lists {_quoted(condition.values)} for the column '{condition.written}', which "
            f"holds {shown}{more}."
        )


def _quoted(values: list[str]) -> str:
    return " or ".join(f"'{value}'" for value in values)
