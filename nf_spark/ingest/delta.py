"""A Delta table in Spark: through its connector if the session has it, and otherwise from its live Parquet files."""

import logging

import pyarrow as pa
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from nf_spark.errors import NFSparkError
from nf_spark.ingest.files import Address, column
from nf_spark.ingest.hadoop import literally, spark_uri
from nf_spark.storage import Place
from nf_spark.storage.delta import read_snapshot
from nf_spark.storage.files import copy_file

log = logging.getLogger(__name__)

# Spark lacks the connector's classes, or the session was started without its extension.
_NO_CONNECTOR = ("DATA_SOURCE_NOT_FOUND", "DELTA_CONFIGURE_SPARK_SESSION")


def read_delta(spark: SparkSession, address: Address, label: str, scratch: Place) -> DataFrame:
    if address.fetch_from is None:
        try:
            return spark.read.format("delta").load(address.uri)
        except (PySparkException, Py4JJavaError) as error:
            if not any(condition in str(error) for condition in _NO_CONNECTOR):
                raise
    snapshot = read_snapshot(address.store, address.uri, label)
    if not (files := snapshot.files):
        raise NFSparkError(f"{label}: version {snapshot.version} of the Delta table {address.uri} is empty.")
    log.info("%s: version %d of a Delta table", label, snapshot.version)
    if address.fetch_from is not None:
        copies = [scratch / f"{n}.parquet" for n in range(len(files))]
        for file, copy in zip(files, copies, strict=True):
            copy_file(address.fetch_from.at(file), copy)
        files = [str(spark_uri(spark, copy)) for copy in copies]
    schema, partitions = StructType.fromJson(snapshot.schema), snapshot.partitions
    stored = StructType([field for field in schema if field.name not in partitions.column_names])
    table = spark.read.schema(stored).parquet(*map(literally, files))
    if partitions.num_columns:
        table = _with_partitions(table, files, partitions, address.uri)
    return table.select(*map(column, schema.names))


def _with_partitions(table: DataFrame, files: list[str], partitions: pa.Table, root: str) -> DataFrame:
    """Partition values come from the log, since a Delta table's folders need not be named after them."""
    # Spark may spell a URI's scheme and host differently, so files are matched by the last steps of their paths.
    steps = max(file[len(root) :].count("/") if file.startswith(root) else 1 for file in files)
    keys = ["/".join(file.split("/")[-steps:]) for file in files]
    if len(set(keys)) < len(keys):
        raise NFSparkError(f"The Delta table {root} has files of one name in other tables. Use Spark's connector.")
    path = F.url_decode(F.replace(F.col("_metadata.file_path"), F.lit("+"), F.lit("%2B")))
    by_file = table.sparkSession.createDataFrame(partitions.append_column("__part", pa.array(keys)))
    listed = F.broadcast(by_file.withColumn("__listed", F.lit(True)))
    joined = table.withColumn("__part", F.substring_index(path, "/", -steps)).join(listed, "__part", how="left")
    return joined.where(F.coalesce("__listed", F.raise_error(F.concat(F.lit("No partition for "), "__part"))))
