"""Replacing a folder on a disk, so that a reader always finds the old one or the new one."""

import ctypes
import glob
import os
import shutil
import time
import uuid
from pathlib import Path

from nf_spark.storage.files import beside, files_under
from nf_spark.storage.manifests import MANIFEST, any_manifest

# Linux's AT_FDCWD. RENAME_EXCHANGE there, and RENAME_SWAP on macOS, are both 2.
_WORKING_FOLDER, _EXCHANGE = -100, 2
_WAIT_SECONDS = 2


def exchange(first: Path, second: Path) -> bool:
    """Swap two names atomically, if the system and the file system can. NFS cannot."""
    library, one, other = ctypes.CDLL(None) if os.name == "posix" else None, os.fsencode(first), os.fsencode(second)
    if call := getattr(library, "renameat2", None):
        return not call(_WORKING_FOLDER, one, _WORKING_FOLDER, other, _EXCHANGE)
    if call := getattr(library, "renamex_np", None):
        return not call(one, other, _EXCHANGE)
    return False


def swap(staging: Path, target: Path) -> Path | None:
    """Put `staging` in the place of `target`, and return where that has gone, if it existed."""
    earlier = Path(beside(target, "earlier")) if target.exists() else None
    if earlier is not None and exchange(staging, target):
        return staging.rename(earlier)
    try:
        if earlier is not None:
            target.rename(earlier)
        staging.rename(target)
    except BaseException:
        if earlier is not None and not target.exists():
            earlier.rename(target)
        raise
    return earlier


def _set_aside(target: Path) -> list[Path]:
    return list(target.parent.glob(f"{glob.escape(target.name)}.earlier-{'[0-9a-f]' * 8}"))


def await_swap(folder: Path) -> None:
    """Without an exchange there are two renames, between which the folder, or one that holds it, is missing."""
    deadline = time.monotonic() + _WAIT_SECONDS
    while missing := [one for one in (folder, *folder.parents) if not os.path.lexists(one)]:
        if not _set_aside(missing[-1]) or time.monotonic() > deadline:
            return
        time.sleep(0.01)


def restore(target: Path, kind: str) -> None:
    """Undo a `swap` that was killed between its two renames."""
    for earlier in _set_aside(target):
        if not os.path.lexists(target) and any_manifest(earlier).get("kind") == kind:
            earlier.rename(target)


def discard(earlier: Path, successor: Path) -> None:
    """Delete what we wrote in a replaced folder, and move the files that users added to its successor."""
    for name in files_under(earlier).keys() - {MANIFEST, *any_manifest(earlier).get("contents", [])}:
        place = successor / name
        place.parent.mkdir(parents=True, exist_ok=True)
        (earlier / name).rename(place.with_name(f"{place.name}.{uuid.uuid4().hex[:8]}") if place.exists() else place)
    # A folder that is partly deleted must not be restored.
    (earlier / MANIFEST).unlink(missing_ok=True)
    shutil.rmtree(earlier)
