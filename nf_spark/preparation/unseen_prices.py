"""Spark steps for the price in a gap: the periods between two sightings, in which nothing sold.

Carrying the last price forward stretches cuts over weeks without sales, which flattens demand. Taking the regular
price hides the cuts that sold nothing, which steepens it. By the Good-Turing identity, the periods without a sale,
weighted by their demand, are distributed as the periods with exactly one. So each such lone sighting is left out in
turn and predicted from its neighbours, and a gap gets the same prediction. In logs,

    price = base + persistence * neighbours + (1 - persistence) * depth

`base` is the regular price around the gap, and `neighbours` the mean distance from it of the sightings on either side.
`persistence` is fitted to the whole log for each length of gap, and `depth` to the item.
"""

import datetime

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.preparation.regular_prices import LONGEST_CUT
from nf_spark.preparation.sightings import SERIES

# The regular price on one side of a gap is the highest of this many sightings. Fewer than the second may all be cuts.
_SIDE, _FULL_SIDE = 8, 6
# An item's depth is 0 until this many lone sightings are cuts, by this much in logs.
_MIN_LONE_CUTS, _MIN_DEPTH = 2, 0.045
# Gaps are classed by the log2 of their days. A week is in the first of these classes, and all long gaps in the second.
_WEEK, _LONG = 2, 5
# The prior is that a price persists over less than four days, with the weight of some fifteen sightings.
_PRIOR_SQUARES = 0.3
# A persistence this near to 0 or 1 is rounded, which keeps the prices that were really paid.
_NEGLIGIBLE = 0.15


def with_surroundings(sightings: DataFrame) -> DataFrame:
    """Add the `gap` that follows each sighting, and the one that would be there `without` it.

    Each has a `base`, `neighbours`, and the class of its `length`, which is null if it is open: its end is unknown, or
    in the test weeks. `next` is the next sighting's date, and `residual` the own price's distance from its base.
    """
    seen = sightings.where(F.col("price").isNotNull()).withColumn("day", F.unix_date("date"))
    in_time = Window.partitionBy(*SERIES).orderBy("day")
    price, regular, early = F.log("price"), F.log(F.greatest("price", "stated")), F.col("early")

    recent = F.max(regular).over(in_time.rangeBetween(-LONGEST_CUT, 0))
    behind, ahead = in_time.rowsBetween(1 - _SIDE, 0), in_time.rowsBetween(1, _SIDE)
    # A price seen three times running, with none higher for as long as a cut lasts, has become the regular one.
    settled = (price == F.lag(price).over(in_time)) & (price == F.lag(price, 2).over(in_time))
    settled = F.coalesce(settled, F.lit(False)) & (recent == regular)
    before = F.struct(
        F.when(settled, regular).otherwise(F.greatest(recent, F.max(regular).over(behind))).alias("level"),
        (settled | (F.row_number().over(in_time) >= _FULL_SIDE)).alias("full"),
        F.when(F.col("stated").isNotNull(), regular).alias("stated"),
        price.alias("price"),
        F.col("until"),
    )
    visible = F.when(early, regular)
    after = F.struct(
        F.greatest(*(F.max(visible).over(one) for one in (ahead, in_time.rangeBetween(1, LONGEST_CUT)))).alias("level"),
        F.coalesce(F.lead(early, _FULL_SIDE).over(in_time), F.lit(False)).alias("full"),
        F.lead(F.when(early, price)).over(in_time).alias("price"),
        F.lead(F.when(early, F.col("date"))).over(in_time).alias("date"),
    )
    sides = seen.withColumns({"before": before, "after": after, "next": F.lead("date").over(in_time)})
    sides = sides.withColumn("previous", F.lag("before").over(in_time))
    gaps = {name: _between(F.col(side), F.col("after")) for name, side in (("gap", "before"), ("without", "previous"))}
    residual = F.when(early & F.col("previous").isNotNull(), price - F.col("without.base"))
    found = sides.withColumns(gaps).withColumn("residual", residual)
    return found.select(*SERIES, "date", "until", "next", "price", "stated", "trips", "early", *gaps, "residual")


def _between(before: Column, after: Column) -> Column:
    full = (F.when(side["full"], side["level"]) for side in (before, after))
    base = F.coalesce(before["stated"], F.least(*full), F.greatest(before["level"], after["level"]))
    neighbours = (before["price"] + F.coalesce(after["price"], before["price"])) / 2 - base
    days = F.datediff(after["date"], before["until"])
    length = F.when(days > 0, F.least(F.floor(F.log2(days)), F.lit(_LONG))).cast("int")
    return F.struct(base.alias("base"), neighbours.alias("neighbours"), length.alias("length"))


def persistence_by_length(surrounded: DataFrame) -> list[float]:
    """For each class of length, the regression of a lone sighting on its neighbours, within items."""
    mean = F.avg("residual").over(Window.partitionBy("item_id"))
    centred = surrounded.select(
        "trips",
        F.col("without.length").alias("length"),
        (F.col("residual") - mean).alias("y"),
        (F.col("without.neighbours") - mean).alias("x"),
    )
    x, y = F.col("x"), F.col("y")
    lone = centred.where(F.col("trips") == 1).dropna().groupBy("length")
    sums = {row[0]: row[1:] for row in lone.agg(F.sum(x * y), F.sum(x * x), F.sum((x * y) ** 2)).collect()}
    found = []
    for length in range(_LONG + 1):
        products, squares, variance = sums.get(length, (0.0, 0.0, 0.0))
        prior = float(length < _WEEK)
        slope = (products + _PRIOR_SQUARES * prior) / (squares + _PRIOR_SQUARES)
        by_chance = not prior and products < 2 * variance**0.5
        found.append(0.0 if by_chance or slope < _NEGLIGIBLE else 1.0 if slope > 1 - _NEGLIGIBLE else round(slope, 2))
    return found


def doubt(persistence: list[float]) -> Column:
    """For a lone sighting, the share of its price that its neighbours do not tell. It is 0 for any other."""
    own = F.coalesce(_of_length(persistence, "without"), F.lit(0.0))
    return F.when(F.col("early") & (F.col("trips") == 1), 1 - own).otherwise(0.0)


def _of_length(persistence: list[float], gap: str) -> Column:
    return F.get(F.array(*map(F.lit, persistence)), F.col(f"{gap}.length"))


def filled_prices(
    surrounded: DataFrame, persistence: list[float], expected: bool, last_day: datetime.date
) -> DataFrame:
    """The `price` from each `date` on, at sightings and in gaps, with any `stated` regular price.

    `plain` is the likeliest price, from which regular prices are told. Unless the price is `expected`, it is that too.
    An open gap persists for a week as a gap of a week does, and then not at all.
    """
    item, weight = Window.partitionBy("item_id"), F.when(F.col("residual").isNotNull(), doubt(persistence))
    unexplained = F.col("residual") - (1 - weight) * F.col("without.neighbours")
    depth = F.sum(weight * unexplained).over(item) / F.greatest(F.sum(weight**2).over(item), F.lit(1.0))
    cuts = F.count_if((weight > 0) & (F.col("residual") < -_MIN_DEPTH)).over(item)
    fitted = surrounded.withColumn("depth", F.when(cuts >= _MIN_LONE_CUTS, F.round(depth, 4)).otherwise(0.0))
    base, neighbours, is_open = F.col("gap.base"), F.col("gap.neighbours"), F.col("gap.length").isNull()

    def point(date: Column, price: Column, plain: Column) -> Column:
        return F.struct(date.alias("date"), price.alias("price"), plain.alias("plain"))

    def unseen(date: Column, kept: Column) -> Column:
        plain = F.when(kept >= 0.5, F.col("price")).otherwise(F.round(F.exp(base), 6))
        mean = F.round(F.exp(base + kept * neighbours + (1 - kept) * F.col("depth")), 6)
        in_gap = date < F.coalesce("next", F.date_add(F.lit(last_day), 1))
        return F.when(in_gap, point(date, F.greatest(mean, F.lit(1e-6)) if expected else plain, plain))

    points = F.array(
        point(F.col("date"), F.col("price"), F.col("price")),
        unseen(F.col("until"), F.coalesce(_of_length(persistence, "gap"), F.lit(persistence[_WEEK]))),
        F.when(is_open, unseen(F.date_add("until", 7), F.lit(0.0))),
    )
    return fitted.select(*SERIES, "stated", F.inline(F.array_compact(points)))
