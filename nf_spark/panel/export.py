"""The `export` step: a panel as the ready-made tables that `prepare_tables` reads."""

from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.panel.read import Panel
from nf_spark.storage import PathLike, local_path, part_name, staged_folder, write_manifest

_SHARDED = ("trips", "choices", "households")


def export(panel: PathLike, out: PathLike) -> Path:
    """Write trips, choices, items, prices, availability, households and categories as `out`/NAME.parquet."""
    opened = Panel(panel)
    with staged_folder(out, "tables") as folder:
        for name in ("items", "categories", "prices", "availability"):
            pq.write_table(opened.table(name), folder / f"{name}.parquet")
        for name in _SHARDED:
            (folder / f"{name}.parquet").mkdir()
        sum_over_shards(partial(_export_shard, opened, folder), list(opened.shards))
        write_manifest(folder, "tables", price_change_day=opened.manifest["price_change_day"])
    return local_path(out)


def _export_shard(panel: Panel, folder: Path, shard: int) -> int:
    trips = panel.trip_table([shard]).combine_chunks()
    item_ids = pa.array(panel.items.item_id).take(pc.list_flatten(trips["items"]))
    buyers = trips.select(["household_id", "date"]).take(pc.list_parent_indices(trips["items"]))
    tables = (trips.drop_columns("items"), buyers.append_column("item_id", item_ids), panel.household_table([shard]))
    for name, table in zip(_SHARDED, tables, strict=True):
        pq.write_table(table, folder / f"{name}.parquet" / part_name(shard))
    return len(trips)
