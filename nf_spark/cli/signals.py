"""Ending a command on SIGTERM or SIGINT: with one line, the status 128 + signal, and nothing left behind.

A thread does it, because the main thread may be inside a kernel or waiting for the JVM. That one freezes as soon as it
runs Python again, so it can neither restart workers nor publish a result.
"""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from nf_spark import stopping
from nf_spark.distributed.submission import submitted

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# The most seconds for Spark to stop, for processes to end, and for the clean-ups. Schedulers often kill after 30.
_SPARK_SECONDS, _PROCESS_SECONDS, _CLEAN_UP_SECONDS = 3, 4, 5
# Erase the line, and show the cursor.
_CLEAR_BAR = b"\r\x1b[K\x1b[?25h"
_LINE = b"Stopped. Finished outputs are as they were, and an interrupted fit goes on with --resume.\n"


@contextmanager
def stopped_by_signals() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    # Our stderr goes elsewhere while a JVM starts.
    with reader, writer, os.fdopen(os.dup(2), "wb") as terminal:
        watched = reader, terminal.fileno(), os.getppid() if submitted() else None
        watcher = threading.Thread(target=_watch, args=watched, daemon=True)
        watcher.start()
        descriptor = signal.set_wakeup_fd(writer.fileno())
        handlers = {number: signal.signal(number, _freeze) for number in _SIGNALS}
        try:
            yield
        finally:
            # First, since a frozen thread needs the watcher to end it.
            for number, handler in handlers.items():
                signal.signal(number, handler or signal.SIG_DFL)
            signal.set_wakeup_fd(descriptor)
            writer.shutdown(socket.SHUT_WR)
            watcher.join()


def _freeze(*_: object) -> None:
    stopping.requested.set()
    stopping.freeze_if_requested()


def _watch(signals: socket.socket, terminal: int, submitter: int | None) -> None:
    """Under spark-submit the parent is its JVM. If that is killed, this process must not go on alone."""
    signals.settimeout(0.2)
    while True:
        try:
            if not (received := signals.recv(1)):
                return
            if received[0] in _SIGNALS:
                _stop(received[0], terminal)
        except TimeoutError:
            if submitter not in (None, os.getppid()):
                os.kill(os.getpid(), signal.SIGTERM)


def _stop(number: int, terminal: int) -> None:
    try:
        stopping.requested.set()
        nowhere = os.open(os.devnull, os.O_WRONLY)
        # Other threads will complain of the connections that they lose.
        for descriptor in (1, 2):
            os.dup2(nowhere, descriptor)
        stopping.within(_SPARK_SECONDS + _PROCESS_SECONDS + 1, _end_processes)
        stopping.clean_up(_CLEAN_UP_SECONDS)
        os.write(terminal, _CLEAR_BAR * os.isatty(terminal) + _LINE)
    finally:
        os._exit(128 + number)


def _end_processes() -> None:
    """On SIGTERM a JVM that we started stops Spark and removes its files. That of spark-submit is asked to."""
    import psutil

    this = psutil.Process()
    ours, workers = this.children(recursive=True), []
    if submitted() and (hooks := sys.modules.get("nf_spark.distributed.hooks")):
        if this.parent().name() == "java":
            workers = [one for one in this.parent().children(recursive=True) if one != this]
        stopping.within(_SPARK_SECONDS, hooks.stop_spark)

    def running(process: psutil.Process) -> bool:
        with suppress(psutil.Error):
            return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
        return False

    for process in ours:
        with suppress(psutil.Error):
            process.terminate()
    deadline = time.monotonic() + _PROCESS_SECONDS
    while any(map(running, ours + workers)) and time.monotonic() < deadline:
        time.sleep(0.05)
    for process in ours:
        with suppress(psutil.Error):
            process.kill()
