"""Spark steps from receipt lines to sightings: the shelf price in each period with a sale, and the lines set aside.

A period is a day or a price week of an item in a zone. Whatever is learned of an item is learned before the test
weeks, and a period of those weeks looks only backwards.
"""

import datetime

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.panel.calendar import Calendar
from nf_spark.preparation.prices import ANONYMOUS, MULTI, is_early, kind_of_line, period_start

SERIES = ["item_id", "zone"]
# In logs. Prices that differ by less are the same but for rounding.
_SAME = 0.02
# A kind of line pays another price if it is on one side in this net share of periods: of an item, or of the whole log.
_ITEM_SHARE, _LOG_SHARE = 0.2, 0.1
# The log's share counts as this many periods of each item.
_PRIOR_PERIODS = 5
# Ratios to the item's usual price. Outside the first a price needs support, and outside the second none is enough.
_PLAUSIBLE, _POSSIBLE = (0.15, 2.05), (0.05, 8.0)
# The votes that support it. A high line has one and a low one more, since cuts are brief. A plausible line is against.
_SUPPORT, _LOW_VOTES, _AGAINST = 5, 2.5, 2
# In logs. Two prices this far apart in one period may be two sizes.
_OTHER_SIZE = 0.3


def paid_by_period(sales: DataFrame, weekly: Calendar | None, test_from: datetime.date | None) -> DataFrame:
    """The lines `paid` in each period from `date` to before `until`, sorted by price.

    `multi_side` and `anonymous_side` are -1, 0 or 1 as such lines paid less, the same or more than members' singles.
    """
    known = F.col("household_id").isNotNull()
    regular = F.col("regular_price") if "regular_price" in sales.columns else F.lit(None).cast("double")
    line = F.struct(
        F.greatest(F.round("price", 6), F.lit(1e-6)).alias("price"),
        kind_of_line(),
        F.when(known, F.xxhash64("household_id", "date")).alias("trip"),
        F.col("date"),
        F.when(regular > 0, F.round(regular, 6)).alias("regular"),
    )
    lines = sales.select(*SERIES, period_start(weekly, test_from).alias("date"), line.alias("line"))
    periods = lines.groupBy(*SERIES, "date").agg(F.sort_array(F.collect_list("line")).alias("paid"))

    def middle(kind: int) -> Column:
        return _lower_median(F.filter("paid", lambda one: one["kind"] == kind)["price"])

    mixed = F.array_max("paid.kind") > F.array_min("paid.kind")
    periods = periods.withColumns({f"middle{kind}": F.when(mixed, middle(kind)) for kind in (0, MULTI, ANONYMOUS)})
    gaps = {kind: F.log(F.col(f"middle{kind}") / F.col("middle0")) for kind in (MULTI, ANONYMOUS)}
    sides = {kind: F.when(F.abs(gap) <= _SAME, 0).otherwise(F.signum(gap).cast("int")) for kind, gap in gaps.items()}
    until = F.date_add(period_start(weekly, None), 7 if weekly else 1)
    return periods.select(
        *SERIES,
        "date",
        until.alias("until"),
        is_early(test_from).alias("early"),
        "paid",
        sides[MULTI].alias("multi_side"),
        sides[ANONYMOUS].alias("anonymous_side"),
    )


def sightings_of(periods: DataFrame) -> DataFrame:
    """Each period's `price`, which is null if all its lines are set aside, and the number of `trips` that show it.

    The price is the median line, of single units if there are any, and `stated` is their regular price if the log has
    one. `_with_counts` has the other columns. A series' first period always has a price, so that a faulty line does
    not delay the launch.
    """
    judged = _with_support(_with_usual_price(_with_trusted_lines(periods)))
    usable = F.filter("trusted", lambda one: ~_is_far(one) | (F.col("supported") & _within(one, _POSSIBLE)))
    usable = F.when(F.col("any_far"), usable).otherwise(F.col("trusted"))
    judged = judged.withColumn("usable", usable).withColumn("shown", _singles_first("usable"))
    prices = F.col("shown.price")
    low, high = _lower_median(prices), F.get(prices, (F.size(prices) / 2).cast("int"))
    # Of two middle lines, the one nearer to the usual price is the less likely to be a coupon or an error.
    judged = judged.withColumn("price", F.when(low * high < F.col("usual") ** 2, high).otherwise(low))
    is_first = F.lag("date").over(Window.partitionBy(*SERIES).orderBy("date")).isNull()
    stated = F.array_max("shown.regular")
    stated = F.when(stated.isNotNull(), _lower_median(F.sort_array(F.array_compact("shown.regular"))))
    price = F.coalesce("price", F.when(is_first, F.col("usual")))
    counted = _with_counts(judged).withColumns({"price": price, "stated": stated})
    return counted.drop("paid", "trusted", "usable", "shown", "any_far", "supported", "multi_side", "anonymous_side")


def _with_trusted_lines(periods: DataFrame) -> DataFrame:
    """Add the `trusted` lines: without multi-buys and anonymous lines where those tend to pay another price."""
    sides = {name: F.when(F.col("early"), F.col(f"{name}_side")) for name in ("multi", "anonymous")}
    overall = periods.agg(
        *(
            (F.coalesce(F.sum(side), F.lit(0)) / (F.count(side) + _PRIOR_PERIODS)).alias(name)
            for name, side in sides.items()
        )
    )
    item = Window.partitionBy("item_id")

    def differs(name: str) -> Column:
        net = F.coalesce(F.sum(sides[name]).over(item), F.lit(0)) + _PRIOR_PERIODS * F.col(name)
        return F.abs(net) > _ITEM_SHARE * (F.count(sides[name]).over(item) + _PRIOR_PERIODS)

    anonymous = differs("anonymous") | (F.abs("anonymous") > _LOG_SHARE)
    best = F.array_min("paid.kind")
    marked = periods.crossJoin(F.broadcast(overall)).withColumn(
        "suspect", MULTI * differs("multi").cast("int") + ANONYMOUS * anonymous.cast("int")
    )
    # A series that has no better lines makes do with these.
    best = F.coalesce(F.min(F.when(F.col("early"), best)).over(Window.partitionBy(*SERIES)), best)
    marked = marked.withColumn("best", best).withColumn("suspect", F.col("suspect").bitwiseAND(F.bitwise_not("best")))
    trusted = F.filter("paid", lambda one: one["kind"].bitwiseAND(F.col("suspect")) == 0)
    trusted = F.when(F.col("suspect") > 0, trusted).otherwise(F.col("paid"))
    return marked.withColumn("trusted", trusted).drop("multi", "anonymous", "best")


def _with_usual_price(periods: DataFrame) -> DataFrame:
    """Add the series' `usual` price: an upper quantile of its periods, which skips cuts, unless that is a case's."""
    middle = F.when(F.col("early"), _lower_median(F.col("trusted.price")))
    found = periods.withColumn("usual", F.percentile_approx(middle, [0.5, 0.8]).over(Window.partitionBy(*SERIES)))
    median, upper = F.get("usual", 0), F.get("usual", 1)
    return found.withColumn("usual", F.when(upper <= _PLAUSIBLE[1] * median, upper).otherwise(median))


def _with_support(periods: DataFrame) -> DataFrame:
    """Add whether a period has `any_far` price, and if that is `supported`: by its lines, or a run of five periods."""

    def vote(line: Column) -> Column:
        return F.when(~_is_far(line), -_AGAINST).when(line["price"] < F.col("usual"), _LOW_VOTES).otherwise(1)

    any_far = F.when(_is_uniform(), _is_far(F.get("paid", 0))).otherwise(F.exists("trusted", _is_far))
    tally = F.aggregate("trusted", F.lit(0.0), lambda total, line: total + vote(line))
    tally = F.when(F.col("any_far"), tally).otherwise(-_AGAINST * F.size("trusted"))
    voted = periods.withColumn("any_far", any_far).withColumn("votes", tally)
    in_time, votes = Window.partitionBy(*SERIES).orderBy("date"), F.col("votes")

    def behind(count: int) -> Column:
        return F.sum(votes).over(in_time.rowsBetween(-count, 0))

    def ahead(count: int) -> Column:
        return F.coalesce(F.sum(F.when(F.col("early"), votes)).over(in_time.rowsBetween(1, count)), F.lit(0))

    best = F.greatest(votes, behind(4), behind(2) + ahead(2), votes + ahead(4))
    return voted.withColumn("supported", (votes > 0) & (best >= _SUPPORT)).drop("votes")


def _with_counts(periods: DataFrame) -> DataFrame:
    """Count each period's lines by what became of them.

    `outliers`, with one of them as the `outlier`, `multi_buys` and `anonymous` were set aside. `outvoted` lines were
    usable and differ from the price. Of the lines `compared` with another, some are far off: whole `multiples` of the
    price, or `other_sizes`. Those are `interleaved` with the rest unless a change of price explains them. `further`
    lines come after a period's second, and `further_prices` after its second price.
    """
    price = F.col("price")

    def gap(line: Column) -> Column:
        return F.abs(F.log(line["price"] / price))

    def suspects(kind: int) -> Column:
        of_kind = F.filter("paid", lambda one: one["kind"].bitwiseAND(F.col("suspect")).between(kind, 2 * kind - 1))
        return F.size(F.filter(of_kind, lambda one: price.isNull() | (gap(one) > _SAME)))

    def is_multiple(line: Column) -> Column:
        ratio = line["price"] / price
        return (ratio > 1) & (F.abs(ratio - F.round(ratio)) < 0.002 * ratio)

    members = F.array_compact("usable.trip")
    apart, near = (
        F.filter("trusted", lambda one: gap(one) > _OTHER_SIZE),
        F.filter("trusted", lambda one: gap(one) <= _SAME),
    )
    ours, theirs = F.col("near.date"), F.col("apart.date")
    # Most periods have one price, and need no look at their lines.
    mixed = price.isNull() | ~_is_uniform()
    periods = periods.withColumns({"apart": F.when(mixed, apart), "near": F.when(mixed, near)})
    odd = {
        "multi_buys": suspects(MULTI),
        "anonymous": suspects(ANONYMOUS),
        "outvoted": F.size(F.filter("usable", lambda one: gap(one) > _SAME)),
        "multiples": F.size(F.filter("apart", is_multiple)),
        "other_sizes": F.size(F.filter("apart", lambda one: ~is_multiple(one))),
        "interleaved": ((F.array_min(ours) <= F.array_max(theirs)) & (F.array_min(theirs) <= F.array_max(ours))).cast(
            "int"
        ),
        "further_prices": F.greatest(F.size(F.array_distinct("trusted.price")) - 2, F.lit(0)),
    }
    outliers = F.size("trusted") - F.size("usable")
    counts = {
        "trips": F.size("usable") - F.size(members) + F.size(F.array_distinct(members)),
        "outliers": outliers,
        "outlier": F.when(outliers > 0, F.array_max(F.array_except("trusted.price", "usable.price"))),
        "compared": F.when(price.isNotNull() & (F.size("trusted") > 1), F.size("trusted")).otherwise(0),
        "further": F.greatest(F.size("trusted") - 2, F.lit(0)),
        **{name: F.when(mixed, count).otherwise(0) for name, count in odd.items()},
    }
    return periods.withColumns(counts).drop("suspect", "apart", "near")


def _is_uniform() -> Column:
    return F.get("paid", 0)["price"] == F.element_at("paid", -1)["price"]


def _within(line: Column, ratios: tuple[float, float]) -> Column:
    return (line["price"] / F.col("usual")).between(*ratios)


def _is_far(line: Column) -> Column:
    """Whether the price is implausible, or exactly that of a twin pack."""
    twin = F.abs(line["price"] / F.col("usual") - 2) < 1e-3
    return F.col("usual").isNotNull() & (twin | ~_within(line, _PLAUSIBLE))


def _singles_first(lines: str) -> Column:
    singles = F.filter(lines, lambda one: one["kind"].bitwiseAND(MULTI) == 0)
    return F.when(_is_uniform(), F.col(lines)).when(F.size(singles) > 0, singles).otherwise(F.col(lines))


def _lower_median(ascending: Column) -> Column:
    return F.get(ascending, ((F.size(ascending) - 1) / 2).cast("int"))
