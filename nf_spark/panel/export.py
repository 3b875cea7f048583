"""The `export` step: a panel as the ready-made tables that `prepare_tables` reads."""

from functools import partial

import pyarrow as pa
import pyarrow.compute as pc

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.panel.read import Panel
from nf_spark.storage import PathLike, Place, locate, part_name, staged_folder, write_manifest
from nf_spark.storage.parquet import write_parquet

_SHARDED = ("trips", "choices", "households")


def export(panel: PathLike, out: PathLike) -> Place:
    """Write trips, choices, items, prices, availability, households and categories as `out`/NAME.parquet."""
    opened = Panel(panel)
    with staged_folder(out, "tables") as folder:
        for name in ("items", "categories", "prices", "availability"):
            write_parquet(opened.table(name), folder / f"{name}.parquet")
        for name in _SHARDED:
            (folder / f"{name}.parquet").mkdir()
        sum_over_shards(partial(_export_shard, opened, folder), list(opened.shards))
        write_manifest(folder, "tables", price_change_day=opened.manifest["price_change_day"])
    return locate(out)


def _export_shard(panel: Panel, folder: Place, shard: int) -> int:
    trips = panel.trip_table([shard]).combine_chunks()
    item_ids = pa.array(panel.items.item_id).take(pc.list_flatten(trips["items"]))
    buyers = trips.select(["household_id", "date"]).take(pc.list_parent_indices(trips["items"]))
    tables = (trips.drop_columns("items"), buyers.append_column("item_id", item_ids), panel.household_table([shard]))
    for name, table in zip(_SHARDED, tables, strict=True):
        write_parquet(table, folder / f"{name}.parquet" / part_name(shard))
    return len(trips)
