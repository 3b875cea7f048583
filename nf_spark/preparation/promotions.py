"""From a log's promotion rows to change points, and the zones and days that those rows cover.

A row has item_id, an optional zone, and its days `start` to `end`, which is null if it has not ended.
"""

import datetime
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.preparation.changes import series_keys
from nf_spark.preparation.promotion_features import EncodedFeatures, encode_features
from nf_spark.settings.sources import PromotionFeature, PromotionSource

# Running sums are in fixed point, so that a value that ends cancels exactly.
_SCALE = 10**6
# Records that reach a zone's last trip also cover the days after it, whose promotions come from a plan.
_NO_END = datetime.date(2200, 12, 31)


class PreparedPromotions(NamedTuple):
    """The panel's `tables` by name, and the `cases` and `notes` of the funnel."""

    tables: dict[str, DataFrame]
    cases: dict[str, int]
    notes: list[str]


def prepare_promotions(
    rows: DataFrame,
    source: PromotionSource,
    items: DataFrame,
    sold: DataFrame,
    trips: DataFrame,
    last_day: datetime.date,
    keep: Callable[[DataFrame], DataFrame],
) -> PreparedPromotions:
    """`items` and `trips` are the panel's, and `sold` has the item_id of every line."""
    if not source.features:
        rows = rows.withColumn("promotion", F.lit(1.0))
    features = encode_features(rows, source.features or {"promotion": PromotionFeature()})
    place = ["zone"] if "zone" in rows.columns else []
    ended = F.coalesce("end", F.lit(_NO_END)).alias("end")
    periods = keep(rows.groupBy(*place, "start", ended).count())
    days = keep(trips.groupBy("zone", "date").agg(F.count("*").alias("trips")))
    coverage = periods.groupBy(*place).agg(F.min("start").alias("first"), F.max("end").alias("last"))
    cases = _count_rows(rows, periods, sold, days) | _count_trips(days, coverage, periods)
    if cases.pop("covered") == 0:
        ours, theirs = days.agg(F.min("date"), F.max("date")), periods.agg(F.min("start"), F.max("end"))
        spans = [" to ".join(map(str, span.collect()[0])) for span in (ours, theirs)]
        raise NFSparkError(
            f"promotions covers no trip. The trips are from {spans[0]}, and the promotions from {spans[1]}. Check "
            "promotions.columns, and any promotions.first_date."
        )

    used = rows.join(items, "item_id", how="left_semi")
    if place:
        used = used.join(F.broadcast(days.select("zone").distinct()), "zone", how="left_semi")
    points = keep(sweep(used, features, last_day))
    cases["promotions_overlapping"] = points.agg(F.sum("overlap_days")).collect()[0][0] or 0
    named = (F.col(f"value{n}").alias(name) for n, name in enumerate(features.columns))
    tables = {"promotions": points.where("changed").select(*series_keys(rows), "date", *named)}
    if source.complete:
        cases |= dict.fromkeys(("promotions_uncovered_zones", "promotions_uncovered_days", "promotions_gaps"), 0)
    if cases["promotions_uncovered_zones"] or cases["promotions_uncovered_days"]:
        final = days.groupBy(*place).agg(F.max("date").alias("final"))
        known = coverage.join(final, place, how="inner") if place else coverage.crossJoin(final)
        last = F.when(F.col("last") >= F.col("final"), _NO_END).otherwise(F.col("last"))
        tables["promotion_coverage"] = known.select(*place, "first", last.alias("last"))
    return PreparedPromotions(tables, cases, features.notes)


def sweep(rows: DataFrame, features: EncodedFeatures, last_day: datetime.date) -> DataFrame:
    """A sweep line over each series: from each `date` on, feature n has `value{n}`, which may have `changed`.

    A value is the mean of the rows in force that are not 0, so a flag is on if any row has it. `overlap_days` counts
    the days from that date to the next on which several rows are in force.
    """
    keys, steps, values = series_keys(rows), {"rows": F.lit(1)}, {}
    for n, (name, value) in enumerate(features.columns.items()):
        steps[f"count{n}"] = (value != 0).cast("int")
        values[f"value{n}"] = (F.col(f"count{n}") > 0).cast("float")
        if name in features.numeric:
            steps[f"sum{n}"] = F.rint(value * _SCALE).cast("long")
            mean = F.try_divide(f"sum{n}", F.col(f"count{n}") * _SCALE)
            values[f"value{n}"] = F.coalesce(mean, F.lit(0)).cast("float")
    encoded = rows.select(*keys, "start", "end", *(step.alias(name) for name, step in steps.items()))
    edges = F.posexplode(F.array("start", F.date_add("end", 1))).alias("is_end", "date")
    # One shuffle, of the rows, serves both the aggregation and the window.
    events = encoded.repartition(*keys).select(*keys, *steps, edges).where(F.col("date").isNotNull())
    net = events.groupBy(*keys, "date").agg(
        *(F.sum((1 - 2 * F.col("is_end")) * F.col(one)).alias(one) for one in steps)
    )
    net = net.where(reduce(Column.__or__, (F.col(name) != 0 for name in steps)))

    in_time = Window.partitionBy(*keys).orderBy("date")
    so_far = in_time.rowsBetween(Window.unboundedPreceding, 0)
    points = net.withColumns({name: F.sum(name).over(so_far) for name in steps}).withColumns(values)
    changed = reduce(Column.__or__, (F.col(name) != F.lag(name, 1, 0).over(in_time) for name in values))
    until = F.least(F.lead("date").over(in_time), F.date_add(F.lit(last_day), 1))
    overlap = F.when(F.col("rows") > 1, F.greatest(F.datediff(until, "date"), F.lit(0))).otherwise(0)
    points = points.select(*keys, "date", *values, changed.alias("changed"), overlap.alias("overlap_days"))
    return points.where(F.col("changed") | (F.col("overlap_days") > 0))


def _count_rows(rows: DataFrame, periods: DataFrame, sold: DataFrame, days: DataFrame) -> dict[str, int]:
    unknown = {"promotions_unknown_items": rows.groupBy("item_id").count().join(sold, "item_id", how="left_anti")}
    if "zone" in rows.columns:
        unknown["promotions_unknown_zones"] = periods.join(days, "zone", how="left_anti")
    return {name: table.agg(F.sum("count")).collect()[0][0] or 0 for name, table in unknown.items()}


def _count_trips(days: DataFrame, coverage: DataFrame, periods: DataFrame) -> dict[str, int]:
    """How many trips the records cover, and why they miss the others."""
    days = days.join(coverage, "zone", how="left") if "zone" in coverage.columns else days.crossJoin(coverage)
    in_force = F.col("day").between(F.col("start"), F.col("end"))
    dates = days.select(F.col("date").alias("day")).distinct()
    silent = dates.join(F.broadcast(periods.select("start", "end").distinct()), in_force, how="left_anti")
    days = days.join(silent, F.col("date") == F.col("day"), how="left")
    covered = F.col("date").between(F.col("first"), F.col("last"))
    tests = {
        "covered": covered,
        "promotions_uncovered_zones": F.col("first").isNull(),
        "promotions_uncovered_days": ~covered,
        "promotions_gaps": covered & F.col("day").isNotNull(),
    }
    found = days.agg(*(F.sum(F.when(test, F.col("trips"))).alias(name) for name, test in tests.items())).collect()[0]
    return {name: count or 0 for name, count in found.asDict().items()}
