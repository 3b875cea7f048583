"""From sales and any price list to shelf prices. This orders the steps of docs/shelf-prices.md."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from nf_spark.panel.calendar import Calendar
from nf_spark.preparation.changes import compress
from nf_spark.preparation.price_record import item_records
from nf_spark.preparation.regular_prices import with_listed_regular_prices, with_regular_prices
from nf_spark.preparation.sightings import SERIES, paid_by_period, sightings_of
from nf_spark.preparation.unseen_prices import doubt, filled_prices, persistence_by_length, with_surroundings
from nf_spark.settings.panel import UnseenPrices


@dataclass(frozen=True)
class ShelfPrices:
    """`seen` has the prices that were listed or sighted, and `points` also those of the gaps, as `filled_prices` does.

    `records` has the `item_records` of the items whose prices are inferred.
    """

    seen: DataFrame
    points: DataFrame
    records: DataFrame


def find_shelf_prices(
    sales: DataFrame,
    listed: DataFrame | None,
    weekly: Calendar | None,
    unseen: UnseenPrices,
    test_from: datetime.date | None,
    last_day: datetime.date,
    keep: Callable[[DataFrame], DataFrame],
) -> ShelfPrices:
    """The price list takes precedence for the items and zones that it names."""
    if listed is not None:
        sales = sales.join(listed.select(*SERIES).distinct(), SERIES, how="left_anti")
    sightings = keep(sightings_of(keep(paid_by_period(sales, weekly, test_from))))
    surrounded = keep(with_surroundings(sightings))
    persistence = persistence_by_length(surrounded)
    seen = surrounded.select(*SERIES, "date", "price", "stated", F.col("price").alias("plain"))
    points = seen if unseen == "last" else filled_prices(surrounded, persistence, unseen == "expected", last_day)
    if listed is not None:
        given = listed.select(*SERIES, "date", "price", F.col("price").alias("plain"))
        seen, points = (table.unionByName(given, allowMissingColumns=True) for table in (seen, points))
    records = item_records(sightings, surrounded.select("item_id", doubt(persistence).alias("doubt")))
    return ShelfPrices(compress(seen, "price"), compress(points, "price", "plain", "stated"), records)


def with_regular(
    points: DataFrame, listed: DataFrame | None, test_from: datetime.date | None, last_day: datetime.date
) -> DataFrame:
    """Change points with a regular_price: the price list's, or else the lines', or else that told from the series."""
    told = with_regular_prices(points.select(*SERIES, "date", F.col("plain").alias("price")), test_from, last_day)
    ours = points.select(*SERIES, "date", F.struct("price", "stated").alias("point"))
    both = ours.join(told.drop("price"), [*SERIES, "date"], how="outer")
    so_far = Window.partitionBy(*SERIES).orderBy("date").rowsBetween(Window.unboundedPreceding, 0)
    regular = F.greatest("point.price", F.coalesce("point.stated", "regular_price"))
    filled = both.withColumns(
        {name: F.last(name, ignorenulls=True).over(so_far) for name in ("point", "regular_price")}
    )
    prices = filled.select(*SERIES, "date", "point.price", regular.alias("regular_price"))
    return with_listed_regular_prices(prices, listed) if listed and "regular_price" in listed.columns else prices
