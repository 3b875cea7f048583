"""Where the launchers listen. Left alone, both take connections on every interface, and neither has a setting for it.

Some of their ports ask for no key, so we reach into the libraries. tests/distributed checks the result on real workers.
"""

import os
import socket
import socketserver
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import psutil

from nf_spark.errors import NFSparkError


def _addresses() -> dict[str, str]:
    interfaces = psutil.net_if_addrs().items()
    return {name: one.address for name, own in interfaces for one in reversed(own) if one.family == socket.AF_INET}


def loopback() -> str:
    return next(name for name, address in _addresses().items() if address == "127.0.0.1")


def address_of(interface: str | None) -> str:
    """With no interface, the address that stands for them all."""
    addresses = _addresses()
    if interface and interface not in addresses:
        raise NFSparkError(
            f"train.interface is {interface}, but {socket.gethostname()} has IPv4 addresses only on "
            f"{', '.join(sorted(addresses))}. Name an interface that the driver and all executors have."
        )
    return addresses[interface] if interface else ""


@contextmanager
def horovod_on(interface: str | None) -> Iterator[None]:
    """Horovod's services bind to this interface, both here and in the Spark tasks that it starts."""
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
            with horovod_on(interface):
                return list(mapper(*partition))

        return bound

    with ExitStack() as stack:
        stack.enter_context(patch.object(runner, "_make_mapper", make_bound_mapper))
        for module in (network, http_server):
            stack.enter_context(patch.object(module, "find_port", find_port))
        yield


@contextmanager
def distributor_log_on(host: str) -> Iterator[None]:
    """The server that takes TorchDistributor's workers' output binds to the host that they are told to call."""
    from pyspark.ml.torch import log_communication

    def serve(address: tuple[str, int], handler: Any) -> socketserver.TCPServer:
        return socketserver.ThreadingTCPServer((host, address[1]), handler)

    with patch.object(log_communication, "socketserver", SimpleNamespace(ThreadingTCPServer=serve)):
        yield


def torch_store(rank: int, workers: int, seconds: float) -> Any:
    """Where TorchDistributor's workers meet: at the address that Spark knows the first of them by."""
    # Horovod's Spark tasks import this module, and have no use for PyTorch.
    from torch.distributed import TCPStore

    host, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
    listening = None if rank else socket.create_server((host, port)).detach()
    timeout = timedelta(seconds=seconds)
    return TCPStore(host, port, workers, rank == 0, timeout, master_listen_fd=listening)
