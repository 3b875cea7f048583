"""What must be cleaned up if the process is stopped by a signal.

A stopped command does not unwind its stack, since Py4J and Horovod may block or swallow an exception. So a block that
would leave something behind registers its clean-up here, and `cli/signals.py` runs those and exits.
"""

import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_clean_ups: dict[object, Callable[[], object]] = {}
# The threads that are inside `uninterrupted`.
_busy: list[threading.Thread] = []
requested = threading.Event()


@contextmanager
def on_stop(clean_up: Callable[[], object]) -> Iterator[None]:
    _clean_ups[key := object()] = clean_up
    try:
        yield
    finally:
        del _clean_ups[key]


@contextmanager
def uninterrupted() -> Iterator[None]:
    """For a few quick operations that must all happen. A stop waits for them."""
    _busy.append(thread := threading.current_thread())
    try:
        yield
    finally:
        _busy.remove(thread)
        freeze_if_requested()


def freeze_if_requested() -> None:
    """Once a stop is requested, the calling thread does nothing more, unless it is in an `uninterrupted` block."""
    while requested.is_set() and threading.current_thread() not in _busy:
        time.sleep(60)


def within(seconds: float, action: Callable[[], object]) -> None:
    """Go on without the action if it fails or takes longer. A frozen thread may hold a lock that it needs."""

    def quietly() -> None:
        with suppress(Exception):
            action()

    (thread := threading.Thread(target=quietly, daemon=True)).start()
    thread.join(max(seconds, 0))


def clean_up(seconds: float) -> None:
    """Innermost first. Each may take half of the time that is left."""
    deadline = time.monotonic() + seconds
    while _busy and time.monotonic() < deadline - seconds / 2:
        time.sleep(0.02)
    for action in reversed(list(_clean_ups.values())):
        within((deadline - time.monotonic()) / 2, action)


@contextmanager
def temporary_folder() -> Iterator[Path]:
    folder = tempfile.TemporaryDirectory(prefix="nf-spark-")
    with on_stop(folder.cleanup), folder:
        yield Path(folder.name)
