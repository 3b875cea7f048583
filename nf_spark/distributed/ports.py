"""The addresses on which workers listen."""

import os
import socket
from datetime import timedelta
from typing import Any

import psutil

from nf_spark.errors import NFSparkError


def _addresses() -> dict[str, str]:
    interfaces = psutil.net_if_addrs().items()
    return {name: one.address for name, own in interfaces for one in reversed(own) if one.family == socket.AF_INET}


def loopback() -> str:
    return next(name for name, address in _addresses().items() if address == "127.0.0.1")


def address_of(interface: str | None) -> str:
    """With no interface, the wildcard address."""
    addresses = _addresses()
    if interface and interface not in addresses:
        raise NFSparkError(
            f"train.interface is {interface}, but {socket.gethostname()} has IPv4 addresses only on "
            f"{', '.join(sorted(addresses))}. Name an interface that the driver and all executors have."
        )
    return addresses[interface] if interface else ""


def torch_store(rank: int, workers: int, seconds: float) -> Any:
    """The rendezvous store of TorchDistributor's workers. It listens only on rank 0's address, as Spark knows it."""
    # Horovod's Spark tasks import this module, and have no use for PyTorch.
    from torch.distributed import TCPStore

    host, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
    listening = None if rank else socket.create_server((host, port)).detach()
    timeout = timedelta(seconds=seconds)
    return TCPStore(host, port, workers, rank == 0, timeout, master_listen_fd=listening)
