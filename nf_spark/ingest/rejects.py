"""The lines that could not be read, each with its reason."""

from urllib.parse import unquote

import pandas as pd
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError, without_secrets
from nf_spark.ingest.columns import PROBLEM, WRITTEN
from nf_spark.ingest.delimited import FILE
from nf_spark.storage import Place
from nf_spark.storage.places import as_local

MOST_LISTED = 100_000
_COLUMNS = ["source", "file", "reason", "row"]


class TooManyRejectsError(NFSparkError):
    """More of a source is unreadable than its settings allow."""


def count_problems(table: DataFrame) -> tuple[int, int, str | None]:
    """The number of lines, how many of them could not be read, and why one could not."""
    # A row with a stray quote may span many lines.
    extra = F.coalesce(F.sum(F.regexp_count(WRITTEN, F.lit(r"\n(?![\r\n]*\z)"))), F.lit(0))
    rows, count, example = table.agg(F.count("*") + extra, F.count(PROBLEM) + extra, F.min(PROBLEM)).collect()[0]
    return rows, count, example


class Rejects:
    """`counts` is by source. At most `MOST_LISTED` rows of each are listed."""

    def __init__(self) -> None:
        self.counts: dict[str, int] = {}
        self._listed: list[tuple[str, str, str, str]] = []

    def add(self, label: str, table: DataFrame, count: int) -> None:
        self.counts[label] = count
        found = table.where(F.col(PROBLEM).isNotNull()).select(FILE, PROBLEM, F.substring(WRITTEN, 1, 2000))
        for file, reason, written in found.limit(MOST_LISTED).collect():
            self._listed.append((label, without_secrets(as_local(unquote(file or ""))), reason, written))

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._listed, columns=_COLUMNS)


def remove_list(path: Place, columns: list[str] = _COLUMNS) -> None:
    """Remove a stale list from an earlier attempt. A file of that name with other columns stays."""
    if path.is_file():
        with path.open("rb") as file:
            ours = file.read(100).splitlines()[:1] == [",".join(columns).encode()]
        if ours:
            path.unlink()
