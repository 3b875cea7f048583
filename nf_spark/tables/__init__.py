"""Users' small tables, such as what-if changes, read in memory and without a JVM."""

from nf_spark.tables.sources import TableLike
from nf_spark.tables.table import SmallTable

__all__ = ["SmallTable", "TableLike"]
