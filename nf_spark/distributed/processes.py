"""How a worker's process begins. The Spark task that starts it imports this, so it must not load PyTorch."""

import gc
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable
from typing import Any

from pyspark import cloudpickle

_PARENT = "NF_SPARK_TASK_PID"


def packed(call: Callable[[], int]) -> bytes:
    """As bytes, it passes through a Spark task without importing its libraries there."""
    return cloudpickle.dumps(call)


def run_packed(call: bytes) -> int:
    if _PARENT in os.environ:
        threading.Thread(target=_end_with_parent, args=(int(os.environ[_PARENT]),), daemon=True).start()
    # The libraries' objects are never garbage. Searching them costs a second while they load, and another at the exit.
    gc.disable()
    unpacked = pickle.loads(call)
    gc.freeze()
    gc.enable()
    return unpacked()


def without_torchrun(given: dict[str, Any], script: str) -> None:
    """A task has one worker. torchrun would add a process that imports PyTorch and listens on every interface."""
    from pyspark.ml.torch.distributor import TorchDistributor

    command = [sys.executable, "-u", script]
    os.environ[_PARENT] = str(os.getpid())
    try:
        TorchDistributor._execute_command(command, log_streaming_client=given["log_streaming_client"])
    finally:
        del os.environ[_PARENT]


def _end_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
