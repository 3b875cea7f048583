"""Every use of a private part of Horovod, of TorchDistributor or of Spark's scheduler.

tests/distributed/test_hooks.py fails when one of these parts changes. Spark tasks import this module to start a worker,
so it must not load PyTorch.
"""

import logging
import os
import socketserver
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from pyspark import SparkContext

from nf_spark.distributed.ports import address_of
from nf_spark.distributed.processes import PARENT, run_packed
from nf_spark.settings.process import environment_restored


@contextmanager
def horovod_on(interface: str | None) -> Iterator[None]:
    """Bind Horovod's services to this interface, both here and in the Spark tasks that it starts.

    It has no setting for that and would listen on every interface, though some of its ports ask for no key.
    """
    from horovod.runner.common.util import network
    from horovod.runner.http import http_server
    from horovod.spark import runner

    address, make_mapper = address_of(interface), runner._make_mapper

    def find_port(serve: Callable[[tuple[str, int]], socketserver.TCPServer]) -> tuple[socketserver.TCPServer, int]:
        server = serve((address, 0))
        return server, server.socket.getsockname()[1]

    def make_bound_mapper(*arguments: object, **options: object) -> Callable[..., list[Any]]:
        mapper = make_mapper(*arguments, **options)

        def bound(*partition: object) -> list[Any]:
            with horovod_on(interface), environment_restored("HOROVOD_HOSTNAME"):
                return list(mapper(*partition))

        return bound

    with ExitStack() as stack:
        stack.enter_context(patch.object(runner, "_make_mapper", make_bound_mapper))
        for module in (network, http_server):
            stack.enter_context(patch.object(module, "find_port", find_port))
        yield


@contextmanager
def horovod_without_fork() -> Iterator[None]:
    """Horovod would fork to ask whether it has Gloo, and the child would close other threads' connections to Spark."""
    import horovod.torch as hvd
    from horovod.runner import launch

    with patch.object(launch, "gloo_built", lambda verbose: hvd.gloo_built()):
        yield


def run_distributor(workers: int, use_gpu: bool, driver_host: str, call: bytes) -> Any:
    """Run a packed call on TorchDistributor's workers, without torchrun, and return the first worker's result.

    The server that takes their output binds to `driver_host`, and not to every interface.
    """
    from pyspark.ml.torch import log_communication
    from pyspark.ml.torch.distributor import TorchDistributor

    def serve(address: tuple[str, int], handler: Any) -> socketserver.TCPServer:
        return socketserver.ThreadingTCPServer((driver_host, address[1]), handler)

    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    distributor = TorchDistributor(num_processes=workers, local_mode=False, use_gpu=use_gpu)
    distributor.logger.addFilter(is_warning)
    try:
        with patch.object(log_communication, "socketserver", SimpleNamespace(ThreadingTCPServer=serve)):
            return distributor._run(run_packed, _without_torchrun, call)
    finally:
        distributor.logger.removeFilter(is_warning)


def _without_torchrun(given: dict[str, Any], script: str) -> None:
    """A task has one worker. torchrun would add a process that imports PyTorch and listens on every interface."""
    from pyspark.ml.torch.distributor import TorchDistributor

    command = [sys.executable, "-u", script]
    with environment_restored(PARENT):
        os.environ[PARENT] = str(os.getpid())
        TorchDistributor._execute_command(command, log_streaming_client=given["log_streaming_client"])


def task_slots(context: SparkContext) -> int:
    """The scheduler's own count, which takes in each task's CPUs and GPUs."""
    scala = context._jsc.sc()
    return int(scala.maxNumConcurrentTasks(scala.resourceProfileManager().resourceProfileFromId(0)))


def collect_jvm_garbage(context: SparkContext) -> None:
    context._gateway.jvm.System.gc()  # type: ignore[union-attr]
