"""Spark's options for `prepare`, by the size of the data."""

import math

from pyspark.sql import SparkSession

from nf_spark.ingest.files import local_size
from nf_spark.settings.schema import SOURCES, Settings

_ROWS_PER_PARTITION = 750_000
_SMALL_BYTES = 20 * 2**20
# Without the C2 compiler the JVM also shrinks its code cache, which Spark would overflow.
_QUICK_JAVA = {"spark.driver.defaultJavaOptions": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m"}

# The JIT compiler skips methods of more bytes than this, and the generated code that checks a row can be longer.
READING_CONF = {"spark.sql.codegen.hugeMethodLimit": "8000"}


def conf_for(spark: SparkSession, rows: int) -> dict[str, str]:
    """Options for tables of up to this many rows. They bound a task's rows, and so its memory."""
    partitions = math.ceil(rows / _ROWS_PER_PARTITION)
    if partitions <= int(spark.conf.get("spark.sql.shuffle.partitions") or 0):
        return {}
    return {
        "spark.sql.shuffle.partitions": str(partitions),
        "spark.sql.files.maxPartitionBytes": "64m",
        # Where a partition's items fit in memory, use a shuffled hash join in place of a sort-merge join.
        "spark.sql.adaptive.maxShuffledHashJoinLocalMapThreshold": "64m",
    }


def for_one_command(settings: Settings) -> Settings:
    """For small logs, turn off the JVM's optimising compiler (C2), which costs more than it saves.

    A process keeps its JVM until it exits, so this is only for one that will not go on to other data.
    """
    sources = {label: source for label in SOURCES if (source := getattr(settings, label))}
    sizes = [local_size(one, label) for label, source in sources.items() for one in source.locations]
    if not sizes or None in sizes or sum(filter(None, sizes)) > _SMALL_BYTES:
        return settings
    spark = settings.spark.model_copy(update={"conf": {**_QUICK_JAVA, **settings.spark.conf}})
    return settings.model_copy(update={"spark": spark})
