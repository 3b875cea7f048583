"""Promotion features as numeric columns, which are all 0 where there is no promotion."""

from collections.abc import Mapping
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.files import column
from nf_spark.panel.findings import Finding, record
from nf_spark.panel.promotions import UNRECORDED_CUT
from nf_spark.settings.sources import PromotionFeature
from nf_spark.tables.cells import FLAGS, NO_VALUE

# A what-if's changes have the features as columns, beside these.
_RESERVED = {"item_id", "zone", "date", "category", "start", "end", "price", "price_factor", "available"}
_RESERVED |= {"regular_price", "household_id", UNRECORDED_CUT}
_MANY_COLUMNS = 12
_MOST_VALUES = 1000
_OTHER = "other"


class EncodedFeatures(NamedTuple):
    """Each column's expression, by name. `numeric` names those that are not 0/1, and `notes` are for the funnel."""

    columns: dict[str, Column]
    numeric: list[str]
    notes: list[str]


def encode_features(rows: DataFrame, features: Mapping[str, PromotionFeature]) -> EncodedFeatures:
    """A number stays as it is, a flag is one column, and any other text has a column `feature=level` for each level."""
    columns, numeric, notes = [], [], []
    for name, feature in features.items():
        if name.casefold() in _RESERVED:
            raise NFSparkError(f"promotions: '{name}' is the name of a standard column, so it cannot be a feature.")
        if dict(rows.dtypes)[name] != "string":
            columns.append((name, F.coalesce(column(name), F.lit(0.0))))
            numeric.append(name)
            continue
        tests, pooled = _levels(rows, name, feature)
        columns += [(label, F.when(test, 1.0).otherwise(0.0)) for label, test in tests.items()]
        if pooled:
            kept = f"the {feature.max_levels - 1} commonest have a column each"
            notes.append(f"The promotion feature {name} has too many levels: {kept}, and the rest are {name}={_OTHER}")
    names = [name.casefold() for name, _ in columns]
    if twice := [name for name in names if names.count(name) > 1]:
        raise NFSparkError(f"promotions: two features give the column '{twice[0]}'. Rename one.")
    if len(columns) > _MANY_COLUMNS:
        message = f"promotions: {len(columns)} feature columns will slow the fit, whose cost is quadratic in them."
        record(
            Finding("many_promotion_columns", "note", message, len(names), "columns", names[-1], "promotions.features")
        )
    return EncodedFeatures(dict(columns), numeric, notes)


def _levels(rows: DataFrame, name: str, feature: PromotionFeature) -> tuple[dict[str, Column], bool]:
    """When each of a text feature's columns is 1, and whether rare levels were pooled. Case makes no difference."""
    value = F.lower(column(name))
    written = rows.where(column(name).isNotNull()).groupBy(column(name).alias("spelling")).count()
    counts = written.groupBy(F.lower("spelling").alias("level")).agg(F.min("spelling"), F.sum("count").alias("rows"))
    found = {level: text for level, text, _ in counts.orderBy(F.desc("rows"), "level").limit(_MOST_VALUES).collect()}
    named = feature.flag if isinstance(feature.flag, list) else feature.none or []
    if len(found) < _MOST_VALUES and (absent := [one for one in named if one.lower() not in found]):
        setting = f"promotions.features.{name}"
        message = f"{setting}: no row has the value {' or '.join(absent)}."
        record(Finding("unknown_promotion_value", "warning", message, len(absent), "values", absent[0], setting))

    if isinstance(feature.flag, list):
        return {name: value.isin([one.lower() for one in feature.flag])}, False
    if feature.none is None and found.keys() - NO_VALUE <= FLAGS.keys():
        return {name: value.isin([text for text, true in FLAGS.items() if true])}, False
    none = ["0", *sorted(NO_VALUE)] if feature.none is None else [one.lower() for one in feature.none]
    levels, promoted = [level for level in found if level not in none], value.isNotNull() & ~value.isin(none)
    if feature.flag or not levels:
        return {name: promoted}, False
    if len(levels) <= feature.max_levels:
        return {f"{name}={found[level]}": value == level for level in sorted(levels)}, False
    kept = sorted([level for level in levels if level != _OTHER][: feature.max_levels - 1])
    own = {f"{name}={found[level]}": value == level for level in kept}
    return own | {f"{name}={_OTHER}": promoted & ~value.isin(kept)}, True
