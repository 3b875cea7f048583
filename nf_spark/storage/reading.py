"""Opening a folder that another job may be replacing."""

from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from nf_spark.errors import NFSparkError
from nf_spark.storage.manifests import any_manifest, details_of
from nf_spark.storage.places import PathLike, Place, place_of
from nf_spark.storage.remote_commit import followed
from nf_spark.storage.swap import await_swap

Opened = TypeVar("Opened")

_ATTEMPTS = 10


def locate(path: PathLike) -> Place:
    """Where to read a folder: in its staging folder while a remote move is unfinished."""
    if isinstance(folder := place_of(path), Path):
        await_swap(folder)
        return folder
    return followed(folder)


def open_whole(path: PathLike, read: Callable[[Place], Opened]) -> Opened:
    """Read again if the folder was replaced meanwhile, so that no result mixes the files of two."""

    def state() -> tuple[Place, object]:
        return (folder := locate(path)), details_of(any_manifest(folder))

    for _ in range(_ATTEMPTS):
        before = state()
        try:
            opened = read(before[0])
        except (NFSparkError, OSError, ValueError, KeyError):
            if state() == before:
                raise
        else:
            if state() == before:
                return opened
    raise NFSparkError(f"{place_of(path)} was replaced each time that it was read. Try again when that job has ended.")
