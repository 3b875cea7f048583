"""Atomic output: a folder is staged beside its destination, checked, and then renamed."""

import glob
import os
import re
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from nf_spark.errors import NFSparkError
from nf_spark.storage.completeness import require_complete
from nf_spark.storage.files import beside, files_under, folders_in, remove_folder
from nf_spark.storage.manifests import MANIFEST, any_manifest, read_manifest
from nf_spark.storage.places import PathLike, Place, Remote, place_of
from nf_spark.storage.remote_commit import commit, settle

# Python, Arrow, safetensors and Java all quote the operating system's error message.
_NO_ROOM = ("No space left on device", "Disk quota exceeded", "File too large")


def no_room(error: BaseException) -> str | None:
    return next((words for words in _NO_ROOM if words in str(error)), None)


@contextmanager
def staged_folder(out: PathLike, kind: str) -> Iterator[Place]:
    """Yield an empty folder. It replaces `out` if the block succeeds and leaves it complete, and is removed if not."""
    target = place_of(out)
    try:
        settle(target) if isinstance(target, Remote) else _restore(target, kind)
        require_replaceable(target, kind)
        (staging := beside(target, "partial")).mkdir(parents=True)
    except OSError as error:
        raise NFSparkError(f"Cannot write {target}: {error.strerror}. Choose another --out.") from None
    try:
        yield staging
        try:
            require_complete(staging, kind)
        except NFSparkError as error:
            raise NFSparkError(f"The new {kind} is incomplete, so {target} is left as it was: {error}.") from None
    except BaseException as error:
        with suppress(Exception):
            remove_folder(staging)
        if not isinstance(error, NFSparkError) and (words := no_room(error)):
            raise NFSparkError(
                f"There is no room to write the {kind} {target}: {words}. Earlier outputs are as they were. Free "
                "some space there and in TMPDIR, or choose another --out."
            ) from error
        raise
    try:
        # Hours may have passed, and something else may have taken the place.
        require_replaceable(target, kind)
        if isinstance(staging, Remote) and isinstance(target, Remote):
            commit(staging, target)
            return
        earlier = _swap(Path(staging), Path(target))
    except (OSError, NFSparkError) as error:
        raise NFSparkError(
            f"The finished {kind} is in {staging}, and could not be moved to {target}. {error}"
        ) from None
    if earlier is not None:
        _discard(earlier, successor=Path(target))


def require_replaceable(target: Place, kind: str) -> None:
    if isinstance(target, Remote):
        if not target.name:
            raise NFSparkError(f"{target} is the root of a store. Use a folder inside it, such as {target / kind}.")
        occupied = bool(files_under(target))
    elif Path.cwd().is_relative_to(target) or os.path.ismount(target):
        raise NFSparkError(
            f"{target} is a mount point or holds the working directory, so it cannot be replaced. "
            f"Use a folder inside it, such as --out {target / kind}."
        )
    else:
        occupied = os.path.lexists(target) and (not target.is_dir() or any(target.iterdir()))
    if occupied:
        try:
            read_manifest(target, kind)
        except NFSparkError as error:
            raise NFSparkError(f"Refusing to overwrite {target}. Choose another --out. {error}") from None


def remove_unfinished(out: PathLike) -> None:
    """Remove the staging folders of processes that were killed. The caller guarantees that none is still running."""
    target = place_of(out)
    for name in folders_in(target.parent):
        ours = re.fullmatch(rf"{re.escape(target.name)}\.partial-[0-9a-f]{{8}}", name)
        if ours and not (target.with_name(name) / MANIFEST).exists():
            remove_folder(target.with_name(name))


def _restore(target: Path, kind: str) -> None:
    """Undo a `_swap` that was killed between its two steps."""
    for earlier in target.parent.glob(f"{glob.escape(target.name)}.earlier-{'[0-9a-f]' * 8}"):
        if not os.path.lexists(target) and any_manifest(earlier).get("kind") == kind:
            earlier.rename(target)


def _swap(staging: Path, target: Path) -> Path | None:
    """Put `staging` in the place of `target`, and return where that has gone, if it existed."""
    earlier = Path(beside(target, "earlier")) if target.exists() else None
    try:
        if earlier is not None:
            target.rename(earlier)
        staging.rename(target)
    except BaseException:
        if earlier is not None and not target.exists():
            earlier.rename(target)
        raise
    return earlier


def _discard(earlier: Path, successor: Path) -> None:
    """Delete what we wrote in a replaced folder, and move the files that users added to its successor."""
    for name in files_under(earlier).keys() - {MANIFEST, *any_manifest(earlier).get("contents", [])}:
        place = successor / name
        place.parent.mkdir(parents=True, exist_ok=True)
        (earlier / name).rename(place.with_name(f"{place.name}.{uuid.uuid4().hex[:8]}") if place.exists() else place)
    shutil.rmtree(earlier)
