"""Checks that tables agree with themselves and with each other."""

from functools import reduce

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.files import column

# The rows that break a rule, and what is wrong with them.
Check = tuple[DataFrame, str]


def refuse(*checks: Check) -> None:
    """Stop at the first check that has rows, with their number and an example. All run as one Spark job."""

    def summary(n: int, rows: DataFrame) -> DataFrame:
        shown = (F.concat(F.lit(f"{name}="), column(name).cast("string")) for name in rows.columns)
        return rows.select(F.lit(n).alias("check"), F.concat_ws(", ", *shown).alias("example"))

    if checks:
        broken = reduce(DataFrame.union, (summary(n, rows) for n, (rows, _) in enumerate(checks)))
        for n, count, example in sorted(broken.groupBy("check").agg(F.count("*"), F.min("example")).collect()):
            raise NFSparkError(f"{checks[n][1]} Cases: {count:,}, such as {example}.")


def repeated(table: DataFrame, keys: list[str]) -> DataFrame:
    return table.groupBy(*keys).agg(F.count("*").alias("rows")).where(F.col("rows") > 1)


def absent(table: DataFrame, keys: list[str], other: DataFrame) -> DataFrame:
    """The values of `keys` that `other` lacks."""
    return table.select(*keys).join(other, keys, how="left_anti").distinct()
