"""Where a file is: a local path, or a URI that Arrow can open."""

import importlib.util
import io
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path, PurePosixPath
from typing import IO, Any

from nf_spark.errors import USER_INFO, NFSparkError

PathLike = str | os.PathLike[str]

_URI = re.compile(rf"(\w+)://((?:{USER_INFO})@)?([^/?]*)([^?]*)(\?.*)?", re.DOTALL)
# Arrow's name for each scheme.
SCHEMES = {"s3a": "s3", "s3n": "s3"} | {name: name for name in ("s3", "gs", "gcs", "abfs", "abfss", "hdfs", "viewfs")}
_READ_AHEAD = 2**22
# HDFS cannot rename onto a file. While one is being replaced, its new content is whole under its name with this suffix.
NEXT = ".nf-spark-next"


@cache
def _file_system(root: str) -> tuple[Any, str]:
    from pyarrow.fs import FileSystem

    return FileSystem.from_uri(root)


@dataclass(frozen=True, order=True)
class Remote:
    """The part of `pathlib.Path` that we use. As text it leaves out `user` and `query`, which may hold secrets.

    Folders are implied by their files, as in an object store.
    """

    scheme: str
    host: str
    key: PurePosixPath
    user: str = field(default="", repr=False)
    query: str = field(default="", repr=False)

    def __str__(self) -> str:
        container = self.user if self.scheme.startswith("abfs") and ":" not in self.user else ""
        return f"{self.scheme}://{container}{self.host}{self.key}"

    def __fspath__(self) -> str:
        return f"{self.scheme}://{self.user}{self.host}{self.key}{self.query}"

    def __truediv__(self, name: str) -> "Remote":
        return replace(self, key=self.key / name)

    @property
    def name(self) -> str:
        return self.key.name

    @property
    def suffix(self) -> str:
        return self.key.suffix

    @property
    def parts(self) -> tuple[str, ...]:
        return self.host, *self.key.parts[1:]

    @property
    def parent(self) -> "Remote":
        return replace(self, key=self.key.parent)

    @property
    def on_object_store(self) -> bool:
        """An object store writes each file atomically, and cannot rename."""
        return self.scheme not in ("hdfs", "viewfs")

    def with_name(self, name: str) -> "Remote":
        return self.parent / name

    @contextmanager
    def arrow(self) -> Iterator[tuple[Any, str]]:
        """Arrow's file system, and its name for this place."""
        try:
            user = self.user.replace("/", "%2F")
            system, root = _file_system(f"{SCHEMES[self.scheme]}://{user}{self.host}/{self.query}")
            path = f"{root.rstrip('/')}{self.key}".rstrip("/")
            yield system, path or "/" * (not self.on_object_store)
        except FileNotFoundError:
            raise FileNotFoundError(2, "No such file or directory", str(self)) from None
        except (OSError, ValueError, NotImplementedError) as error:
            raise NFSparkError(f"Cannot reach {self}: {error}. Check the URI and the credentials.") from None

    def _kind(self) -> str:
        with self.arrow() as (system, path):
            kinds = (system.get_file_info(path + suffix).type.name for suffix in self._suffixes)
            return next((str(kind) for kind in kinds if kind != "NotFound"), "NotFound")

    @property
    def _suffixes(self) -> tuple[str, ...]:
        """Where to look for a file, in turn. A replacement may end between two looks."""
        return ("",) if self.on_object_store else ("", NEXT, "")

    def exists(self) -> bool:
        return self._kind() != "NotFound"

    def is_dir(self) -> bool:
        return self._kind() == "Directory"

    def is_file(self) -> bool:
        return self._kind() == "File"

    def mkdir(self, parents: bool = False, exist_ok: bool = False) -> None:
        """Writing a file makes its folders."""

    def open(self, mode: str) -> IO[bytes]:
        with self.arrow() as (system, path):
            if mode == "wb":
                return system.open_output_stream(path, compression=None)
            return io.BufferedReader(system.open_input_file(path), _READ_AHEAD)

    def open_unbuffered(self) -> IO[bytes]:
        """For small reads at random offsets, which read-ahead would make large."""
        with self.arrow() as (system, path):
            return system.open_input_file(path)

    def read_bytes(self) -> bytes:
        with self.arrow() as (system, path):
            for suffix in self._suffixes:
                with _unless_missing(system, path + suffix), system.open_input_file(path + suffix) as file:
                    return bytes(file.read())
            raise FileNotFoundError

    def write_bytes(self, data: bytes) -> None:
        """Atomically, as `read_bytes` sees it, even if the process is killed."""
        staging = self if self.on_object_store else self.with_name(f"{self.name}.partial-{uuid.uuid4().hex[:8]}")
        with staging.open("wb") as file:
            file.write(data)
        if staging != self:
            following = self.with_name(self.name + NEXT)
            if following.exists():
                following.rename(self)
            staging.rename(following)
            following.rename(self)

    def rename(self, target: "Remote") -> None:
        """On HDFS, which needs the target's folder and refuses to replace a file."""
        with self.arrow() as (system, old), target.arrow() as (_, new):
            system.create_dir(new.rpartition("/")[0] or "/")
            if system.get_file_info(new).is_file:
                system.delete_file(new)
            system.move(old, new)

    def unlink(self, missing_ok: bool = False) -> None:
        with self.arrow() as (system, path):
            if not (missing_ok or self.exists()):
                raise FileNotFoundError
            for suffix in sorted(set(self._suffixes), reverse=True):
                with _unless_missing(system, path + suffix):
                    system.delete_file(path + suffix)


@contextmanager
def _unless_missing(system: Any, path: str) -> Iterator[None]:
    """Suppress the error for a file that is not there, which HDFS may report as EIO."""
    try:
        yield
    except OSError as error:
        if not isinstance(error, FileNotFoundError) and system.get_file_info(path).type.name != "NotFound":
            raise


Place = Path | Remote


def is_uri(text: str) -> bool:
    """Hadoop and Databricks write one slash where there is no host, as in file:/x and dbfs:/x."""
    return "://" in text or text.startswith(tuple(f"{scheme}:/" for scheme in ("file", "dbfs", *SCHEMES)))


def as_local(uri: str) -> str:
    """A file: URI that Hadoop has written, as a path. Any other stays as it is."""
    return re.sub("^file:/+", "/", uri)


def place_of(path: PathLike) -> Place:
    """The absolute form of a path or URI, which means the same on the driver and on every worker."""
    text = re.sub(r"^file:(//localhost(?=/)|//|(?=/))", "", os.fspath(path))
    if text.startswith("dbfs:/"):
        mounted = "/dbfs/" + text.removeprefix("dbfs:").lstrip("/")
        raise NFSparkError(
            f"Only Spark can open {text}, so it is no full URI here. Write the path at which it is mounted, such as "
            f"{mounted.replace('/dbfs/Volumes/', '/Volumes/', 1)}."
        )
    if found := _URI.fullmatch(text):
        scheme, user, host, key, query = found.groups("")
        if scheme not in SCHEMES:
            raise NFSparkError(f"nf-spark cannot open {scheme}://. Use a folder, or s3, gs, abfs or hdfs.")
        return Remote(scheme, host, PurePosixPath("/", key), user, query)
    if text.startswith(tuple(f"{scheme}:/" for scheme in SCHEMES)):
        raise NFSparkError(f"{text} is no full URI. Write SCHEME://HOST/PATH, or the path at which it is mounted.")
    return Path(os.path.realpath(home_expanded(text)))


def home_expanded(text: str) -> Path:
    """Only ~/ means the home folder: ~lines.csv is a file's name."""
    return Path(text).expanduser() if text == "~" or text.startswith("~/") else Path(text)


def outside_package(text: str, label: str) -> str:
    if not text.startswith("package://"):
        return text
    package, _, inside = text.removeprefix("package://").partition("/")
    spec = importlib.util.find_spec(package)
    if spec is None or not spec.submodule_search_locations:
        raise NFSparkError(f"{label}.path names the Python package {package}, which is not installed.")
    return str(Path(spec.submodule_search_locations[0]) / inside)
