"""Work that runs shard by shard."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, TypeVar

from nf_spark.distributed.tasks import active_context, attempt, errors_as_themselves
from nf_spark.errors import NFSparkError

Sum = TypeVar("Sum")


def sum_over_shards(work: Callable[[int], Sum], shards: Sequence[int]) -> Sum:
    """Add up `work(shard)`: in Spark tasks if a session is running, and otherwise in this process, with no JVM."""
    context = active_context()
    if context is None:
        return reduce(operator.add, map(work, shards))

    def add(left: Any, right: Any) -> Any:
        errors = [side for side in (left, right) if isinstance(side, NFSparkError)]
        return errors[0] if errors else left + right

    tasks = context.parallelize(shards, min(len(shards), 2 * context.defaultParallelism))
    with errors_as_themselves():
        total = tasks.map(partial(attempt, work)).treeReduce(add)
    if isinstance(total, NFSparkError):
        raise total
    return total
