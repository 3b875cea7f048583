"""A training worker's entry point. The Spark task that starts it imports this, so it must not load PyTorch."""

import os
import pickle
import threading
import time
from collections.abc import Callable

from pyspark import cloudpickle

from nf_spark.settings.process import tune_garbage_collector

# The variable that names the process which a worker must not outlive.
PARENT = "NF_SPARK_TASK_PID"


def packed(call: Callable[[], int]) -> bytes:
    """As bytes, it passes through a Spark task without importing its libraries there."""
    return cloudpickle.dumps(call)


def run_packed(call: bytes) -> int:
    """Both launchers run this in a new process, which ends with it."""
    if PARENT in os.environ:
        threading.Thread(target=_end_with_parent, args=(int(os.environ[PARENT]),), daemon=True).start()
    tune_garbage_collector()
    return int(pickle.loads(call)())


def _end_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
