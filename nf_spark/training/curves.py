"""Learning curves. The first worker keeps them in a file in the model folder, and the driver follows it."""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from nf_spark.errors import NFSparkError
from nf_spark.storage import Place, write_text

CURVES = "curves.jsonl"


class Curves:
    """The file is written whole each time, since an object store cannot append. Only rank 0 writes."""

    def __init__(self, folder: Place, rank: int) -> None:
        self._path, self._rank, self._text = folder / CURVES, rank, ""

    def add(self, *records: dict[str, Any]) -> None:
        if self._rank == 0:
            self._text += "".join(json.dumps(record) + "\n" for record in records)
            write_text(self._path, self._text)


def read_records(folder: Place) -> list[dict[str, Any]]:
    try:
        return list(map(json.loads, (folder / CURVES).read_bytes().split(b"\n")[:-1]))
    except FileNotFoundError:
        return []


@contextmanager
def following(folder: Place, receive: Callable[[dict[str, Any]], None]) -> Iterator[None]:
    """Pass on each record that appears while the block runs."""
    over = threading.Event()

    def follow() -> None:
        seen, last_round = 0, False
        while not last_round:
            last_round = over.wait(1.0)
            # The next round makes up for one in which the store did not answer.
            with suppress(NFSparkError, OSError):
                for record in read_records(folder)[seen:]:
                    receive(record)
                    seen += 1

    thread = threading.Thread(target=follow, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
