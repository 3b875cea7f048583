"""A search's folder. Unlike other outputs it grows in place, so that an interrupted search can resume."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from nf_spark.errors import NFSparkError
from nf_spark.panel.read import Panel
from nf_spark.settings.stored import ADDED
from nf_spark.stopping import on_stop
from nf_spark.storage import (
    MANIFEST,
    PathLike,
    Place,
    place_of,
    read_manifest,
    staged_folder,
    write_manifest,
    write_text,
)
from nf_spark.storage.files import files_under, folders_in, remove_folder
from nf_spark.storage.places import Remote
from nf_spark.storage.remote_commit import settle

_RESULT = re.compile(r"\w+-\w+\.json")
_MODEL = re.compile(r"(item|category)-[0-9a-f]{12}(\.partial-\w+)?")


class Ledger:
    """One small JSON file per finished trial, and one for the search's own MLflow run."""

    def __init__(self, folder: Place) -> None:
        self.folder, self.trials = folder, folder / "trials"

    @property
    def predates(self) -> list[str]:
        """The settings that came after the search was begun."""
        known = read_manifest(self.folder, "search").get("later_settings", ())
        return [key for key in ADDED if key not in known]

    def read(self, key: str) -> dict[str, Any] | None:
        path = self.trials / f"{key}.json"
        try:
            return dict(json.loads(path.read_bytes())) if path.exists() else None
        except (ValueError, TypeError):
            raise NFSparkError(f"{path} is damaged. Delete it, and the search repeats that part.") from None

    def write(self, key: str, record: dict[str, Any]) -> None:
        write_text(self.trials / f"{key}.json", json.dumps(record, indent=2) + "\n")

    def finished(self) -> list[str]:
        return [name.removesuffix(".json") for name in files_under(self.trials) if _RESULT.fullmatch(name)]

    def discard_model(self, key: str) -> None:
        """The manifest goes first, so that a partly deleted model is never taken for a complete one."""
        (self.trials / key / MANIFEST).unlink(missing_ok=True)
        remove_folder(self.trials / key)

    def tidy(self) -> None:
        """Remove the partial files of a search that was killed."""
        for folder in (self.trials / name for name in folders_in(self.trials)):
            if isinstance(folder, Remote):
                settle(folder)
        for name in filter(_MODEL.fullmatch, folders_in(self.trials)):
            if ".partial-" in name or not (self.trials / name / MANIFEST).exists():
                remove_folder(self.trials / name)
        for name in files_under(self.trials):
            if ".json.partial-" in name:
                (self.trials / name).unlink()


@contextmanager
def open_ledger(out: PathLike, panel: Panel) -> Iterator[Ledger]:
    """The caller holds the lock on `out`."""
    folder = place_of(out)
    if isinstance(folder, Remote):
        settle(folder)
    if not (folder / MANIFEST).exists():
        with staged_folder(out, "search") as staging:
            write_manifest(staging, "search", panel=panel.fingerprint, later_settings=list(ADDED))
    if read_manifest(folder, "search")["panel"] != panel.fingerprint:
        raise NFSparkError(f"{folder} holds a search of another panel. Choose another --out.")
    (ledger := Ledger(folder)).trials.mkdir(exist_ok=True)
    ledger.tidy()
    with on_stop(ledger.tidy):
        yield ledger
