"""A search's folder. Unlike other outputs it grows in place, so that an interrupted search can go on."""

import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from nf_spark.errors import NFSparkError
from nf_spark.panel.read import Panel
from nf_spark.storage import MANIFEST, PathLike, local_path, read_manifest, staged_folder, write_manifest, write_text


class Ledger:
    """One small JSON file per finished trial, and one for the search's own MLflow run."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.trials = folder, folder / "trials"

    def read(self, key: str) -> dict[str, Any] | None:
        path = self.trials / f"{key}.json"
        try:
            return dict(json.loads(path.read_text(encoding="utf-8"))) if path.exists() else None
        except (ValueError, TypeError):
            raise NFSparkError(f"{path} is damaged. Delete it, and the search repeats that part.") from None

    def write(self, key: str, record: dict[str, Any]) -> None:
        write_text(self.trials / f"{key}.json", json.dumps(record, indent=2) + "\n")

    def finished(self) -> list[str]:
        return sorted(path.stem for path in self.trials.glob("*-*.json"))

    def discard_model(self, key: str) -> None:
        """By way of another name, so that half a model is never taken for a whole one."""
        if (model := self.trials / key).exists():
            shutil.rmtree(model.rename(model.with_name(f"{key}.partial-discarded")))


@contextmanager
def open_ledger(out: PathLike, panel: Panel) -> Iterator[Ledger]:
    ledger = Ledger(local_path(out))
    if not (ledger.folder / MANIFEST).exists():
        with staged_folder(out, "search") as folder:
            write_manifest(folder, "search", panel=panel.fingerprint)
    if read_manifest(ledger.folder, "search")["panel"] != panel.fingerprint:
        raise NFSparkError(f"{ledger.folder} holds a search of another panel. Choose another --out.")
    ledger.trials.mkdir(exist_ok=True)
    try:
        lock = FileLock(ledger.trials / "lock").acquire(timeout=0)
    except Timeout:
        raise NFSparkError(
            f"Another search is running in {ledger.folder}. Wait for it, or choose another --out."
        ) from None
    with lock:
        for unfinished in ledger.trials.glob("*.partial-*"):
            shutil.rmtree(unfinished) if unfinished.is_dir() else unfinished.unlink()
        yield ledger
