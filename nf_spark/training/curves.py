"""Learning curves and the engine's name. The first worker keeps them in the model folder, and the driver polls it."""

import json
import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from nf_spark.errors import NFSparkError
from nf_spark.storage import Place, write_text

log = logging.getLogger(__name__)

CURVES, ENGINE = "curves.jsonl", "engine.json"
_UNCONVERGED = {
    "passes": "train.max_passes stopped it at pass {pass}, before its score had levelled off, so raise that setting",
    "slopes": "its price coefficients were still moving at the last Newton step, so treat its elasticities with care",
}


class Curves:
    """The file is written whole each time, since an object store cannot append. Only rank 0 writes."""

    def __init__(self, folder: Place, rank: int) -> None:
        self._path, self._rank, self._text = folder / CURVES, rank, ""

    def announce(self, engine: dict[str, str]) -> None:
        """Only the worker knows which device it was given."""
        if self._rank == 0:
            write_text(self._path.with_name(ENGINE), json.dumps(engine) + "\n")

    def add(self, *records: dict[str, Any]) -> None:
        if self._rank == 0:
            self._text += "".join(json.dumps(record) + "\n" for record in records)
            write_text(self._path, self._text)


def read_records(folder: Place) -> list[dict[str, Any]]:
    try:
        return list(map(json.loads, (folder / CURVES).read_bytes().split(b"\n")[:-1]))
    except FileNotFoundError:
        return []


def engine_in(folder: Place) -> str | None:
    """The engine and its device, in words, once a worker has announced them."""
    try:
        return "the {engine} engine, on the device {device}".format(**json.loads((folder / ENGINE).read_bytes()))
    except FileNotFoundError:
        return None


@contextmanager
def following(folder: Place, receive: Callable[[dict[str, Any]], None]) -> Iterator[None]:
    """Pass on each record that appears while the block runs, and log the engine."""
    over = threading.Event()

    def follow() -> None:
        seen, last_round, engine = 0, False, None
        while not last_round:
            last_round = over.wait(1.0)
            # The next round makes up for one in which the store did not answer.
            with suppress(NFSparkError, OSError):
                if not engine and (engine := engine_in(folder)):
                    log.info("The steps run in %s", engine)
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


def convergence_warning(record: dict[str, Any]) -> str | None:
    """If this is a stage's last record, and the stage has not converged."""
    reasons = [_UNCONVERGED[name].format(**record) for name in record.get("unconverged", ())]
    return f"The {record['stage']} stage has not converged: {'; and '.join(reasons)}." if reasons else None
