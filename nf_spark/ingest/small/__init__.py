"""Users' small tables, such as what-if changes, read in memory and without a JVM."""

from nf_spark.ingest.small.sources import TableLike
from nf_spark.ingest.small.table import SmallTable

__all__ = ["SmallTable", "TableLike"]
