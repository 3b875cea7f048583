"""Running one function on every worker: in this process, or as Spark tasks that start again if one is lost."""

import importlib.util
import io
import logging
from collections.abc import Callable
from contextlib import nullcontext

import torch
from pyspark import SparkContext, TaskContext

from nf_spark.distributed.backends import Task, Work, choose_device, run_horovod, run_torch
from nf_spark.distributed.failures import LostWorkerError, reason
from nf_spark.distributed.group import Group
from nf_spark.distributed.ports import Network, endpoint_of, loopback
from nf_spark.distributed.sessions import spark_session
from nf_spark.distributed.slots import require_distributor, require_slots, task_cpus
from nf_spark.errors import NFSparkError
from nf_spark.settings.limits import usable_cores
from nf_spark.settings.model import TrainSettings
from nf_spark.settings.schema import SparkSettings
from nf_spark.storage import Place

log = logging.getLogger(__name__)

# Seconds that a worker may take to import its libraries, once it has a slot.
_IMPORT_SECONDS = 90


def choose_backend(settings: TrainSettings) -> str:
    """The backend that will run: process for one worker, and otherwise horovod or torch."""
    if settings.workers == 1:
        return "process"
    installed = importlib.util.find_spec("horovod") is not None
    if settings.backend == "horovod" and not installed:
        raise NFSparkError("Horovod is not installed. Run `nf-spark build-horovod`, or pass --backend torch.")
    return "horovod" if installed and settings.backend != "torch" else "torch"


def _own_gpus() -> list[str]:
    """Inside a Spark task, those that Spark assigned to it. Elsewhere, the first one."""
    if (task := TaskContext.get()) is not None:
        return list(task.resources()["gpu"].addresses) if "gpu" in task.resources() else []
    return ["0"] if torch.cuda.is_available() else []


def launch(
    work: Work,
    settings: TrainSettings,
    spark_settings: SparkSettings,
    folder: Place,
    resumed: Callable[[], Work] | None = None,
    step_purchases: float = 0,
) -> None:
    """Run `work` on every worker, and wait. `folder` must be visible to all of them.

    A worker that ends without proof that it finished counts as lost, whatever its launcher reports.
    After the loss of a worker, all start again with the work that `resumed` gives, or else with the same.
    `step_purchases` is about how many a worker processes between two allreduces.
    """
    backend = choose_backend(settings)
    if backend == "process":
        device = choose_device(settings.device, _own_gpus())
        with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
            work(Group(device=device))
        return
    if settings.interface:
        endpoint_of(settings.interface)
    with spark_session(spark_settings, settings.workers, "Training on several workers") as spark:
        if backend == "torch":
            require_distributor(spark.sparkContext, settings)
        for restarts in range(settings.restarts + 1):
            require_slots(spark.sparkContext, settings)
            task, output = _task_for(spark.sparkContext, work, settings, folder, step_purchases), io.StringIO()
            try:
                if (run_horovod if backend == "horovod" else run_torch)(spark, task, output) == settings.workers:
                    return
                ending = "A worker ended before its work was finished."
            except Exception as error:
                ending = str(error)
            if not isinstance(cause := reason(folder, f"{output.getvalue()}\n{ending}"), LostWorkerError):
                raise cause from None
            if restarts < settings.restarts:
                log.warning("A worker was lost. Restart %d of %d.", restarts + 1, settings.restarts)
                work = resumed() if resumed else work
    raise NFSparkError(
        f"Workers were lost, or did not start, in each of {settings.restarts + 1} attempts. They may be running out of "
        f"memory, or lack a free slot, a link or nf-spark itself. Mend that, and go on with --resume. {cause}"
    )


def _task_for(context: SparkContext, work: Work, settings: TrainSettings, folder: Place, step_purchases: float) -> Task:
    threads, interface = max(1, int(task_cpus(context))), settings.interface
    if str(context.master).startswith("local"):
        threads, interface = max(1, usable_cores() // settings.workers), interface or loopback()
    assigned = context.getConf().get("spark.task.resource.gpu.amount") is not None
    use_gpu = choose_device(settings.device, ["0"] if assigned else []).type == "cuda"
    if use_gpu and threads == 1:
        log.warning(
            "Each worker has one core to build its GPU's batches. Raise spark.task.cpus to its share of a node."
        )
    network = Network(str(context.getConf().get("spark.driver.host")), interface)
    start_seconds = settings.start_seconds + _IMPORT_SECONDS
    return Task(work, folder, settings.workers, threads, use_gpu, network, start_seconds, step_purchases)
