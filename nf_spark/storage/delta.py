"""The files of a Delta table's latest version, from its transaction log.

`deltalake` replays a local copy of the log, so it needs no credentials, and any file system will do.
"""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from nf_spark.errors import NFSparkError
from nf_spark.stopping import temporary_folder
from nf_spark.storage.places import as_local
from nf_spark.storage.table_formats import DELTA_LOG, FileStore

# Reader features that leave the rows of a live file as they are. The first two do so while they are not in use.
_HARMLESS = {"deletionVectors", "columnMapping", "timestampNtz", "v2Checkpoint", "vacuumProtocolCheck"}
_HARMLESS |= {"typeWidening", "variantType"}
_LAST_CHECKPOINT = "_last_checkpoint"


@dataclass(frozen=True)
class Snapshot:
    """`files` are URIs. `partitions` has the partition columns, which the files lack, with a row for each file.

    `schema` is in the JSON form that Delta shares with Spark.
    """

    version: int
    files: list[str]
    partitions: pa.Table
    schema: dict[str, Any]


def read_snapshot(store: FileStore, root: str, label: str) -> Snapshot:
    from deltalake import DeltaTable
    from deltalake.exceptions import DeltaError

    shown = as_local(root)
    with temporary_folder() as copy:
        try:
            _copy_log(store, f"{root}/{DELTA_LOG}", Path(copy, DELTA_LOG))
            table = DeltaTable(copy)
            added = pa.table(table.get_add_actions())
        except (DeltaError, OSError) as error:
            reason = " ".join(str(error).replace(str(copy), shown).split())[:400]
            raise NFSparkError(f"{label}: cannot read the log of the Delta table {shown}: {reason}") from None
    if feature := _unreadable_feature(table, added):
        raise NFSparkError(
            f"{label}: the Delta table {shown} uses {feature}, which only Spark's Delta connector reads rightly. "
            "Prepare it in a session that has the connector, or write its rows to a new table without that feature."
        )
    paths = map(unquote, added["path"].to_pylist())
    # A shallow clone names another table's files in full.
    files = [path if re.match(r"/|\w+:/", path) else f"{root}/{path}" for path in paths]
    columns = table.metadata().partition_columns
    partitions = pa.table({name: added["partition"].combine_chunks().field(name) for name in columns})
    return Snapshot(table.version(), files, partitions, json.loads(table.schema().to_json()))


def _copy_log(store: FileStore, log: str, target: Path) -> None:
    """From the last checkpoint on, which is all that the latest version needs."""
    target.mkdir()
    names, first = store.names_in(log), 0
    if _LAST_CHECKPOINT in names:
        store.download(f"{log}/{_LAST_CHECKPOINT}", target / _LAST_CHECKPOINT)
        # It is only a hint, and may be damaged or name a checkpoint that is gone.
        with suppress(ValueError, KeyError):
            version = int(json.loads((target / _LAST_CHECKPOINT).read_bytes())["version"])
            first = version if any(name.startswith(f"{version:020}.checkpoint") for name in names) else 0
        (target / _LAST_CHECKPOINT).unlink()
    needed = [
        name for name in names if re.fullmatch(r"\d{20}\.(.*\.)?(json|parquet)", name) and int(name[:20]) >= first
    ]
    for name in (*needed, *(f"_sidecars/{name}" for name in store.names_in(f"{log}/_sidecars"))):
        store.download(f"{log}/{name}", target / name)


def _unreadable_feature(table: Any, added: pa.Table) -> str | None:
    features = {name.removesuffix("-preview") for name in table.protocol().reader_features or ()}
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        return "column mapping"
    if "deletion_vector" in added.column_names and added["deletion_vector"].null_count < len(added):
        return "deletion vectors"
    return next((f"the feature {name}" for name in sorted(features - _HARMLESS)), None)
