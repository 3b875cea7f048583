"""Settings of the whole process: environment variables and the garbage collector.

A library call runs in the user's process, or in a Spark worker that other jobs reuse. It may set a variable for its own
duration, and never tunes the collector.
"""

import atexit
import gc
import os
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

_lock = threading.Lock()
# For each variable that we have set, the number of blocks that are using it, in any thread.
_users: Counter[str] = Counter()


@contextmanager
def environment_defaults(values: Mapping[str, str]) -> Iterator[None]:
    """Within the block, give these values to the variables that the user has not set."""
    with _lock:
        ours = [name for name in values if _users[name] or name not in os.environ]
        os.environ.update({name: values[name] for name in ours if name not in os.environ})
        _users.update(ours)
    try:
        yield
    finally:
        with _lock:
            _users.subtract(ours)
            for name in ours:
                if not _users[name]:
                    os.environ.pop(name, None)


@contextmanager
def environment_restored(*names: str) -> Iterator[None]:
    """Undo what the block does to these variables."""
    before = {name: os.environ.get(name) for name in names}
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})


def private_folder(purpose: str) -> str:
    """A lasting folder in TMPDIR for a cache. That may hold code, so nobody else may be able to write there."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    (folder := Path(tempfile.gettempdir(), f"nf-spark-{purpose}-{user}")).mkdir(0o700, exist_ok=True)
    if (stat := folder.lstat()).st_uid != user or stat.st_mode & 0o022:
        raise PermissionError(folder)
    return str(folder)


def homeless_defaults() -> dict[str, str]:
    """Without a home, Matplotlib would warn, and list the fonts anew in every process."""
    with suppress(OSError):
        if not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111
            return {"MPLCONFIGDIR": private_folder("plots")}
    return {}


def tune_garbage_collector() -> None:
    """Only for a process of our own: the command line, or a training worker.

    The libraries' objects are never garbage. Scanning them costs a second while they load, and another at the exit.
    """
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
