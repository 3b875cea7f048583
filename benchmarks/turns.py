"""Timing long processes on a machine whose speed drifts: they take turns of a few seconds, so all meet the same."""

import math
import time
from collections.abc import Callable
from contextlib import suppress

import psutil


class Runner:
    """A command, and every process that it starts, which run only in turns of so many `seconds`."""

    def __init__(self, command: list[str], seconds: float) -> None:
        self._command, self._seconds = command, seconds
        self._process: psutil.Popen | None = None
        self._turns: list[tuple[float, float]] = []

    def take_turn(self) -> bool:
        """Whether it needs another."""
        start = time.monotonic()
        self._process = self._process or psutil.Popen(self._command)
        self._tell_all(psutil.Process.resume)
        try:
            if self._process.wait(self._seconds):
                raise SystemExit(f"This failed: {' '.join(self._command)}")
            return False
        except psutil.TimeoutExpired:
            self._tell_all(psutil.Process.suspend)
            return True
        finally:
            self._turns.append((start, time.monotonic()))

    def seconds(self, start: float = 0, end: float = math.inf) -> float:
        """For how long it ran between two readings of `time.monotonic`."""
        return sum(max(min(end, last) - max(start, first), 0) for first, last in self._turns)

    def kill(self) -> None:
        self._tell_all(psutil.Process.kill)

    def _tell_all(self, tell: Callable[[psutil.Process], None]) -> None:
        if self._process and self._process.poll() is None:
            for member in [self._process, *self._process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    tell(member)


def run_in_turns(runners: list[Runner]) -> None:
    try:
        while runners:
            runners = [runner for runner in runners if runner.take_turn()]
    finally:
        for runner in runners:
            runner.kill()
