"""Spark's SQL options for `prepare`, by the size of the data."""

import math

from pyspark.sql import SparkSession

_ROWS_PER_PARTITION = 750_000

# Java never compiles a longer method than this, and the code that checks a row can be longer.
READING_CONF = {"spark.sql.codegen.hugeMethodLimit": "8000"}


def conf_for(spark: SparkSession, rows: int) -> dict[str, str]:
    """Options for tables of up to this many rows. A task's share of them is bounded, and so its memory is."""
    partitions = math.ceil(rows / _ROWS_PER_PARTITION)
    if partitions <= int(spark.conf.get("spark.sql.shuffle.partitions") or 0):
        return {}
    return {
        "spark.sql.shuffle.partitions": str(partitions),
        "spark.sql.files.maxPartitionBytes": "64m",
        # Where a partition's items fit in memory, its lines need no sorting to meet them.
        "spark.sql.adaptive.maxShuffledHashJoinLocalMapThreshold": "64m",
    }
