"""Independent pieces of work, each a Spark task of its own."""

import os
import sys
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from nf_spark.distributed.failures import described, first_described
from nf_spark.errors import NFSparkError
from nf_spark.progress import counted

Input = TypeVar("Input")
Output = TypeVar("Output")

# Each waiting task holds a thread on the driver.
_MOST_AT_ONCE = 256


def _active_session() -> Any:
    return sys.modules["pyspark.sql"].SparkSession.getActiveSession() if "pyspark.sql" in sys.modules else None


def uses_connect() -> bool:
    """Whether the running session, or one that we would start, is a client of Spark Connect."""
    if (session := _active_session()) is not None:
        return ".connect." in type(session).__module__
    return "SPARK_REMOTE" in os.environ or "SPARK_CONNECT_MODE_ENABLED" in os.environ


def active_context() -> Any:
    """The running session's SparkContext, or None if it has none. Asking neither imports Spark nor starts it."""
    return None if uses_connect() or (session := _active_session()) is None else session.sparkContext


def on_a_cluster() -> bool:
    return (context := active_context()) is not None and context.master.partition("[")[0] != "local"


def in_a_task() -> bool:
    pyspark = sys.modules.get("pyspark")
    return pyspark is not None and pyspark.TaskContext.get() is not None


def in_threads(work: Callable[[Input], Output], inputs: Sequence[Input], threads: int) -> list[Output]:
    """For work that spends its time in NumPy and PyTorch, whose own threads are switched off meanwhile."""
    if min(threads, len(inputs)) < 2:
        return list(map(work, counted(inputs)))
    pool = ThreadPoolExecutor(threads)
    with ExitStack() as stack:
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        stack.enter_context(threadpool_limits(1, "blas"))
        stack.callback(pool.shutdown, cancel_futures=True)
        return list(counted(pool.map(work, inputs), len(inputs)))


def attempt(work: Callable[[Input], Output], given: Input) -> Output | NFSparkError:
    """Our own errors would only recur, so they are returned. Any other fails the task, which Spark may retry."""
    try:
        return work(given)
    except NFSparkError as error:
        return error
    except Exception as error:
        raise RuntimeError(described(error, "in a Spark task")) from None


@contextmanager
def errors_as_themselves() -> Iterator[None]:
    """Where a job failed in an `attempt`, raise that exception and not Py4J's wrapper around it."""
    try:
        yield
    except Exception as error:
        if (cause := first_described(str(error))) is None:
            raise
        raise cause from None


@contextmanager
def as_they_finish(
    work: Callable[[Input], Output], inputs: Sequence[Input]
) -> Iterator[Iterator[tuple[Input, Output]]]:
    """Each input with its result: from Spark tasks if a session is running, and otherwise from this process.

    Leaving the block cancels the tasks that have not finished.
    """
    context, tag = active_context(), uuid.uuid4().hex
    if context is None:
        with closing(counted(inputs)) as in_turn:
            yield ((given, work(given)) for given in in_turn)
        return

    def run(given: Input) -> tuple[Input, Output]:
        context.addJobTag(tag)
        with errors_as_themselves():
            (result,) = context.parallelize([given], 1).map(partial(attempt, work)).collect()
        if isinstance(result, NFSparkError):
            raise result
        return given, result

    pool = ThreadPoolExecutor(min(max(2 * context.defaultParallelism, 16), _MOST_AT_ONCE))
    try:
        with closing(counted(as_completed([pool.submit(run, given) for given in inputs]), len(inputs))) as futures:
            yield (future.result() for future in futures)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        context.cancelJobsWithTag(tag)
        pool.shutdown()
