"""Recognising lakehouse tables. Their folders keep deleted and old rows, so their files are never read as they lie."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Protocol

from nf_spark.errors import NFSparkError
from nf_spark.storage.files import copy_file
from nf_spark.storage.places import Place, as_local

DELTA_LOG = "_delta_log"
# Other files, such as a CSV export, are no part of a table, wherever they lie.
_TABLE_FILES = (".parquet", ".orc", ".avro", ".metadata.json")


class FileStore(Protocol):
    """A file system, by URIs that hold no credentials."""

    def is_folder(self, uri: str) -> bool:
        """False also where access is denied, as it may be above a source."""

    def names_in(self, folder: str) -> list[str]:
        """Empty if the folder does not exist, or may not be listed."""

    def download(self, uri: str, target: Path) -> None: ...


class ArrowFiles:
    """The file system of one place."""

    def __init__(self, place: Place) -> None:
        self._root = place / "/"

    def at(self, uri: str) -> Place:
        if isinstance(self._root, Path):
            return Path(as_local(uri))
        return self._root / uri.split("://", 1)[-1].partition("/")[2]

    def is_folder(self, uri: str) -> bool:
        with suppress(OSError, NFSparkError):
            return self.at(uri).is_dir()
        return False

    def names_in(self, folder: str) -> list[str]:
        with suppress(OSError, NFSparkError):
            if isinstance(place := self.at(folder), Path):
                return os.listdir(place)  # noqa: PTH208
            from pyarrow.fs import FileSelector

            with place.arrow() as (system, path):
                return [info.base_name for info in system.get_file_info(FileSelector(path, allow_not_found=True))]
        return []

    def download(self, uri: str, target: Path) -> None:
        copy_file(self.at(uri), target)


def table_format(store: FileStore, folder: str) -> str | None:
    """Delta, Hudi or Iceberg, if the folder is the root of such a table."""
    if store.is_folder(f"{folder}/{DELTA_LOG}"):
        return "Delta"
    if store.is_folder(f"{folder}/.hoodie"):
        return "Hudi"
    return "Iceberg" if any(".metadata.json" in name for name in store.names_in(f"{folder}/metadata")) else None


def refuse_table_files(store: FileStore, files: Iterable[str], label: str) -> None:
    """Raise if any of these files lies in a table, at any depth."""
    for folder in _folders_above(file for file in files if file.endswith(_TABLE_FILES)):
        if found := table_format(store, folder):
            advice = (
                "Name that folder itself as the path, and select rows with where."
                if found == "Delta"
                else f"Name it as a table of Spark's catalogue, in a session with {found}'s connector, or export it."
            )
            root = as_local(folder)
            raise NFSparkError(
                f"{label}: {root} is {'an' if found == 'Iceberg' else 'a'} {found} table. Its files cannot be read as "
                f"plain files, since deleted and old rows would come back. {advice}"
            )


def _folders_above(files: Iterable[str]) -> list[str]:
    """Outermost first. One folder stands for all the Hive-style partitions beside it, which may be thousands."""
    found: dict[str, str] = {}
    for folder in sorted({file.rpartition("/")[0] for file in files}):
        while folder and not folder.endswith((":", "/")):
            found.setdefault(re.sub("=[^/]*", "=", folder), folder)
            folder = folder.rpartition("/")[0]
    return sorted(found.values())
