"""Whether Spark can run all workers at once. Left to themselves, both launchers would wait ten minutes to find out."""

import logging
import re
import time

from pyspark import SparkContext

from nf_spark.distributed.hooks import task_slots
from nf_spark.errors import NFSparkError
from nf_spark.settings.model import TrainSettings

log = logging.getLogger(__name__)


def task_cpus(context: SparkContext) -> float:
    return float(context.getConf().get("spark.task.cpus") or 1)


def _is_on(context: SparkContext, key: str) -> bool:
    return str(context.getConf().get(key)).strip().lower() == "true"


def grows_on_demand(context: SparkContext) -> bool:
    """One machine ignores the setting."""
    return _is_on(context, "spark.dynamicAllocation.enabled") and str(context.master).partition("[")[0] != "local"


def require_distributor(context: SparkContext, settings: TrainSettings) -> None:
    """What TorchDistributor refuses would otherwise pass for lost workers."""
    gpus = context.getConf().get("spark.task.resource.gpu.amount") if settings.device != "cpu" else None
    refusals = {
        "dynamic allocation. Set spark.dynamicAllocation.enabled=false": grows_on_demand(context),
        "spark.ssl.enabled, since its traffic is not encrypted. To accept that, set "
        "pytorch.spark.distributor.ignoreSsl=true": _is_on(context, "spark.ssl.enabled")
        and not _is_on(context, "pytorch.spark.distributor.ignoreSsl"),
        f"spark.task.resource.gpu.amount={gpus}, since a worker takes one whole GPU. Set that to 1, or "
        "train.device=cpu": gpus not in (None, "1"),
    }
    for words in (words for words, applies in refusals.items() if applies):
        raise NFSparkError(f"The torch backend cannot run with {words}. One worker needs no backend.")


def require_slots(context: SparkContext, settings: TrainSettings) -> None:
    """A cluster gets `start_seconds` to bring up its executors."""
    master, wanted = str(context.master), settings.workers
    needs = f"{wanted} workers need as many Spark task slots at once"
    if master.startswith("local"):
        cluster = re.fullmatch(r"local-cluster\[\s*(\d+)\s*,\s*(\d+).*", master)
        executors, cores = map(int, cluster.groups()) if cluster else (1, context.defaultParallelism)
        slots = executors * int(cores / task_cpus(context) + 1e-9)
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
