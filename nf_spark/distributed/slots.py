"""Whether Spark can run all workers at once. Left to themselves, both launchers would wait ten minutes to find out."""

import logging
import re
import time

from pyspark import SparkContext

from nf_spark.distributed.hooks import task_slots
from nf_spark.errors import NFSparkError
from nf_spark.settings.model import TrainSettings

log = logging.getLogger(__name__)


def task_cpus(context: SparkContext) -> int:
    return int(context.getConf().get("spark.task.cpus") or 1)


def grows_on_demand(context: SparkContext) -> bool:
    return str(context.getConf().get("spark.dynamicAllocation.enabled")).lower() == "true"


def require_slots(context: SparkContext, settings: TrainSettings) -> None:
    """A cluster gets `start_seconds` to bring up its executors."""
    master, wanted = str(context.master), settings.workers
    needs = f"{wanted} workers need as many Spark task slots at once"
    if master.startswith("local"):
        cluster = re.fullmatch(r"local-cluster\[\s*(\d+)\s*,\s*(\d+).*", master)
        slots = (int(cluster[1]) * int(cluster[2]) if cluster else context.defaultParallelism) // task_cpus(context)
        if wanted > slots:
            raise NFSparkError(
                f"{needs}, and {master} has {slots}. Lower train.workers, or give the master more cores."
            )
    elif not grows_on_demand(context) and task_slots(context) < wanted:
        log.info("Waiting up to %g s for %d task slots", settings.start_seconds, wanted)
        deadline = time.monotonic() + settings.start_seconds
        while (slots := task_slots(context)) < wanted:
            if time.monotonic() > deadline:
                raise NFSparkError(
                    f"{needs}, and after {settings.start_seconds:g} s the executors on {master} have {slots}. Lower "
                    "train.workers or spark.task.cpus, ask for more executors, or raise train.start_seconds if they "
                    "are slow to start."
                )
            time.sleep(0.5)
