"""Atomic output: a folder is staged beside its destination, checked, and then renamed."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path

from nf_spark.errors import NFSparkError
from nf_spark.stopping import on_stop, uninterrupted
from nf_spark.storage.completeness import require_complete
from nf_spark.storage.files import beside, files_under, folders_in, remove_folder
from nf_spark.storage.inputs import require_inputs_spared
from nf_spark.storage.locks import locked, require_held
from nf_spark.storage.manifests import MANIFEST, read_manifest
from nf_spark.storage.places import PathLike, Place, Remote, place_of
from nf_spark.storage.remote_commit import commit, settle
from nf_spark.storage.swap import discard, restore, swap

# Python, Arrow, safetensors and Java all quote the operating system's error message.
_NO_ROOM = ("No space left on device", "Disk quota exceeded", "File too large")
_STAGING = re.compile(r"\.partial-[0-9a-f]{8}$")


def no_room(error: BaseException) -> str | None:
    return next((words for words in _NO_ROOM if words in str(error)), None)


@contextmanager
def staged_folder(out: PathLike, kind: str, *, lock: bool = True) -> Iterator[Place]:
    """Yield an empty folder. It replaces `out` if the block succeeds and leaves it complete, and is removed if not.

    `out` is locked meanwhile, unless `lock` is false or it lies in another staging folder.
    """
    target = place_of(out)
    with locked(target) if lock and not any(map(_STAGING.search, target.parts)) else nullcontext():
        try:
            settle(target) if isinstance(target, Remote) else restore(target, kind)
            require_replaceable(target, kind)
            (staging := beside(target, "partial")).mkdir(parents=True)
        except OSError as error:
            raise NFSparkError(f"Cannot write {target}: {error.strerror}. Choose another --out.") from None
        with on_stop(partial(remove_folder, staging)), _removed_unless_complete(staging, target, kind):
            yield staging
        try:
            _publish(staging, target, kind)
        except (OSError, NFSparkError) as error:
            raise NFSparkError(
                f"The finished {kind} is in {staging}, and could not be moved to {target}. {error}"
            ) from None


@contextmanager
def _removed_unless_complete(staging: Place, target: Place, kind: str) -> Iterator[None]:
    try:
        yield
        try:
            require_complete(staging, kind)
        except NFSparkError as error:
            raise NFSparkError(f"The new {kind} is incomplete, so {target} is left as it was: {error}.") from None
        require_inputs_spared(target, staging)
    except BaseException as error:
        with suppress(Exception):
            remove_folder(staging)
        if not isinstance(error, NFSparkError) and (words := no_room(error)):
            raise NFSparkError(
                f"There is no room to write the {kind} {target}: {words}. Earlier outputs are as they were. Free "
                "some space there and in TMPDIR, or choose another --out."
            ) from error
        raise


def _publish(staging: Place, target: Place, kind: str) -> None:
    """A remote move that is cut short is finished by the next writer, and readers follow it until then."""
    with uninterrupted():
        # Hours may have passed, and something else may have taken the place.
        require_held(target)
        require_replaceable(target, kind)
        if isinstance(staging, Remote) and isinstance(target, Remote):
            commit(staging, target)
        elif earlier := swap(Path(staging), Path(target)):
            discard(earlier, successor=Path(target))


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
    """Remove the staging and scratch folders of jobs that were killed. The caller holds the lock on `out`."""
    target = place_of(out)
    for name in folders_in(target.parent) if target.name else ():
        ours = re.fullmatch(rf"{re.escape(target.name)}\.partial-[0-9a-f]{{8}}(\.scratch-[0-9a-f]{{8}})?", name)
        if ours and not (target.with_name(name) / MANIFEST).exists():
            remove_folder(target.with_name(name))
