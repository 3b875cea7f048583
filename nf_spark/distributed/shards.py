"""Work that runs shard by shard."""

import operator
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, TypeVar

from nf_spark.distributed.tasks import active_context, attempt, errors_as_themselves
from nf_spark.errors import NFSparkError
from nf_spark.progress import counted, progress

Sum = TypeVar("Sum")


def sum_over_shards(work: Callable[[int], Sum], shards: Sequence[int]) -> Sum:
    """Add up `work(shard)`: in Spark tasks if a session is running, and otherwise in this process, with no JVM."""
    context = active_context()
    if context is None:
        return reduce(operator.add, map(work, counted(shards)))

    def add(left: Any, right: Any) -> Any:
        errors = [side for side in (left, right) if isinstance(side, NFSparkError)]
        return errors[0] if errors else left + right

    tasks = context.parallelize(shards, min(len(shards), 2 * context.defaultParallelism))
    finished = context.accumulator(0)

    def counting(shard: int) -> Any:
        finished.add(1)
        return attempt(work, shard)

    with errors_as_themselves(), _followed(finished, len(shards)):
        total = tasks.map(counting).treeReduce(add)
    if isinstance(total, NFSparkError):
        raise total
    return total


@contextmanager
def _followed(finished: Any, total: int) -> Iterator[None]:
    """A task's count reaches the driver's accumulator when the task ends."""
    over = threading.Event()
    with progress(total) as reached:

        def follow() -> None:
            while not over.wait(0.5):
                reached(finished.value)

        (thread := threading.Thread(target=follow, daemon=True)).start()
        try:
            yield
        finally:
            over.set()
            thread.join()
