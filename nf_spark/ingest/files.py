"""Finding a source's files and opening them, with no interpretation of their values."""

from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.hadoop import HadoopFiles, literally, spark_uri
from nf_spark.ingest.times import instant_from_micros
from nf_spark.settings.sources import Location, Source
from nf_spark.storage import Place, locate, place_of
from nf_spark.storage.files import copy_file, files_under
from nf_spark.storage.places import SCHEMES, as_local, outside_package
from nf_spark.storage.table_formats import ArrowFiles, FileStore, refuse_table_files, table_format

# These must hold for as long as a DataFrame of a source is in use.
READER_CONF = {
    # pandas writes nanosecond timestamps, which Spark otherwise refuses.
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    # With pruning, Spark does not notice a row with the wrong number of fields.
    "spark.sql.csv.parser.columnPruning.enabled": "false",
    "spark.sql.legacy.javaCharsets": "true",
    # A folder named store=007 is not store 7.
    "spark.sql.sources.partitionColumnTypeInference.enabled": "false",
}


@dataclass(frozen=True)
class Listing:
    """The URIs of files. If they lie in Hive-style partitions, such as store=007, `base` is the table's root."""

    files: list[str]
    base: str | None


@dataclass(frozen=True)
class Address:
    """Where a source is. If only Arrow can reach it, its files must be copied for Spark from `fetch_from`."""

    uri: str
    store: FileStore
    is_pattern: bool = False
    fetch_from: ArrowFiles | None = None

    @property
    def is_delta(self) -> bool:
        return not self.is_pattern and table_format(self.store, self.uri) == "Delta"


def column(name: str) -> Column:
    """A column by its literal name, which may hold dots or backticks."""
    return F.col("`" + name.replace("`", "``") + "`")


def list_source(spark: SparkSession, address: Address, label: str, scratch: Place) -> Listing:
    """Every file of a file, folder or glob. What only Arrow can reach is first copied to `scratch`."""
    uri = _fetched(spark, address.fetch_from, address.uri, scratch, label) if address.fetch_from else address.uri
    location = uri if address.is_pattern else literally(uri)
    found = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(location).inputFiles()
    # Excel leaves a ~$ file beside a workbook that is open, and Parquet writers leave _metadata.
    files = sorted(name for name in map(unquote, found) if not name.rpartition("/")[2].startswith(("~$", "_")))
    if not files:
        raise NFSparkError(f"{label}: {address.uri.removeprefix('file://')} is empty.")
    if not address.fetch_from:
        refuse_table_files(address.store, files, label)
    bases = {_above_partitions(name) for name in files}
    whole = location.replace("\\", "").rstrip("/").rpartition("/")[2]
    if len(bases) == 1 and (base := bases.pop()) and base.rpartition("/")[2] == whole:
        return Listing(files, base)
    return Listing(files, None)


def _above_partitions(file: str) -> str | None:
    steps = file.split("/")[:-1]
    depth = next(n for n, step in enumerate([*reversed(steps), ""]) if "=" not in step)
    return "/".join(steps[:-depth]) if depth else None


def is_parquet(spark: SparkSession, listing: Listing, source: Source) -> bool:
    first = listing.files[0]
    return source.format == "parquet" or first.endswith(".parquet") or HadoopFiles(spark).head(first, 4)[0] == b"PAR1"


def read_parquet(spark: SparkSession, listing: Listing) -> DataFrame:
    reader = spark.read.options(mergeSchema=True, **({"basePath": listing.base} if listing.base else {}))
    return _restore_nanoseconds(reader.parquet(*map(literally, listing.files)), listing.files[0])


def local_size(source: Location, label: str) -> int | None:
    """The bytes in a source that is one local file, and None for any other."""
    try:
        text = outside_package(source.path or "", label)
        return place.stat().st_size if isinstance(place := place_of(text), Path) and place.is_file() else None
    except (NFSparkError, OSError):
        return None


def address_of(spark: SparkSession, source: Location, label: str) -> Address:
    if source.path is None:
        raise NFSparkError(f"{label}.path is not set. Name the file or folder to read, or else {label}.table.")
    text = outside_package(source.path, label)
    scheme = text.partition(":")[0] if "://" in text or text.startswith("dbfs:/") else "file"
    is_pattern = any(letter in text for letter in "*[{") or ("?" in text and "=" not in text.partition("?")[2])
    if scheme != "file" and (scheme not in SCHEMES or is_pattern):
        return Address(text.rstrip("/"), HadoopFiles(spark), is_pattern)
    if isinstance(place := place_of(text), Path):
        if not place.exists() and not is_pattern:
            raise NFSparkError(f"{label}: {place} does not exist. Check {label}.path.")
        return Address(f"file://{place}", ArrowFiles(place), not place.exists())
    if uri := spark_uri(spark, place):
        return Address(uri, HadoopFiles(spark))
    store = ArrowFiles(place := locate(text))
    return Address(str(place), store, fetch_from=store)


def _fetched(spark: SparkSession, store: ArrowFiles, uri: str, scratch: Place, label: str) -> str:
    if not (names := files_under(place := store.at(uri))):
        raise NFSparkError(f"{label}: {place} does not exist. Check {label}.path.")
    refuse_table_files(store, (str(place / name) for name in names), label)
    for name in names:
        copy_file(place / name, scratch / place.name / name)
    return str(spark_uri(spark, scratch / place.name))


def _restore_nanoseconds(table: DataFrame, file: str) -> DataFrame:
    """Turn back into timestamps the columns that Spark has read as counts of nanoseconds."""
    integers = {name for name, kind in table.dtypes if kind == "bigint"}
    if not integers:
        return table
    try:
        with place_of(as_local(file)).open("rb") as opened:
            schema = pq.read_schema(opened)
    except (OSError, pa.ArrowException, NFSparkError):
        # Only Spark can open this file system. A time left as a count of nanoseconds is refused later, by name.
        return table
    for field in schema:
        if field.name in integers and pa.types.is_timestamp(field.type):
            micros = F.call_function("div", column(field.name), F.lit(1000))
            stamp = F.timestamp_micros(micros) if field.type.tz else instant_from_micros(micros)
            table = table.withColumn(field.name, stamp)
    return table
