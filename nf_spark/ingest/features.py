"""Feature columns: inferring which are numeric, and applying their buckets and groups."""

from itertools import pairwise

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.ingest import values
from nf_spark.ingest.columns import ColumnKind, Field, require_column
from nf_spark.ingest.delimited import MALFORMED
from nf_spark.ingest.files import column
from nf_spark.panel.findings import Finding, record
from nf_spark.settings.sources import Feature, Source
from nf_spark.tables.cells import SPREADSHEET_ERROR


def feature_fields(raw: DataFrame, features: dict[str, Feature], source: Source, label: str) -> list[Field]:
    """Decide which features are numbers. A text column is, if all of it parses and no value has a leading zero."""
    setting = f"{label}.features"
    names = {name: require_column(raw, feature.written(name), label, setting) for name, feature in features.items()}
    kinds = {name: dict(raw.dtypes)[found] for name, found in names.items()}
    numeric = {name: values.is_numeric(kind) for name, kind in kinds.items()}
    if MALFORMED in raw.columns and features:
        verdicts = raw.agg(*(_reads_as_numbers(column(found), source.decimal) for found in names.values()))
        for name, (plainly, with_point, with_comma, strays, stray) in zip(names, verdicts.collect()[0], strict=True):
            numeric[name] = bool(plainly or with_point != with_comma)
            if with_point and not numeric[name] and features[name] == Feature():
                message = f"{label}: {name} fits both decimal marks, so it is text. Set decimal if it is a number."
                record(Finding("ambiguous_feature", "warning", message, 1, "features", name, "decimal"))
            elif strays and not numeric[name] and features[name] == type(features[name])():
                message = (
                    f"{label}: most values of {name} are numbers, but not all, so it is read as text. Fix the others, "
                    "or set its kind."
                )
                record(Finding("mixed_feature", "warning", message, strays, "rows", stray, f"{setting}.{name}.kind"))

    def kind_of(name: str, feature: Feature) -> ColumnKind:
        inferred = feature.kind == "auto" and not feature.has_levels and numeric[name]
        return "number" if inferred or feature.buckets or feature.kind == "numeric" else "text"

    return [Field(name, one.written(name), kind_of(name, one), setting=setting) for name, one in features.items()]


def _reads_as_numbers(text: Column, decimal: str | None) -> Column:
    """Whether all rows parse: with the given decimal mark, with a point, and with a comma.

    Then the number of rows that do not, and one of them, if the rest look like measurements and not like codes.
    """
    counted = ~values.is_blank(text, "string") & F.col(MALFORMED).isNull()
    readings = [
        values.as_number(text, "string", mark).isNotNull() for mark in (decimal, decimal or ".", decimal or ",")
    ]
    verdicts = (F.bool_and(F.when(counted, read & ~text.rlike(r"^\s*0\d"))) for read in readings)
    stray = F.when(counted & ~readings[1] & ~readings[2], F.substring(text, 1, 100))
    measured = F.bool_or(text.rlike(rf"^\s*-?\d+[.,]\d+\s*$|^{SPREADSHEET_ERROR.pattern}$"))
    few = 2 * F.count(stray) < F.count_if(counted)
    return F.struct(*verdicts, F.when(measured & few, F.count(stray)), F.min(stray))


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
