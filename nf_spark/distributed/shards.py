"""Work that runs shard by shard."""

import operator
import sys
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, TypeVar

from nf_spark.errors import NFSparkError

Sum = TypeVar("Sum")


def sum_over_shards(work: Callable[[int], Sum], shards: Sequence[int]) -> Sum:
    """Add up `work(shard)`: in Spark tasks if a session is running, and otherwise in this process, with no JVM."""
    spark = sys.modules["pyspark.sql"].SparkSession.getActiveSession() if "pyspark.sql" in sys.modules else None
    if spark is None:
        return reduce(operator.add, map(work, shards))

    # An error travels as a value, so that it reaches the user as itself and not inside a Java stack trace.
    def attempt(shard: int) -> Any:
        try:
            return work(shard)
        except NFSparkError as error:
            return error

    def add(left: Any, right: Any) -> Any:
        errors = [side for side in (left, right) if isinstance(side, NFSparkError)]
        return errors[0] if errors else left + right

    context = spark.sparkContext
    total = context.parallelize(shards, min(len(shards), 2 * context.defaultParallelism)).map(attempt).treeReduce(add)
    if isinstance(total, NFSparkError):
        raise total
    return total
