"""Looking up each line's order, customer or product in other tables, before anything is parsed.

Each is a many-to-one left join, so the log keeps its number of lines.
"""

import logging
from dataclasses import dataclass, replace
from functools import reduce

from pyspark.sql import Column, DataFrame, Row
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError, suggest
from nf_spark.ingest import values
from nf_spark.ingest.columns import UNMATCHED, find_column, require_column
from nf_spark.ingest.delimited import FILE, MALFORMED
from nf_spark.ingest.files import column
from nf_spark.ingest.reader import Opened, Reader, errors_named
from nf_spark.panel.findings import Finding, record
from nf_spark.settings.sources import Join, Location, Source
from nf_spark.tables.cells import NO_ID
from nf_spark.tables.grid import folded

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Origin:
    """A column of the log, which is table 0, or of a joined table."""

    table: int
    name: str


@dataclass(frozen=True)
class _Table:
    """`keys` maps each of its key columns to the column of an earlier table that refers to it."""

    name: str
    opened: Opened
    keys: dict[str, _Origin]


def open_joined(reader: Reader, source: Source, joins: list[Join], label: str, wanted: dict[str, str]) -> Opened:
    """The log's `wanted` columns, from whichever table has them. Each is given with the setting that names it."""
    names = [*wanted, *(name for join in joins for name in join.keys)]
    prefixes = [f"{name}." for name in (label, *(join.alias for join in joins))]
    names += [
        name[len(start) :] for name in names for start in prefixes if name.casefold().startswith(start.casefold())
    ]
    tables = [_Table(label, _opened(reader, label, label, source, names), {})]
    for n, join in enumerate(joins):
        section = f"{label}.join.{n}"
        given = Source(**{key: getattr(join, key) for key in Location.model_fields}, decimal=source.decimal)
        own = [*join.keys.values(), *join.where, *join.where_not, *names]
        opened = _opened(reader, section if join.path or join.table else join.alias, section, given, own)
        keys = {
            require_column(opened.raw, theirs, join.alias, f"{section}.key"): _find(tables, ours, f"{section}.key")
            for ours, theirs in join.keys.items()
        }
        tables.append(_Table(join.alias, replace(opened, label=join.alias), keys))
    # Spark's names ignore case.
    distinct = {name.casefold(): name for name in wanted}.values()
    origins = {name: _find(tables, name, wanted[name]) for name in distinct}
    with errors_named(label):
        joined = reader.keep(_joined(tables, origins))
        _report(joined, tables)
    kept = ~reduce(Column.__or__, (F.col(f"__dropped{n}") for n in range(1, len(tables))))
    raw = joined.where(kept).select(*map(column, origins), MALFORMED, FILE, UNMATCHED)
    return Opened(label, label, source, raw, semicolons=any(table.opened.semicolons for table in tables))


def _opened(reader: Reader, label: str, section: str, source: Source, wanted: list[str]) -> Opened:
    """A misread key would only look unmatched, so the dialect is settled by a full scan before the join."""
    opened = reader.open(label, section, source, list(dict.fromkeys(wanted)))
    with errors_named(label):
        return replace(opened, raw=opened.files.table()) if opened.files and opened.files.scan_dialects() else opened


def _find(tables: list[_Table], written: str, setting: str) -> _Origin:
    """The one table with this column. TABLE.COLUMN chooses among several."""

    def repeats_a_key(table: _Table, name: str) -> bool:
        return name in table.keys and folded(table.keys[name].name) == folded(name)

    columns = ((n, find_column(table.opened.raw, written)) for n, table in enumerate(tables))
    found = [_Origin(n, name) for n, name in columns if name and not repeats_a_key(tables[n], name)]
    if len(found) > 1:
        choices = " or ".join(f"'{tables[one.table].name}.{one.name}'" for one in found)
        raise NFSparkError(f"Several of the joined tables have a column '{written}'. In {setting}, write {choices}.")
    if found:
        return found[0]
    for n, table in enumerate(tables):
        if written.casefold().startswith(f"{table.name.casefold()}."):
            return _Origin(n, require_column(table.opened.raw, written[len(table.name) + 1 :], table.name, setting))
    known = (name for table in tables for name in table.opened.raw.columns if name not in (MALFORMED, FILE))
    names = ", ".join(table.name for table in tables)
    raise NFSparkError(f"None of {names} has a column '{written}'. {suggest(written, known)} Check {setting}.")


def _key(value: Column, kind: str) -> Column:
    """As an id, and without the .0 that pandas gives whole numbers in a column with blanks."""
    return F.regexp_replace(values.as_id(value, kind), r"^(\d+)\.0+$", "$1")


def _internal(raw: DataFrame, name: str) -> Column:
    return F.col(name) if name in raw.columns else F.lit(None).cast("string")


def _joined(tables: list[_Table], origins: dict[str, _Origin]) -> DataFrame:
    """The log with the columns of `origins`, and for each joined table the columns that `_report` counts."""
    needed = dict.fromkeys([*origins.values(), *(origin for table in tables for origin in table.keys.values())])
    aliases = {origin: f"__column{n}" for n, origin in enumerate(needed)}
    of_table = [{one.name: alias for one, alias in aliases.items() if one.table == n} for n in range(len(tables))]
    raw = tables[0].opened.raw
    lines = raw.select(
        *(column(name).alias(alias) for name, alias in of_table[0].items()),
        *(_internal(raw, name).alias(name) for name in (MALFORMED, FILE)),
        F.lit(None).cast("string").alias(UNMATCHED),
    )
    for n, table in enumerate(tables[1:], 1):
        lines = _with_table(lines, table, n, [aliases[origin] for origin in table.keys.values()], of_table[n])
    return lines.withColumns({name: F.col(aliases[origin]) for name, origin in origins.items()}).drop(*aliases.values())


def _with_table(lines: DataFrame, table: _Table, n: int, references: list[str], aliases: dict[str, str]) -> DataFrame:
    kinds, keys = dict(lines.dtypes), [f"__key{k}" for k in range(len(references))]
    keyed = lines.withColumns({key: _key(F.col(name), kinds[name]) for key, name in zip(keys, references, strict=True)})
    joined = keyed.join(_one_row_per_key(table, keys, aliases), keys, how="left")

    named = zip(table.keys.values(), references, strict=True)
    key = F.concat_ws(" and ", *(F.concat(F.lit(f"{one.name} '"), F.col(name), F.lit("'")) for one, name in named))
    has_key = ~reduce(Column.__or__, (values.is_blank(F.col(name), kinds[name], NO_ID) for name in references))
    matched, intact = F.col("__kept").isNotNull(), F.col(MALFORMED).isNull()
    no_key = f"It has no {' or no '.join(one.name for one in table.keys.values())} to look up in {table.name}."
    no_row = F.when(has_key, F.concat(F.lit(f"{table.name} has no row for its "), key, F.lit("."))).otherwise(no_key)
    return joined.withColumns(
        {
            f"__matched{n}": matched,
            f"__missing{n}": F.when(~matched & has_key & intact, key),
            f"__dropped{n}": matched & ~F.col("__kept") & intact,
            f"__conflict{n}": F.concat(key, F.lit(" differ in "), F.col("__differing")),
            UNMATCHED: F.coalesce(UNMATCHED, F.when(~matched, no_row)),
            MALFORMED: F.coalesce(MALFORMED, "__their_row"),
            FILE: F.when(intact & F.col("__their_row").isNotNull(), F.col("__their_file")).otherwise(F.col(FILE)),
        }
    ).drop(*keys, "__kept", "__differing", "__their_row", "__their_file")


def _one_row_per_key(table: _Table, keys: list[str], aliases: dict[str, str]) -> DataFrame:
    """Rows of one key are merged. `__kept` says whether the filter keeps any, and `__differing` where those differ."""
    raw, kinds = table.opened.raw, dict(table.opened.raw.dtypes)
    rows = raw.select(
        *(_key(column(name), kinds[name]).alias(key) for key, name in zip(keys, table.keys, strict=True)),
        *(column(name).alias(alias) for name, alias in aliases.items()),
        *(_internal(raw, name).alias(name) for name in (MALFORMED, FILE)),
        (~table.opened.row_filter.drops(raw)).alias("__kept"),
    )
    intact = F.col(MALFORMED).isNull()
    cells = {name: F.when(F.col("__kept") & intact, F.col(alias)) for name, alias in aliases.items()}
    differing = (
        F.when(F.min(cell) != F.max(cell), F.concat(F.lit(f"{name}: '"), F.min(cell), F.lit("' and '"), F.max(cell)))
        for name, cell in cells.items()
        if name not in table.keys
    )
    return rows.groupBy(*keys).agg(
        *(F.min(cell).alias(aliases[name]) for name, cell in cells.items()),
        F.bool_or("__kept").alias("__kept"),
        F.concat(F.coalesce(*differing, F.lit(None).cast("string")), F.lit("'")).alias("__differing"),
        F.min(MALFORMED).alias("__their_row"),
        F.min(F.when(~intact, F.col(FILE))).alias("__their_file"),
    )


def _report(joined: DataFrame, tables: list[_Table]) -> None:
    def census(n: int) -> Column:
        return F.struct(
            F.count("*").alias("lines"),
            *(F.count_if(f"__{name}{n}").alias(name) for name in ("matched", "dropped")),
            F.count(f"__missing{n}").alias("missing"),
            F.min(f"__missing{n}").alias("example"),
            F.min(f"__conflict{n}").alias("conflict"),
        )

    for table, found in zip(tables[1:], joined.agg(*map(census, range(1, len(tables)))).collect()[0], strict=True):
        _report_table(table, found)


def _report_table(table: _Table, found: Row) -> None:
    name, section, raw = table.name, table.opened.section, table.opened.raw
    if found.conflict:
        raise NFSparkError(
            f"{name} must have one row for each key, but its rows with {found.conflict}. Add a column to "
            f"{section}.key, or choose among the rows with {section}.where. The log itself must be the table of lines."
        )
    if found.lines and not found.matched:
        theirs = raw.agg(*(F.min(column(key).cast("string")) for key in table.keys)).collect()[0]
        shown = " and ".join(f"{key} '{value}'" for key, value in zip(table.keys, theirs, strict=True))
        raise NFSparkError(
            f"No line has a row in {name}. The lines have {found.example or 'no key'}, and {name} has "
            f"{'no key' if None in theirs else shown}. Check {section}.key, and that both keep their leading zeros."
        )
    table.opened.row_filter.report(raw)
    if found.dropped:
        log.info("%s: its row filter dropped %s of %s lines", name, f"{found.dropped:,}", f"{found.lines:,}")
    if found.missing:
        message = f"Some lines have a key that {name} lacks, so its columns are blank for them."
        record(Finding("unmatched_lines", "warning", message, found.missing, "lines", found.example, f"{section}.key"))
