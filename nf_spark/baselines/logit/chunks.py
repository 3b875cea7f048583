"""Mapping work over categories. Each task takes a chunk of them, since it must first read all training trips."""

import logging
from collections.abc import Callable
from typing import TypeVar

from nf_spark.distributed.sessions import session_if_useful
from nf_spark.distributed.tasks import active_context, as_they_finish
from nf_spark.panel.read import Panel
from nf_spark.settings.schema import Settings

log = logging.getLogger(__name__)

Result = TypeVar("Result")

# Trips times categories times effort from which the work takes longer than starting Spark.
_SPARK_THRESHOLD = 3e6
_TASKS_PER_SLOT = 6


def for_categories(
    work: Callable[[range], list[Result]], panel: Panel, settings: Settings, effort: float
) -> list[Result]:
    """One result per category, in order. `effort` is 1 for a multinomial logit."""
    count = len(panel.catalogue.categories)
    long_work = count > 1 and panel.total("train_trips") * count * effort > _SPARK_THRESHOLD
    results: dict[int, Result] = {}
    with session_if_useful(settings.spark, settings.train.workers, long_work):
        context = active_context()
        tasks = min(count, (context.defaultParallelism if context else 1) * (_TASKS_PER_SLOT if long_work else 1))
        log.info("Fitting %d categories %s", count, f"in {tasks} Spark tasks" if context else "in this process")
        with as_they_finish(work, [range(first, count, tasks) for first in range(tasks)]) as finished:
            for done, (categories, found) in enumerate(finished, 1):
                results |= dict(zip(categories, found, strict=True))
                if long_work and done % -(-tasks // 6) == 0:
                    log.info("%d of %d categories done", len(results), count)
    return [results[category] for category in range(count)]
