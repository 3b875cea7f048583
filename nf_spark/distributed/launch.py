"""Running one function on several workers: in this process, through Horovod, or through TorchDistributor."""

import contextlib
import importlib.util
import io
import logging
import os
import re
import threading
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import psutil
import torch
from pyspark import TaskContext
from pyspark.sql import SparkSession

from nf_spark.distributed.group import Group
from nf_spark.errors import DivergedError, NFSparkError
from nf_spark.settings.model import TrainSettings
from nf_spark.settings.schema import SparkSettings
from nf_spark.spark import spark_session, usable_cores

log = logging.getLogger(__name__)

Work = Callable[[Group], None]
_BUILD_HOROVOD = "Run `make setup` to build it, or pass --backend torch."
_USER_ERRORS = {kind.__name__: kind for kind in (NFSparkError, DivergedError)}


@dataclass(frozen=True)
class _Task:
    """The work, and how a worker is to set itself up. A worker that fails leaves the reason in `folder`."""

    work: Work
    folder: Path
    threads: int
    use_gpu: bool
    environment: dict[str, str]

    def start(self) -> None:
        os.environ.update(self.environment)
        torch.set_num_threads(self.threads)

    def run(self, group: Group) -> None:
        try:
            self.work(group)
        except Exception as error:
            kind = type(error).__name__
            suffix, text = (kind, str(error)) if kind in _USER_ERRORS else ("bug", traceback.format_exc())
            (self.folder / f"failure-{group.rank}.{suffix}").write_text(text, encoding="utf-8")
            raise


def choose_backend(settings: TrainSettings) -> str:
    """The backend that will run: process for one worker, and otherwise horovod or torch."""
    if settings.workers == 1:
        return "process"
    installed = importlib.util.find_spec("horovod") is not None
    if settings.backend == "horovod" and not installed:
        raise NFSparkError(f"Horovod is not installed. {_BUILD_HOROVOD}")
    return "horovod" if installed and settings.backend != "torch" else "torch"


def choose_device(wanted: str, gpus: list[str]) -> torch.device:
    """The first of the GPUs that this worker was given, or the CPU."""
    if wanted == "cuda" and not gpus:
        raise NFSparkError(
            "train.device is cuda, but there is no GPU to use. Several workers need spark.task.resource.gpu.amount=1."
        )
    return torch.device("cuda", int(gpus[0])) if gpus and wanted != "cpu" else torch.device("cpu")


def _own_gpus() -> list[str]:
    """Inside a Spark task, those that Spark assigned to it. Elsewhere, the first one."""
    if (task := TaskContext.get()) is not None:
        return list(task.resources()["gpu"].addresses) if "gpu" in task.resources() else []
    return ["0"] if torch.cuda.is_available() else []


def launch(work: Work, settings: TrainSettings, spark_settings: SparkSettings, folder: Path) -> None:
    """Run `work` on every worker, and wait. `folder` must be visible to all of them."""
    backend = choose_backend(settings)
    if backend == "process":
        work(Group(device=choose_device(settings.device, _own_gpus())))
        return
    with spark_session(spark_settings, settings.workers) as spark:
        task = _task_for(spark, work, settings, folder)
        output = io.StringIO()
        try:
            (_run_horovod if backend == "horovod" else _run_torch)(spark, task, settings.workers, output)
        except Exception as error:
            raise _reason(folder, output) from error


def _task_for(spark: SparkSession, work: Work, settings: TrainSettings, folder: Path) -> _Task:
    context = spark.sparkContext
    master = str(context.master)
    threads = int(context.getConf().get("spark.task.cpus") or 1)
    environment = {}
    if master.startswith("local"):
        cluster = re.fullmatch(r"local-cluster\[\s*(\d+)\s*,\s*(\d+).*", master)
        slots = (int(cluster[1]) * int(cluster[2]) if cluster else context.defaultParallelism) // threads
        if settings.workers > slots:
            raise NFSparkError(
                f"{settings.workers} workers need as many Spark task slots at once, and {master} has {slots}. "
                "Lower train.workers, or give the master more cores."
            )
        threads = max(1, usable_cores() // settings.workers)
        environment["GLOO_SOCKET_IFNAME"] = _loopback()
    assigned = context.getConf().get("spark.task.resource.gpu.amount") is not None
    use_gpu = choose_device(settings.device, ["0"] if assigned else []).type == "cuda"
    return _Task(work, folder, threads, use_gpu, environment)


def _loopback() -> str:
    interfaces = psutil.net_if_addrs().items()
    return next(name for name, addresses in interfaces if any(one.address == "127.0.0.1" for one in addresses))


def _reason(folder: Path, output: io.StringIO) -> Exception:
    """The first failure is the cause. The other workers fail only because they have lost a peer."""
    failures = sorted(folder.glob("failure-*"), key=lambda path: (path.suffix == ".bug", path.stat().st_mtime_ns))
    if not failures:
        return RuntimeError(
            f"The workers did not start, or were killed. Their output ends:\n{output.getvalue()[-3000:]}"
        )
    kind, text = failures[0].suffix[1:], failures[0].read_text(encoding="utf-8")
    return _USER_ERRORS[kind](text) if kind in _USER_ERRORS else RuntimeError(f"A worker failed:\n{text}")


def _run_horovod(spark: SparkSession, task: _Task, workers: int, output: io.StringIO) -> None:
    import horovod.spark

    # Without `nics` Horovod tries every interface.
    nics = {task.environment["GLOO_SOCKET_IFNAME"]} if task.environment else None
    # When a worker fails, Horovod's own thread dies of the cancelled job. Its trace would bury the real cause.
    usual_hook, threading.excepthook = threading.excepthook, lambda failure: print(failure.exc_value, file=output)
    try:
        options = {"use_gloo": True, "nics": nics, "stdout": output, "stderr": output, "verbose": 0}
        horovod.spark.run(_horovod_worker, args=(task,), num_proc=workers, **options)
    finally:
        threading.excepthook = usual_hook


def _horovod_worker(task: _Task) -> None:
    # Horovod waits this many milliseconds to batch messages, and we send one at a time.
    os.environ.setdefault("HOROVOD_CYCLE_TIME", "0.3")
    task.start()
    import horovod.torch as hvd
    from horovod.spark.task import get_available_devices

    hvd.init()
    device = choose_device("auto", get_available_devices() if task.use_gpu else [])
    if task.use_gpu:
        torch.cuda.set_device(device)

    def add_up(tensor: torch.Tensor) -> None:
        # Horovod skips a round of negotiation for a name that it has seen before.
        hvd.allreduce_(tensor, name=f"{tensor.dtype}{tuple(tensor.shape)}", op=hvd.Sum)

    task.run(Group(hvd.rank(), hvd.size(), device, add_up))
    hvd.shutdown()


def _run_torch(spark: SparkSession, task: _Task, workers: int, output: io.StringIO) -> None:
    from pyspark.ml.torch.distributor import TorchDistributor

    # The distributor logs to stderr, and copies its workers' output to stdout.
    distributor = TorchDistributor(num_processes=workers, local_mode=False, use_gpu=task.use_gpu)
    distributor.logger.setLevel(logging.WARNING)
    with contextlib.redirect_stdout(output):
        distributor.run(_torch_worker, task)


def _torch_worker(task: _Task) -> None:
    task.start()
    # The distributor shows a task only the GPU that Spark assigned to it.
    device = choose_device("auto", [os.environ["LOCAL_RANK"]] if task.use_gpu else [])
    if task.use_gpu:
        torch.cuda.set_device(device)
    collectives = torch.distributed
    collectives.init_process_group("nccl" if task.use_gpu else "gloo")
    task.run(Group(collectives.get_rank(), collectives.get_world_size(), device, collectives.all_reduce))
    collectives.destroy_process_group()
