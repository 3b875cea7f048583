"""Learning curves. The first worker appends to a file in the model folder, and the driver follows it."""

import json
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

CURVES = "curves.jsonl"


def append_record(folder: Path, record: dict[str, Any]) -> None:
    with (folder / CURVES).open("a", encoding="utf-8") as file:
        file.write(json.dumps(record) + "\n")


def read_records(folder: Path) -> list[dict[str, Any]]:
    """The records so far, less a last one that is still being written."""
    path = folder / CURVES
    return [json.loads(line) for line in path.read_text(encoding="utf-8").split("\n")[:-1]] if path.exists() else []


@contextmanager
def following(folder: Path, receive: Callable[[dict[str, Any]], None]) -> Iterator[None]:
    """Pass on each record that appears while the block runs."""
    over = threading.Event()

    def follow() -> None:
        seen, last_round = 0, False
        while not last_round:
            last_round = over.wait(1.0)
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
