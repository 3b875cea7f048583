"""Opening a CSV or Parquet source, with no interpretation of its values."""

import importlib.util
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType, StructField, StructType

from nf_spark.errors import NFSparkError
from nf_spark.ingest.times import instant_from_micros
from nf_spark.settings.sources import Source
from nf_spark.spark import spark_path
from nf_spark.storage import local_path

# The text of a CSV row with too few or too many fields, and null otherwise.
MALFORMED = "__malformed"

# These must hold for as long as a DataFrame from `read_source` is in use.
READER_CONF = {
    # pandas writes nanosecond timestamps, which Spark otherwise refuses.
    "spark.sql.legacy.parquet.nanosAsLong": "true",
    # With pruning, Spark does not notice a row with the wrong number of fields.
    "spark.sql.csv.parser.columnPruning.enabled": "false",
    "spark.sql.legacy.javaCharsets": "true",
    # A folder named store=007 is not store 7.
    "spark.sql.sources.partitionColumnTypeInference.enabled": "false",
}


def column(name: str) -> Column:
    """A column by its literal name, which may hold dots or backticks."""
    return F.col("`" + name.replace("`", "``") + "`")


def read_source(spark: SparkSession, source: Source, label: str) -> DataFrame:
    """Open a file, folder or glob. CSV columns are all text."""
    location = _locate(source, label)
    first_line = ""
    if source.format != "parquet" and not location.endswith(".parquet"):
        row = spark.read.text(location).where(F.trim("value") != "").select(F.substring("value", 1, 10_000)).first()
        if row is None:
            raise NFSparkError(f"{label}: {source.path} is empty.")
        first_line = row[0]
    if not first_line or first_line.startswith("PAR1"):
        return _restore_nanoseconds(spark.read.option("mergeSchema", True).parquet(location))
    if first_line.startswith("PK\x03\x04"):
        raise NFSparkError(f"{label}: {source.path} is an Excel or zip file. Save it as CSV or Parquet.")
    return _read_csv(spark, location, source, first_line)


def local_size(source: Source, label: str) -> int | None:
    """The bytes in a source that is one local file, and None for any other."""
    try:
        path = local_path(_outside_package(source.path or "", label))
        return path.stat().st_size if path.is_file() else None
    except (NFSparkError, OSError):
        return None


def _outside_package(text: str, label: str) -> str:
    if not text.startswith("package://"):
        return text
    package, _, inside = text.removeprefix("package://").partition("/")
    spec = importlib.util.find_spec(package)
    if spec is None or not spec.submodule_search_locations:
        raise NFSparkError(f"{label}.path names the Python package {package}, which is not installed.")
    return str(Path(spec.submodule_search_locations[0]) / inside)


def _locate(source: Source, label: str) -> str:
    if source.path is None:
        raise NFSparkError(f"{label}.path is not set. Name the file or folder to read.")
    text = _outside_package(source.path, label)
    if "://" in text:
        return text
    path = local_path(text)
    if path.exists():
        return spark_path(path)
    if any(letter in text for letter in "*?[{"):
        return f"file://{path}"
    raise NFSparkError(f"{label}: {path} does not exist. Check {label}.path.")


def _read_csv(spark: SparkSession, location: str, source: Source, header: str) -> DataFrame:
    encoding = source.encoding or ("UTF-16" if "\x00" in header else "UTF-8")
    reader = spark.read.options(
        header=True,
        sep=source.delimiter or max(",;\t|", key=header.count),
        escape='"',
        encoding=encoding,
        # Spark's parallel reader splits lines at single bytes, which cuts UTF-16 characters in two.
        multiLine=source.multiline or encoding.upper().startswith("UTF-16"),
        columnNameOfCorruptRecord=MALFORMED,
    )
    found = reader.csv(location)
    names = [*found.columns, MALFORMED]
    # Refuse a folder whose files order their columns differently. That check also refuses unnamed columns.
    reader = reader.option("enforceSchema", len(found.inputFiles()) == 1)
    return reader.schema(StructType([StructField(name, StringType()) for name in names])).csv(location)


def _restore_nanoseconds(table: DataFrame) -> DataFrame:
    """Turn back into timestamps the columns that Spark has read as counts of nanoseconds."""
    integers = {name for name, kind in table.dtypes if kind == "bigint"}
    if not integers or not (files := table.inputFiles()):
        return table
    try:
        schema = pq.read_schema(unquote(files[0].removeprefix("file://")) if files[0].startswith("file:") else files[0])
    except (OSError, pa.ArrowException):
        # Only Spark can open this file system. A time left as a count of nanoseconds is refused later, by name.
        return table
    for field in schema:
        if field.name in integers and pa.types.is_timestamp(field.type):
            micros = F.call_function("div", column(field.name), F.lit(1000))
            stamp = F.timestamp_micros(micros) if field.type.tz else instant_from_micros(micros)
            table = table.withColumn(field.name, stamp)
    return table
