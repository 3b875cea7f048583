"""Listing, copying and removing files, on a local disk or at a URI."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from nf_spark.stopping import on_stop, temporary_folder
from nf_spark.storage.places import NEXT, Place, Remote

# S3 copies no larger object in one request.
_LARGEST_COPY = 5 * 10**9
_CHUNK = 2**23


class FileStat(NamedTuple):
    """`changed` is a timestamp in nanoseconds, which differs after every write."""

    size: int
    changed: int


def part_name(shard: int) -> str:
    return f"part-{shard:05d}.parquet"


def beside(place: Place, purpose: str) -> Place:
    """A unique sibling name, NAME.PURPOSE-RANDOM."""
    return place.with_name(f"{place.name}.{purpose}-{uuid.uuid4().hex[:8]}")


def files_under(place: Place) -> dict[str, FileStat]:
    """By relative name, in order. A file lists itself as ".", and a place that does not exist has none."""
    if isinstance(place, Remote):
        return dict(sorted(_remote_files(place).items()))
    paths = (path for path in (place, *place.rglob("*")) if path.is_file() or path.is_symlink())
    found = ((path.relative_to(place).as_posix(), path.stat() if path.exists() else path.lstat()) for path in paths)
    return dict(sorted((name, FileStat(stat.st_size, stat.st_ctime_ns)) for name, stat in found))


def _remote_files(place: Remote) -> dict[str, FileStat]:
    from pyarrow.fs import FileSelector

    with place.arrow() as (system, path):
        own = system.get_file_info(path)
        found = [own] if own.is_file else system.get_file_info(FileSelector(path, allow_not_found=True, recursive=True))
    files = sorted((info for info in found if info.is_file), key=lambda info: not info.path.endswith(NEXT))
    names = (info.path[len(path) + 1 :].removesuffix(NEXT) or "." for info in files)
    return dict(zip(names, (FileStat(info.size, info.mtime_ns) for info in files), strict=True))


def files_beside(place: Place, prefix: str) -> dict[str, FileStat]:
    """The files of the same folder whose names begin so."""
    if isinstance(place, Path):
        names = (path.name for path in place.parent.iterdir() if path.name.startswith(prefix))
        return {name: stat for name in names for stat in files_under(place.with_name(name)).values()}
    from pyarrow.fs import FileSelector

    with place.parent.arrow() as (system, path):
        found = system.get_file_info(FileSelector(path, allow_not_found=True))
    chosen = (info for info in found if info.is_file and info.base_name.startswith(prefix))
    return {info.base_name: FileStat(info.size, info.mtime_ns) for info in chosen}


def folders_in(folder: Place) -> list[str]:
    """The names of its direct subfolders."""
    if isinstance(folder, Path):
        return sorted(path.name for path in folder.glob("*") if path.is_dir())
    from pyarrow.fs import FileSelector

    with folder.arrow() as (system, path):
        found = system.get_file_info(FileSelector(path, allow_not_found=True))
    return sorted(info.base_name for info in found if not info.is_file)


def write_text(path: Place, text: str) -> None:
    """Replace one file atomically."""
    if isinstance(path, Remote):
        path.write_bytes(text.encode())
        return
    staging = beside(path, "partial")
    try:
        staging.write_bytes(text.encode())
        flush(staging)
        move_file(staging, path)
    finally:
        staging.unlink(missing_ok=True)


def flush(path: Place) -> None:
    """fsync a local file."""
    if isinstance(path, Path):
        with path.open("rb") as file:
            os.fsync(file.fileno())


def _same_store(source: Remote, target: Place) -> bool:
    return isinstance(target, Remote) and (source / "/") == (target / "/")


def copy_file(source: Place, target: Place) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(source, Remote) and isinstance(target, Remote) and _same_store(source, target):
        with source.arrow() as (system, old), target.arrow() as (_, new):
            if source.on_object_store and (system.get_file_info(old).size or 0) < _LARGEST_COPY:
                system.copy_file(old, new)
                return
    with source.open("rb") as reader, target.open("wb") as writer:
        shutil.copyfileobj(reader, writer, _CHUNK)


def _can_rename(source: Remote, target: Remote) -> bool:
    return not source.on_object_store and _same_store(source, target)


def move_file(source: Place, target: Place) -> None:
    if isinstance(source, Path) and isinstance(target, Path):
        shutil.move(source, target)
    elif isinstance(source, Remote) and isinstance(target, Remote) and _can_rename(source, target):
        source.rename(target)
    else:
        copy_file(source, target)
        source.unlink()


def remove_folder(folder: Place) -> None:
    """Recursively, if it exists."""
    with suppress(FileNotFoundError):
        if isinstance(folder, Path):
            shutil.rmtree(folder)
        elif folder.is_dir():
            with folder.arrow() as (system, path):
                system.delete_dir(path)


@contextmanager
def scratch_folder(folder: Place) -> Iterator[Place]:
    """Make a new folder, and remove it afterwards."""
    folder.mkdir(parents=True)
    with on_stop(remove := partial(remove_folder, folder)):
        try:
            yield folder
        finally:
            with suppress(Exception):
                remove()


@contextmanager
def downloaded(path: Place) -> Iterator[Path]:
    """A local copy of a file, for a library that cannot read URIs."""
    if isinstance(path, Path):
        yield path
        return
    with temporary_folder() as scratch:
        copy_file(path, copy := scratch / path.name)
        yield copy


@contextmanager
def uploading(folder: Place) -> Iterator[Path]:
    """A local folder that is uploaded afterwards, for a library that cannot write to URIs."""
    if isinstance(folder, Path):
        yield folder
        return
    with temporary_folder() as scratch:
        yield scratch
        for name in files_under(scratch):
            copy_file(scratch / name, folder / name)
