"""Checks on the tables that come with a log. One that does not match the log would be silently ignored."""

from dataclasses import replace
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError, suggest
from nf_spark.ingest.files import column
from nf_spark.ingest.logs import Logs
from nf_spark.ingest.times import is_midnight
from nf_spark.panel.findings import Finding, record
from nf_spark.preparation.changes import series_keys
from nf_spark.preparation.checks import Check, absent, refuse, repeated

_LINKS = {"products": "item_id", "households": "household_id", "stockouts": "item_id", "price_list": "item_id"}
_LINKS |= {"promotions": "item_id"}
_FIRST_LINES = 1000


def check_side_tables(logs: Logs) -> Logs:
    """Reject contradictory rows, and drop exact duplicates. Duplicate prices are dropped later, by `compress`."""
    households, categories, listed = (
        table and table.distinct() for table in (logs.households, logs.categories, logs.price_list)
    )
    checks: list[Check] = []
    if households is not None:
        checks.append((repeated(households, ["household_id"]), "households has differing rows for one household."))
    if categories is not None:
        checks.append((repeated(categories, ["category"]), "categories has differing rows for one category."))
    if listed is not None:
        clash = "price_list has several prices for an item and day. If they are by zone, set price_list.columns.zone."
        checks.append((repeated(listed, [*series_keys(listed), "date"]), clash))
        checks.append((listed.where(F.col("price") <= 0), "price_list: a price must be above zero."))
        if "regular_price" in listed.columns:
            below = listed.where(F.col("regular_price") < F.col("price"))
            checks.append((below, "price_list: regular_price must not be below the price."))
    if logs.promotions is not None:
        checks += _promotion_checks(logs.promotions)
    if logs.stockouts is not None:
        start, end = F.col("start"), F.col("end")
        empty = (
            "stockouts has intervals from midnight to the same midnight. To include the last day, store end as a "
            "date without a time."
        )
        checks.append((logs.stockouts.where(end < start), "stockouts has an end before its start."))
        checks.append((logs.stockouts.where((end == start) & is_midnight(end)), empty))
    refuse(*checks)
    return replace(logs, households=households, categories=categories)


def _promotion_checks(rows: DataFrame) -> list[Check]:
    if rows.isEmpty():
        raise NFSparkError("promotions has no rows. Remove the section if there are none.")
    if "period" in rows.columns:
        odd = "promotions: a period must be a whole number that counts on from promotions.first_period."
        checks = [(rows.where(F.col("start").isNull()), odd)]
    else:
        checks = [(rows.where(F.col("end") < F.col("start")), "promotions has an end before its start.")]
    numbers = (name for name, kind in rows.dtypes if kind == "double" and name != "period")
    large = "promotions: {} is too large for a feature. Divide it, or set its kind to categorical."
    return [*checks, *((rows.where(F.abs(column(name)) > 1e9), large.format(name)) for name in numbers)]


def require_shared_ids(logs: Logs) -> None:
    """Reject a table that shares no id with the log, or in which some ids differ only by their leading zeros."""
    links = {}
    for label, key in _LINKS.items():
        table = getattr(logs, label)
        if table is None:
            continue
        keys = (
            [key, "zone"] if label in ("stockouts", "price_list", "promotions") and "zone" in table.columns else [key]
        )
        links[label] = table.select(*keys)
        if _share_nothing(logs.lines, links[label]) and (theirs := links[label].first()):
            ours = logs.lines.select(*keys).dropna().first() or ()
            raise NFSparkError(
                f"{label} and transactions have no {' and '.join(keys)} in common: one has '{' '.join(theirs)}', the "
                f"other '{' '.join(ours)}'. Check {label}.columns, and that no leading zeros were lost."
            )
    if links and _padding_varies(logs.lines, list(links.values())):
        lost = "{} and transactions spell some ids with different leading zeros. Export {} as text."
        refuse(
            *(
                (_padding_mismatches(logs.lines, ids, key), lost.format(label, key))
                for label, ids in links.items()
                for key in ids.columns
            )
        )


def _share_nothing(lines: DataFrame, ids: DataFrame) -> bool:
    """Tries the log's first lines before all of them, since those nearly always have a shared id."""
    first = F.broadcast(lines.select(*ids.columns).limit(_FIRST_LINES))
    return all(ids.join(ours, ids.columns, how="left_semi").isEmpty() for ours in (first, lines))


def _padding_varies(lines: DataFrame, tables: list[DataFrame]) -> bool:
    """Whether any id is spelled with different numbers of leading zeros. One Spark job checks all tables."""

    def varying(key: str) -> DataFrame:
        spellings = (table.select(key) for table in (lines, *tables) if key in table.columns)
        ids = reduce(DataFrame.union, spellings).distinct()
        return ids.groupBy(_unpadded(key)).count().where(F.col("count") > 1).select("count")

    keys = sorted({key for table in tables for key in table.columns})
    return not reduce(DataFrame.union, map(varying, keys)).isEmpty()


def _padding_mismatches(lines: DataFrame, table: DataFrame, key: str) -> DataFrame:
    """Pairs of ids that only one side has, and that are equal but for leading zeros."""
    ours, theirs = (side.select(key).distinct() for side in (lines, table))
    bare = _unpadded(key).alias("bare")
    in_log = absent(ours, [key], theirs).select(bare, F.col(key).alias("in_log"))
    in_table = absent(theirs, [key], ours).select(bare, F.col(key).alias("in_table"))
    return in_log.join(in_table, "bare", how="inner").drop("bare")


def check_category_names(items: DataFrame, features: DataFrame | None, excluded: list[str]) -> None:
    if features is None and not excluded:
        return
    known = sorted(row[0] for row in items.select("category").distinct().collect())
    for name in excluded:
        if name not in known:
            setting = "panel.category_rules.exclude"
            message = f"{setting}: there is no category '{name}'. {suggest(name, known)}"
            record(Finding("unknown_category", "warning", message, 1, "categories", name, setting))
    described = [] if features is None else sorted(row[0] for row in features.select("category").collect())
    if known and described and not set(known) & set(described):
        raise NFSparkError(
            f"categories names none of the items' categories: it has '{described[0]}'. {suggest(described[0], known)}"
        )


def _unpadded(key: str) -> Column:
    return F.regexp_replace(key, "^0+", "")
