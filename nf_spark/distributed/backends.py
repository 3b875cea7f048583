"""Starting one task on several workers, through Horovod or through TorchDistributor."""

import io
import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pyspark.sql import SparkSession

from nf_spark.distributed.failures import LostWorkerError, report
from nf_spark.distributed.group import Group, Pending
from nf_spark.distributed.hooks import SPARK_HOST, horovod_as_a_guest, horovod_on, run_distributor
from nf_spark.distributed.ports import Endpoint, Network, require_usable_horovod, torch_store, use_for_collectives
from nf_spark.distributed.processes import packed, run_packed
from nf_spark.errors import NFSparkError
from nf_spark.storage import Place

Work = Callable[[Group], None]


def choose_device(wanted: str, gpus: list[str]) -> torch.device:
    """The first of the GPUs that this worker was given, or the CPU."""
    if wanted == "cuda" and not gpus:
        raise NFSparkError(
            "train.device is cuda, but there is no GPU to use. Several workers need spark.task.resource.gpu.amount=1."
        )
    return torch.device("cuda", int(gpus[0])) if gpus and wanted != "cpu" else torch.device("cpu")


@dataclass(frozen=True)
class Task:
    """The work, and how a worker is to set itself up. A worker that fails leaves the reason in `folder`."""

    work: Work
    folder: Place
    workers: int
    threads: int
    use_gpu: bool
    network: Network
    start_seconds: float
    step_purchases: float

    @property
    def cycle_ms(self) -> float:
        """Horovod's polling interval. Each poll takes a quarter of a millisecond from the work, and a message waits
        for the next one, so long steps poll less often.
        """
        return 4 if self.use_gpu else min(max(self.step_purchases / self.threads / 10_000, 4), 20)

    def start(self) -> Endpoint:
        if self.network.interface:
            os.environ["NCCL_SOCKET_IFNAME"] = self.network.interface
        use_for_collectives(endpoint := self.network.here(os.environ.get(SPARK_HOST)))
        torch.set_num_threads(self.threads)
        return endpoint

    def run(self, rank: int, gpus: list[str], *collectives: Callable[..., Pending]) -> int:
        """Do the work, and return how many workers have finished theirs, by a final allreduce.

        `collectives` are a `Group`'s, in its order.
        """

        def guarded(call: Callable[..., Any], *arguments: object) -> Any:
            try:
                return call(*arguments)
            except RuntimeError as error:
                raise LostWorkerError(f"Worker {rank} has lost a peer: {error}") from None

        def start_guarded(start: Callable[..., Pending], *arguments: object) -> Pending:
            return Pending(*(partial(guarded, call) for call in guarded(start, *arguments)))

        try:
            if isinstance(self.folder, Path) and not self.folder.is_dir():
                raise NFSparkError(
                    f"The worker on {socket.gethostname()} cannot see {self.folder.parent}, which is on the driver's "
                    "disk. Give --out as a URI, such as s3://bucket/model, or on a file system that all machines mount."
                )
            device = choose_device("auto", gpus)
            if gpus:
                torch.cuda.set_device(device)
            self.work(group := Group(rank, self.workers, device, *(partial(start_guarded, one) for one in collectives)))
            return int(group.sum_array(np.ones(1))[0])
        except Exception as error:
            report(error, self.folder, rank)
            raise


def run_horovod(spark: SparkSession, task: Task, output: io.StringIO) -> int:
    """Returns how many workers finished. Horovod may report an aborted one as a success, whose result is None."""
    import horovod.spark

    # Horovod would look for the driver's Python on every executor.
    python = sys.executable if str(spark.sparkContext.master).startswith("local") else spark.sparkContext.pythonExec
    options = {"use_gloo": True, "executable": python, "stdout": output, "stderr": output, "verbose": 0}
    options |= {"start_timeout": round(task.start_seconds)}
    # When a worker fails, Horovod's own thread dies of the cancelled job. Its trace would bury the real cause.
    usual_hook, threading.excepthook = threading.excepthook, lambda failure: print(failure.exc_value, file=output)
    try:
        with horovod_on(task.network), horovod_as_a_guest():
            call = packed(partial(_horovod_worker, task))
            counts = horovod.spark.run(run_packed, args=(call,), num_proc=task.workers, **options)
            return min(count or 0 for count in counts)
    finally:
        threading.excepthook = usual_hook


def _horovod_worker(task: Task) -> int:
    # Its launcher passes on the name under which we showed it the interface.
    os.environ.pop("NCCL_SOCKET_IFNAME", None)
    os.environ.setdefault("HOROVOD_CYCLE_TIME", f"{task.cycle_ms:.1f}")
    try:
        require_usable_horovod(task.start())
    except NFSparkError as error:
        report(error, task.folder, int(os.environ["HOROVOD_RANK"]))
        raise
    import horovod.torch as hvd
    from horovod.spark.task import get_available_devices

    def start_sum(tensor: torch.Tensor) -> Pending:
        # Horovod skips a round of negotiation for a name that it has seen before.
        handle = hvd.allreduce_async_(tensor, name=f"{tensor.dtype}{tuple(tensor.shape)}", op=hvd.Sum)
        return Pending(partial(hvd.poll, handle), partial(wait, handle))

    def start_exchange(rows: torch.Tensor, sent: list[int], coming: list[int]) -> Pending:
        handle = hvd.alltoall_async(rows if hvd.cuda_built() else rows.cpu(), torch.tensor(sent, dtype=torch.int32))
        return Pending(partial(hvd.poll, handle), lambda: wait(handle)[0].to(rows.device))

    def wait(handle: int) -> Any:
        # Horovod's own wait is a busy loop, on a core that its threads or a slower worker's could use.
        while not hvd.poll(handle):
            time.sleep(0.0003)
        return hvd.synchronize(handle)

    # It has no timeout of its own for a peer that has gone.
    (watchdog := threading.Timer(task.start_seconds, os._exit, [1])).start()
    try:
        hvd.init()
    finally:
        watchdog.cancel()
    gpus = get_available_devices() if task.use_gpu else []
    finished = task.run(
        hvd.rank(), gpus, start_sum if hvd.cuda_built() else partial(through_host, start_sum), start_exchange
    )
    hvd.shutdown()
    return finished


def through_host(start_sum: Callable[[torch.Tensor], Pending], tensor: torch.Tensor) -> Pending:
    """For a Horovod that was built without CUDA, and so cannot take a GPU's tensor."""
    pending = start_sum(on_host := tensor.cpu())

    def wait() -> None:
        pending.wait()
        tensor.copy_(on_host)

    return pending if on_host is tensor else Pending(pending.is_done, wait)


def run_torch(spark: SparkSession, task: Task, output: io.StringIO) -> int:
    """Returns how many workers finished, as counted by the first, whose result is the only one that comes back."""
    return run_distributor(task.workers, task.use_gpu, task.network, packed(partial(_torch_worker, task))) or 0


def _torch_worker(task: Task) -> int:
    task.start()
    collectives, rank = torch.distributed, int(os.environ["RANK"])

    def start_sum(tensor: torch.Tensor) -> Pending:
        work = collectives.all_reduce(tensor, async_op=True)
        return Pending(work.is_completed, work.wait)

    def start_exchange(rows: torch.Tensor, sent: list[int], coming: list[int]) -> Pending:
        received = rows.new_empty((sum(coming), *rows.shape[1:]))
        work = collectives.all_to_all_single(received, rows, coming, sent, async_op=True)
        return Pending(work.is_completed, lambda: (work.wait(), received)[1])

    store = torch_store(rank, task.workers, task.start_seconds)
    collectives.init_process_group(
        "cpu:gloo,cuda:nccl" if task.use_gpu else "gloo", store=store, rank=rank, world_size=task.workers
    )
    # The distributor shows a task only the GPU that Spark assigned to it.
    finished = task.run(rank, ["0"] if task.use_gpu else [], start_sum, start_exchange)
    collectives.destroy_process_group()
    return finished
