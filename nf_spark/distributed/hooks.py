"""Every use of a private part of Horovod, of TorchDistributor or of Spark's scheduler.

tests/distributed/test_hooks.py fails when one of these parts changes. Spark tasks import this module to start a worker,
so it must not load PyTorch.
"""

import logging
import os
import socket
import socketserver
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

from py4j.protocol import Py4JError
from pyspark import BarrierTaskContext, SparkContext, java_gateway

from nf_spark.distributed.ports import Network, kept_alive
from nf_spark.distributed.processes import run_in_child
from nf_spark.settings.process import environment_restored
from nf_spark.stopping import temporary_folder

# The variable in which a task tells its worker the executor's host, as Spark knows it.
SPARK_HOST = "NF_SPARK_TASK_HOST"


@contextmanager
def horovod_on(chosen: Network) -> Iterator[None]:
    """Bind Horovod's services to one address, both here and in the Spark tasks that it starts.

    It has no setting for that and would listen on every interface, though some of its ports ask for no key. It also
    needs an interface of the same name on all machines, so each shows it only that address, under one name.
    """
    from horovod.runner.common.util import network
    from horovod.runner.http import http_server
    from horovod.spark import runner

    address, make_mapper = chosen.here().address, runner._make_mapper
    interfaces = {"spark": [SimpleNamespace(family=socket.AF_INET, address=address)]}
    sockets = SimpleNamespace(**vars(socket) | {"socket": lambda *kind: kept_alive(socket.socket(*kind))})

    def find_port(serve: Callable[[tuple[str, int]], socketserver.TCPServer]) -> tuple[socketserver.TCPServer, int]:
        server = serve((address, 0))
        return server, kept_alive(server.socket).getsockname()[1]

    def make_bound_mapper(*arguments: object, **options: object) -> Callable[..., list[Any]]:
        mapper = make_mapper(*arguments, **options)

        def bound(*partition: object) -> list[Any]:
            with horovod_on(chosen), environment_restored("HOROVOD_HOSTNAME"):
                return list(mapper(*partition))

        return bound

    with ExitStack() as stack:
        stack.enter_context(patch.object(runner, "_make_mapper", make_bound_mapper))
        stack.enter_context(patch.object(network, "psutil", SimpleNamespace(net_if_addrs=lambda: interfaces)))
        stack.enter_context(patch.object(network, "socket", sockets))
        for module in (network, http_server):
            stack.enter_context(patch.object(module, "find_port", find_port))
        yield


@contextmanager
def horovod_as_a_guest() -> Iterator[None]:
    """Keep its launcher from replacing the signal handlers, and from forking to ask whether it has Gloo.

    The child of that fork would close other threads' connections to Spark. One worker's failure aborts the others,
    which may be waiting for it, and so does leaving the block.
    """
    import horovod.torch as hvd
    from horovod.runner import gloo_run, launch
    from horovod.spark import gloo_run as on_spark

    abort, rsh = threading.Event(), on_spark.rsh

    def run_or_abort(*arguments: object) -> int:
        status = 1
        try:
            return (status := rsh(*arguments))
        finally:
            if status:
                abort.set()

    with (
        patch.object(on_spark, "rsh", run_or_abort),
        patch.object(launch, "gloo_built", lambda verbose: hvd.gloo_built()),
        patch.object(gloo_run, "register_shutdown_event", lambda: abort),
    ):
        try:
            yield
        finally:
            abort.set()


def run_distributor(workers: int, use_gpu: bool, network: Network, call: bytes) -> Any:
    """Run a packed call on TorchDistributor's workers, without torchrun, and return the first worker's result.

    Its log server binds to the driver's address, and not to every interface.
    """
    from pyspark.ml.torch import log_communication
    from pyspark.ml.torch.distributor import TorchDistributor

    def serve(address: tuple[str, int], handler: Any) -> socketserver.TCPServer:
        return socketserver.ThreadingTCPServer((network.driver_host, address[1]), handler)

    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    distributor = TorchDistributor(num_processes=workers, local_mode=False, use_gpu=use_gpu)
    distributor.logger.addFilter(is_warning)
    try:
        with patch.object(log_communication, "socketserver", SimpleNamespace(ThreadingTCPServer=serve)):
            # Given a script's name, it calls the function with that, and makes no temporary files.
            return distributor._run("worker", _without_torchrun, network, call)
    finally:
        distributor.logger.removeFilter(is_warning)


def _without_torchrun(given: dict[str, Any], script: str, network: Network, call: bytes) -> int:
    """A task has one worker. torchrun would add a process that imports PyTorch and listens on every interface."""
    task = BarrierTaskContext.get()
    host = task.getTaskInfos()[task.partitionId()].address.split(":")[0]
    return run_in_child(call, {"MASTER_ADDR": task.allGather(network.here(host).address)[0], SPARK_HOST: host})


def task_slots(context: SparkContext) -> int:
    """The scheduler's own count, which takes in each task's CPUs and GPUs."""
    scala = context._jsc.sc()
    return int(scala.maxNumConcurrentTasks(scala.resourceProfileManager().resourceProfileFromId(0)))


def collect_jvm_garbage(context: SparkContext) -> None:
    context._gateway.jvm.System.gc()  # type: ignore[union-attr]


@contextmanager
def gateway_files_removed() -> Iterator[None]:
    """PySpark has a temporary folder while it waits for a new JVM, which a stop would leave behind."""
    with temporary_folder() as folder:
        inside = SimpleNamespace(**vars(tempfile) | {"mkdtemp": partial(tempfile.mkdtemp, dir=folder)})
        with patch.object(java_gateway, "tempfile", inside):
            yield


@contextmanager
def signals_forwarded() -> Iterator[None]:
    """Have the JVM of spark-submit, when it is told to end, send this process SIGTERM and wait for it.

    Otherwise it would leave us running. Both are shutdown hooks, made of the JDK's own classes.
    """
    SparkContext._ensure_initialized()
    java: Any = SparkContext._jvm.java  # type: ignore[union-attr]
    runtime, hooks = java.lang.Runtime.getRuntime(), []
    # A Java without these classes still stops us, once it has gone.
    with suppress(Py4JError, TypeError):
        this, runnable = java.lang.ProcessHandle.of(os.getpid()).get(), java.lang.Class.forName("java.lang.Runnable")
        for subject, method in ((this, "destroy"), (this.onExit(), "join")):
            hooks.append(java.lang.Thread(java.beans.EventHandler.create(runnable, subject, method)))
            runtime.addShutdownHook(hooks[-1])
    try:
        yield
    finally:
        with suppress(Py4JError):
            for hook in hooks:
                runtime.removeShutdownHook(hook)


def stop_spark() -> None:
    """From any thread. Cancelled tasks get a moment to end, since they may write to folders that we will remove."""
    if (context := SparkContext._active_spark_context) is not None:
        with suppress(Py4JError):
            context.setLogLevel("OFF")
            context.cancelAllJobs()
        time.sleep(1)
        context._jsc.stop()
