"""A training worker's process. The Spark task that starts it imports this, so it must not load PyTorch."""

import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping

from pyspark import cloudpickle

from nf_spark.settings.process import tune_garbage_collector

_RESULT = "nf-spark worker returned "
_LINES_KEPT = 100


def packed(call: Callable[[], int]) -> bytes:
    """As bytes, it passes through a Spark task without importing its libraries there."""
    return cloudpickle.dumps(call)


def run_packed(call: bytes) -> int:
    """Both launchers run this in a new process, which ends with it."""
    tune_garbage_collector()
    return int(pickle.loads(call)())


def run_in_child(call: bytes, variables: Mapping[str, str]) -> int:
    """The call goes through a pipe, so no file is left if the task is killed. The child ends when that pipe closes.

    Returns 0 if the child ended without a result.
    """
    command, pipe = [sys.executable, "-u", "-m", __name__], subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, stderr=subprocess.STDOUT, env=os.environ | variables
    ) as child:
        assert child.stdin
        assert child.stdout
        pickle.dump(call, child.stdin)
        child.stdin.flush()
        lines = deque((line.decode(errors="replace") for line in child.stdout), _LINES_KEPT)
        if child.wait():
            raise RuntimeError(f"A worker ended with status {child.returncode}:\n{''.join(lines)}")
    return next((int(line.removeprefix(_RESULT)) for line in lines if line.startswith(_RESULT)), 0)


def _end_with_parent() -> None:
    os.read(0, 1)
    os._exit(1)


if __name__ == "__main__":
    given = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    print(f"\n{_RESULT}{run_packed(given)}")
