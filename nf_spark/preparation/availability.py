"""Spark steps for availability. A closure is the days `first` to `last` on which an item_id is off sale in a zone."""

import datetime
import math

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.preparation.changes import compress
from nf_spark.preparation.prices import is_early

_SERIES = ["item_id", "zone"]
# A pause in sales is implausible below this chance, counted in weeks. In days sales bunch more, so the bar is higher.
_CHANCE_IN_WEEKS, _CHANCE_IN_DAYS = 1e-4, 1e-9
_SHORTEST_PAUSE = 10
# A store lacks an item if it should have sold this many, over this many days. Tastes differ, so that is a lot.
_MISSED_SALES, _MISSED_DAYS = 30, 28


def stockout_closures(stockouts: DataFrame, trips: DataFrame, max_share: float, last_day: datetime.date) -> DataFrame:
    """Close the days on which an item is out of stock during more than `max_share` of its zone's trips.

    An interval includes its start and excludes its end. One without an end lasts to `last_day`.
    """
    horizon = F.lit(last_day + datetime.timedelta(days=1)).cast("timestamp_ntz")
    intervals = stockouts.withColumn("end", F.least("end", horizon)).where(F.col("start") < F.col("end"))
    first_whole = F.date_add(F.timestamp_add("MICROSECOND", F.lit(-1), "start").cast("date"), 1)
    last_whole = F.date_sub(F.col("end").cast("date"), 1)
    whole = intervals.select(*_SERIES, first_whole.alias("first"), last_whole.alias("last"))
    whole = whole.where((F.col("first") <= F.col("last")) & F.lit(max_share < 1))
    partial = _shares_missed(_parts_of_days(intervals), trips).where(F.col("share") > max_share)
    return whole.unionByName(partial.select(*_SERIES, F.col("date").alias("first"), F.col("date").alias("last")))


def _parts_of_days(intervals: DataFrame) -> DataFrame:
    """The `start` and `end` of each interval within a `date` that it covers in part: its first or its last."""
    edge = F.explode(F.array_distinct(F.array(F.col("start").cast("date"), F.col("end").cast("date"))))
    edges = intervals.select(*_SERIES, "start", "end", edge.alias("date"))
    opens, closes = F.col("date").cast("timestamp_ntz"), F.date_add("date", 1).cast("timestamp_ntz")
    parts = edges.withColumns({"start": F.greatest("start", opens), "end": F.least("end", closes)})
    return parts.where((F.col("start") < F.col("end")) & ((F.col("start") > opens) | (F.col("end") < closes)))


def _shares_missed(parts: DataFrame, trips: DataFrame) -> DataFrame:
    """The `share` of a zone's trips on a date that fall in any of an item's `parts`.

    A sweep line avoids a range join: the parts' endpoints are sorted with the trips, and take a running count of them.
    """
    day = ["zone", "date"]
    midnight = F.col("date").cast("timestamp_ntz")
    # A trip known only by its date is placed at noon.
    time = F.when(F.col("time") == midnight, F.timestamp_add("HOUR", F.lit(12), midnight)).otherwise(F.col("time"))
    visits = trips.select(*day, time.alias("time"), F.lit(1).alias("trip"))
    visits = visits.join(parts.select(*day).distinct(), day, how="left_semi")
    ends = F.posexplode(F.array("start", "end")).alias("is_end", "time")
    both = parts.select("item_id", *day, ends, F.lit(0).alias("trip")).unionByName(visits, allowMissingColumns=True)
    of_day = Window.partitionBy(*day).orderBy("time", "trip")
    counts = {
        "earlier": F.sum("trip").over(of_day.rowsBetween(Window.unboundedPreceding, 0)),
        "trips": F.sum("trip").over(of_day.rowsBetween(Window.unboundedPreceding, Window.unboundedFollowing)),
    }
    marks = both.withColumns(counts).where((F.col("trip") == 0) & (F.col("trips") > 0))

    of_item = Window.partitionBy("item_id", *day).orderBy("time")
    open_parts = F.sum(1 - 2 * F.col("is_end")).over(of_item.rowsBetween(Window.unboundedPreceding, 0))
    missed = F.when(open_parts > 0, F.lead("earlier").over(of_item) - F.col("earlier"))
    by_day = marks.withColumn("missed", missed).groupBy("item_id", *day)
    return by_day.agg((F.sum("missed") / F.max("trips")).alias("share"))


def retirement_closures(
    sales: DataFrame, after_days: int, last_day: datetime.date, test_from: datetime.date | None = None
) -> DataFrame:
    """Close an item once `after_days` have passed since its last sale in the zone.

    A sale from `test_from` on changes no earlier day: it reopens the item from its own day.
    """
    test_day = F.when(F.col("date") >= F.lit(test_from).cast("date"), F.col("date")).alias("test_day")
    seen = sales.groupBy(*_SERIES, test_day).agg(F.max("date").alias("date"))
    last = F.date_sub(F.lead("date").over(Window.partitionBy(*_SERIES).orderBy("date")), 1)
    gaps = seen.select(*_SERIES, F.date_add("date", after_days + 1).alias("first"), last.alias("last"))
    return gaps.where(F.col("first") <= F.least("last", F.lit(last_day)))


def pause_closures(
    sales: DataFrame, last_day: datetime.date, test_from: datetime.date | None = None, unscored: float = 1.0
) -> DataFrame:
    """Close an item while its sales stop for longer than its rate makes plausible.

    The rate is the share of its other weeks, or days, with a sale. The closure leaves a usual interval between sales
    open at either end. In the test weeks only the share `unscored` of households is seen, and no sale changes an
    earlier day: an item closes once the pause has become implausible, and reopens on the day of a sale.
    """
    end = F.unix_date(F.lit(last_day)) + 1
    horizon = end if test_from is None else F.unix_date(F.lit(test_from))
    day, following = F.col("day"), F.col("following")
    days = sales.select(*_SERIES, F.unix_date("date").alias("day")).repartition(*_SERIES).distinct()
    series = Window.partitionBy(*_SERIES)
    days = days.withColumn("following", F.lead("day").over(series.orderBy("day")))
    early, closed = day < horizon, F.coalesce(following < horizon, F.lit(False))
    own_pause = F.when(closed, following - day - 1).otherwise(0)
    # A week is counted at its last sale before the test weeks.
    ends_week = early & (~closed | (F.floor(following / 7) > F.floor(day / 7)))
    counts = {
        "days": F.count_if(early).over(series),
        "weeks": F.count_if(ends_week).over(series),
        "span": F.max(F.when(early, day)).over(series) - F.min(day).over(series) + 1 - own_pause,
    }
    pauses = days.withColumns(counts).where((F.coalesce(following, end) - day > _SHORTEST_PAUSE) & (F.col("days") > 0))

    def implausible(hits: str, length: int, chance: float) -> Column:
        periods = F.greatest(F.col("span") / length, F.col(hits))
        return length * math.log(chance) / F.log(1 - F.col(hits) / (periods + 2))

    wait = F.least(implausible("weeks", 7, _CHANCE_IN_WEEKS), implausible("days", 1, _CHANCE_IN_DAYS))
    pauses = pauses.withColumns(
        {"wait": F.greatest(wait, F.lit(_SHORTEST_PAUSE)), "usual": F.round(F.col("span") / F.col("days"))}
    )
    silent = F.greatest(F.least(following, horizon) - day - 1, F.lit(0))
    noticed = F.greatest(day + 1, horizon) + F.ceil(F.try_divide(F.col("wait") - silent, F.lit(unscored)))
    first = F.when(silent >= F.col("wait"), day + F.col("usual")).when(~closed, noticed)
    last = following - F.when(closed, F.col("usual")).otherwise(1)
    closures = pauses.select(*_SERIES, first.alias("first"), last.alias("last"))
    closures = closures.where(F.col("first") <= F.least("last", end - 1))
    return closures.withColumns({name: F.date_from_unix_date(F.col(name).cast("int")) for name in ("first", "last")})


def range_closures(sales: DataFrame, test_from: datetime.date | None = None) -> DataFrame:
    """Close an item in a `store` that sells none of it while the other stores of its price zone sell plenty.

    The result's zone is the store. A sale of the test weeks counts only to reopen the item, from its own day.
    """
    days = sales.groupBy(*_SERIES, "store", "date").agg(F.count_if(is_early(test_from)).alias("lines"))
    shares = days.groupBy("zone", "store").agg(F.sum("lines").alias("lines"))
    share = F.try_divide("lines", F.sum("lines").over(Window.partitionBy("zone")))
    shares = F.broadcast(shares.select("zone", "store", share.alias("share")))
    totals = days.groupBy(*_SERIES).agg(
        F.sum("lines").alias("total"),
        F.min("date").alias("launch"),
        F.max(F.when(is_early(test_from), F.col("date"))).alias("end"),
    )
    tested = totals.join(shares, "zone", how="inner").where(F.col("total") * F.col("share") >= _MISSED_SALES)

    keys, series = [*_SERIES, "store"], Window.partitionBy(*_SERIES).orderBy(F.unix_date("date"))
    before, through = (F.sum("lines").over(series.rangeBetween(Window.unboundedPreceding, end)) for end in (-1, 0))
    sold = days.select(*keys, "date", F.coalesce(before, F.lit(0)).alias("before"), through.alias("through"))
    start = tested.select(
        *keys, F.date_sub("launch", 1).alias("date"), F.lit(0).alias("before"), F.lit(0).alias("through")
    )
    rows = sold.unionByName(start).join(tested, keys, how="inner")
    in_store = Window.partitionBy(*keys).orderBy("date")
    missed = (F.coalesce(F.lead("before").over(in_store), "total") - F.col("through")) * F.col("share")
    gaps = rows.withColumns({"missed": missed, "last": F.date_sub(F.lead("date").over(in_store), 1)})
    gaps = gaps.where((F.col("missed") >= _MISSED_SALES) & (F.datediff(F.least("last", "end"), "date") >= _MISSED_DAYS))
    # An item is on offer from the start of the week of its first sale.
    first = F.date_add("date", F.when(F.col("date") < F.col("launch"), -6).otherwise(1))
    return gaps.select("item_id", F.col("store").alias("zone"), first.alias("first"), "last")


def availability_changes(closures: DataFrame) -> DataFrame:
    """Merge closures, which may overlap or have no `last` day, into change points."""
    closing = closures.select(*_SERIES, F.col("first").alias("date"), F.lit(1).alias("step"))
    opening = closures.select(*_SERIES, F.date_add("last", 1).alias("date"), F.lit(-1).alias("step")).dropna()
    steps = closing.unionByName(opening).groupBy(*_SERIES, "date").agg(F.sum("step").alias("step"))
    so_far = Window.partitionBy(*_SERIES).orderBy("date").rowsBetween(Window.unboundedPreceding, 0)
    return compress(steps.withColumn("available", F.sum("step").over(so_far) == 0), "available", initial=True)
