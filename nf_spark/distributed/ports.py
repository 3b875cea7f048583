"""The addresses on which workers listen."""

import os
import socket
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import partial
from importlib.util import find_spec
from ipaddress import ip_address
from typing import Any, NamedTuple

import psutil

from nf_spark.errors import NFSparkError

# A silent connection is probed after 10 s, and given up after 30 s without an answer.
_KEEP_ALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 4, "TCP_USER_TIMEOUT": 30_000}
# A module that `nf-spark build-horovod` adds, to show that its Gloo keeps to the interface that it is given.
MENDED_HOROVOD = "horovod.nf_spark_build"


class Endpoint(NamedTuple):
    interface: str
    address: str


def _endpoints() -> list[Endpoint]:
    interfaces = psutil.net_if_addrs().items()
    return [Endpoint(name, one.address) for name, own in interfaces for one in own if one.family == socket.AF_INET]


def loopback() -> str:
    return next(one.interface for one in _endpoints() if one.address == "127.0.0.1")


def endpoint_of(interface: str) -> Endpoint:
    if found := [one for one in _endpoints() if one.interface == interface]:
        return found[0]
    raise NFSparkError(
        f"train.interface is {interface}, but {socket.gethostname()} has IPv4 addresses only on "
        f"{', '.join(sorted(dict(_endpoints())))}. Name an interface that the driver and all executors have."
    )


@dataclass(frozen=True)
class Network:
    """How each machine chooses its address: by the `interface` that the user named, or else as Spark does.

    Left to itself, Gloo takes what the host's name resolves to, which is often 127.0.1.1.
    """

    driver_host: str
    interface: str | None = None

    def here(self, spark_host: str | None = None) -> Endpoint:
        """The task's own `spark_host` if other machines can reach that, and otherwise the route to the driver."""
        if self.interface:
            return endpoint_of(self.interface)
        by_address = {one.address: one for one in _endpoints()}
        with suppress(OSError):
            own = spark_host and socket.gethostbyname(spark_host)
            if own in by_address and not ip_address(own).is_loopback:
                return by_address[own]
        try:
            # Connecting a UDP socket chooses a route, and sends nothing.
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
                probe.connect((self.driver_host, 9))
                return by_address[probe.getsockname()[0]]
        except (OSError, KeyError) as error:
            raise NFSparkError(
                f"{socket.gethostname()} has no IPv4 route to the driver, {self.driver_host}: {error}. Set "
                "spark.driver.host, or name a network in train.interface."
            ) from None


def use_for_collectives(endpoint: Endpoint) -> None:
    """In a worker's own process. NCCL knows the fast networks better, so a choice of the site's stays."""
    os.environ.update(GLOO_SOCKET_IFNAME=endpoint.interface, HOROVOD_GLOO_IFACE=endpoint.interface)
    os.environ.setdefault("NCCL_SOCKET_IFNAME", endpoint.interface)


def require_usable_horovod(endpoint: Endpoint) -> None:
    """Any other build listens on what the host's name resolves to, and would wait for ever for its peers."""
    if ip_address(endpoint.address).is_loopback or find_spec(MENDED_HOROVOD):
        return
    with suppress(OSError):
        if not ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
            return
    raise NFSparkError(
        f"The name {socket.gethostname()} resolves to no address that other machines can reach, and this build of "
        "Horovod needs one. Build it again with `nf-spark build-horovod`, or pass --backend torch."
    )


def kept_alive(connection: socket.socket) -> socket.socket:
    """Otherwise a read from a peer whose link is cut would wait for ever."""
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for name, value in _KEEP_ALIVE.items():
        if hasattr(socket, name):
            connection.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)
    return connection


def torch_store(rank: int, workers: int, seconds: float) -> Any:
    """The rendezvous store of TorchDistributor's workers. It listens only on rank 0's address."""
    # Horovod's Spark tasks import this module, and have no use for PyTorch.
    from torch.distributed import TCPStore

    host, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
    listening = None if rank else socket.create_server((host, port)).detach()
    store = partial(TCPStore, host, port, workers, rank == 0, timedelta(seconds=seconds), master_listen_fd=listening)
    try:
        return store()
    except NotImplementedError:
        # In PyTorch 2.4, only the older server takes a socket.
        return store(use_libuv=False)
