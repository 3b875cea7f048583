"""Listing, copying and removing files, on a local disk or at a URI."""

import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from nf_spark.storage.places import Place, Remote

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
        return dict(sorted(_remote_files(place)))
    paths = (path for path in (place, *place.rglob("*")) if path.is_file() or path.is_symlink())
    found = ((path.relative_to(place).as_posix(), path.stat() if path.exists() else path.lstat()) for path in paths)
    return dict(sorted((name, FileStat(stat.st_size, stat.st_ctime_ns)) for name, stat in found))


def _remote_files(place: Remote) -> Iterator[tuple[str, FileStat]]:
    from pyarrow.fs import FileSelector

    with place.arrow() as (system, path):
        own = system.get_file_info(path)
        found = [own] if own.is_file else system.get_file_info(FileSelector(path, allow_not_found=True, recursive=True))
    return ((info.path[len(path) + 1 :] or ".", FileStat(info.size, info.mtime_ns)) for info in found if info.is_file)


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
    if isinstance(path, Remote) and path.on_object_store:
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


def move_file(source: Place, target: Place) -> None:
    if isinstance(source, Path) and isinstance(target, Path):
        shutil.move(source, target)
    elif isinstance(source, Remote) and isinstance(target, Remote) and _same_store(source, target):
        with source.arrow() as (system, old), target.arrow() as (_, new):
            if not source.on_object_store:
                system.move(old, new)
                return
        copy_file(source, target)
        source.unlink()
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
    try:
        yield folder
    finally:
        with suppress(Exception):
            remove_folder(folder)


@contextmanager
def downloaded(path: Place) -> Iterator[Path]:
    """A local copy of a file, for a library that cannot read URIs."""
    if isinstance(path, Path):
        yield path
        return
    with tempfile.TemporaryDirectory() as scratch:
        copy_file(path, copy := Path(scratch, path.name))
        yield copy


@contextmanager
def uploading(folder: Place) -> Iterator[Path]:
    """A local folder that is uploaded afterwards, for a library that cannot write to URIs."""
    if isinstance(folder, Path):
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(scratch)
        for name in files_under(Path(scratch)):
            copy_file(Path(scratch, name), folder / name)
