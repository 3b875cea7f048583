"""File access through Hadoop's FileSystem API, and the scratch folder that its executors share with the driver."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from nf_spark.errors import NFSparkError
from nf_spark.settings.schema import SparkSettings
from nf_spark.storage import Place, place_of
from nf_spark.storage.encodings import GZIP
from nf_spark.storage.files import beside, scratch_folder

# Hadoop's names for a scheme, in order of preference. Only some platforms have one called s3.
_SCHEMES = {"s3": ("s3", "s3a"), "gcs": ("gs",)}


def _java(spark: SparkSession) -> Any:
    return spark.sparkContext._jvm


def _conf(spark: SparkSession) -> Any:
    return spark._jsparkSession.sessionState().newHadoopConf()


def spark_uri(spark: SparkSession, place: Place) -> str | None:
    """Spark's name for a place. None if it lacks that file system, or the URI has options that only Arrow knows."""
    if isinstance(place, Path):
        return f"file://{place}"
    if place.query or ":" in place.user:
        return None
    for scheme in _SCHEMES.get(place.scheme, (place.scheme,)):
        try:
            _java(spark).org.apache.hadoop.fs.FileSystem.getFileSystemClass(scheme, _conf(spark))
        except Py4JJavaError:
            continue
        return scheme + str(place).removeprefix(place.scheme)
    return None


def literally(uri: str) -> str:
    """Escape glob characters, since Spark reads every path as a glob."""
    return "".join(f"\\{letter}" if letter in "\\*?[]{}" else letter for letter in uri)


def materialise(table: DataFrame, folder: Place, partition_by: str | None = None) -> DataFrame:
    """Write a table to Parquet and read it back. Unlike a cache, that cuts the lineage and survives a lost executor."""
    uri = str(spark_uri(table.sparkSession, folder))
    table.write.option("maxRecordsPerFile", 0).parquet(uri, partitionBy=partition_by)
    return table.sparkSession.read.schema(table.schema).parquet(literally(uri))


class HadoopFiles:
    """Single files, by their URIs. A gzipped one is decompressed, whatever its name."""

    def __init__(self, spark: SparkSession) -> None:
        self._java, self._conf = _java(spark), _conf(spark)
        self._path = self._java.org.apache.hadoop.fs.Path
        self._codecs = self._java.org.apache.hadoop.io.compress.CompressionCodecFactory(self._conf)

    def _open(self, uri: str) -> tuple[Any, bool]:
        """The decompressed stream, and whether Spark, which picks the codec by extension, would read the same."""
        path = self._path(uri)
        stream = path.getFileSystem(self._conf).open(path)
        start = bytes(stream.readNBytes(len(GZIP)))
        stream.seek(0)
        if start and (codec := self._codecs.getCodec(path)):
            return codec.createInputStream(stream), True
        return (self._java.java.util.zip.GZIPInputStream(stream), False) if start == GZIP else (stream, True)

    def head(self, uri: str, size: int) -> tuple[bytes, bool]:
        """The first decompressed bytes, and whether Spark would read the same."""
        stream, readable_as_is = self._open(uri)
        with closing(stream):
            return bytes(stream.readNBytes(size)), readable_as_is

    def is_folder(self, uri: str) -> bool:
        with suppress(Py4JJavaError, PySparkException):
            path = self._path(uri)
            return bool(path.getFileSystem(self._conf).isDirectory(path))
        return False

    def names_in(self, folder: str) -> list[str]:
        with suppress(Py4JJavaError, PySparkException):
            path = self._path(folder)
            if (system := path.getFileSystem(self._conf)).exists(path):
                return [status.getPath().getName() for status in system.listStatus(path)]
        return []

    def download(self, uri: str, target: Path) -> None:
        self.copy(uri, f"file://{target}", None)

    def _create(self, uri: str) -> Any:
        path = self._path(uri)
        return closing(path.getFileSystem(self._conf).create(path))

    def write(self, uri: str, data: bytes) -> None:
        with self._create(uri) as stream:
            stream.write(data)

    def copy(self, source: str, target: str, encoding: str | None) -> None:
        """Decompress a file. Given its `encoding`, also transcode it to UTF-8."""
        io = self._java.java.io
        with closing(self._open(source)[0]) as old, self._create(target) as new:
            if encoding is None:
                old.transferTo(new)
            else:
                io.InputStreamReader(old, encoding).transferTo(writer := io.OutputStreamWriter(new, "UTF-8"))
                writer.flush()


@contextmanager
def shared_scratch(spark: SparkSession, settings: SparkSettings, folder: Place) -> Iterator[Place]:
    """A new folder that Spark and Arrow can both use: in spark.scratch, or else if possible beside `folder`."""
    on_one_machine = str(spark.sparkContext.master).startswith("local")
    home = place_of(settings.scratch) if settings.scratch else folder.parent
    if not settings.scratch and not isinstance(home, Path) and (on_one_machine or not spark_uri(spark, home)):
        home = Path(tempfile.gettempdir())
    if not spark_uri(spark, home):
        raise NFSparkError(
            f"Spark cannot open spark.scratch, {home}. Give it that file system's connector, such as hadoop-aws, and "
            "put any endpoint and keys in spark.hadoop.* options and not in the URI."
        )
    with scratch_folder(beside(home / folder.name, "scratch")) as scratch:
        if isinstance(scratch, Path) and not on_one_machine:
            _require_shared(spark, scratch)
        yield scratch


def _require_shared(spark: SparkSession, folder: Path) -> None:
    """Otherwise each executor would write to a disk of its own, and the driver would find no rows."""
    tasks = 2 * spark.sparkContext.defaultParallelism
    if not all(spark.sparkContext.parallelize([str(folder)] * tasks, tasks).map(os.path.isdir).collect()):
        raise NFSparkError(
            f"Some executors cannot see {folder.parent}, which is on the driver's disk. Set spark.scratch to a URI "
            "that Spark can open, such as s3a://bucket/scratch, or to a file system that all machines mount."
        )
