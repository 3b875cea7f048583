"""How far long work has come. It is logged now and then, unless the command line draws a bar."""

import logging
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TypeVar

log = logging.getLogger(__name__)

Item = TypeVar("Item")

LINE_SECONDS = 30.0


class Display:
    """Of one piece of work. Where that may end early, the time left is an upper bound."""

    def __init__(self, may_end_early: bool) -> None:
        self._start = self._said = time.monotonic()
        self._may_end_early = may_end_early

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def time_left(self, share: float) -> str:
        minutes, seconds = divmod(round(self.elapsed * (1 - share) / share), 60)
        return f"{'at most' if self._may_end_early else 'about'} {minutes}:{seconds:02d} left"

    def show(self, share: float) -> None:
        """A fit logs its passes itself."""
        if time.monotonic() - self._said >= LINE_SECONDS and share < 1 and not self._may_end_early:
            self._said = time.monotonic()
            log.info("%.0f%% done, %s", 100 * share, self.time_left(share))

    def close(self) -> None:
        """Lines need no ending."""


display: Callable[[bool], Display] = Display
_showing = threading.Lock()


@contextmanager
def progress(total: float, may_end_early: bool = False) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes how much is done, from any thread. Only the outermost work in parts is shown."""
    if total < 2 or not _showing.acquire(blocking=False):
        yield lambda done: None
        return
    shown = display(may_end_early)
    try:
        yield lambda done: shown.show(min(done / total, 1)) if done > 0 else None
    finally:
        shown.close()
        _showing.release()


def counted(items: Iterable[Item], total: int | None = None) -> Generator[Item, None, None]:
    """An item is done when the next is asked for."""
    with progress(len(items) if isinstance(items, Sized) else total or 0) as reached:
        for done, item in enumerate(items, 1):
            yield item
            reached(done)
