"""The `export` step: a panel as the ready-made tables that `prepare_tables` reads."""

from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.panel.read import Panel
from nf_spark.storage import PathLike, Place, locate, part_name, staged_folder, write_manifest
from nf_spark.storage.parquet import write_parquet

_SHARDED = ("trips", "choices", "households")
_OPTIONAL = ("promotions", "promotion_coverage")


def export(panel: PathLike, out: PathLike) -> Place:
    """Write trips, choices, items, prices, availability, households, categories and any promotions as
    `out`/NAME.parquet.
    """
    opened = Panel(panel)
    optional = list(filter(opened.has_table, _OPTIONAL))
    with staged_folder(out, "tables") as folder:
        for name in ("items", "categories", "prices", "availability", *optional):
            write_parquet(opened.table(name), folder / f"{name}.parquet")
        for name in _SHARDED:
            (folder / f"{name}.parquet").mkdir()
        sum_over_shards(partial(_export_shard, opened, folder), list(opened.shards))
        facts = {"price_change_day": opened.manifest["price_change_day"], "split_by_time": opened.split_by_time}
        write_manifest(folder, "tables", **facts, optional_tables=optional)
    return locate(out)


def _export_shard(panel: Panel, folder: Place, shard: int) -> int:
    trips = panel.trip_table([shard]).combine_chunks()
    item_ids = pa.array(panel.items.item_id).take(pc.list_flatten(trips["items"]))
    choices = trips.select(["household_id", "date", "zone"]).take(pc.list_parent_indices(trips["items"]))
    choices = choices.append_column("item_id", item_ids.cast(pa.string()))
    if panel.has_quantities:
        choices = choices.append_column("quantity", pc.list_flatten(trips["quantities"]))
    if panel.has_table("sales"):
        choices = choices.append_column("amount", _amounts(choices, panel.table("sales")))
    visits = trips.select(["household_id", "date", "zone", "split"])
    tables = (visits, choices.drop_columns("zone"), panel.household_table([shard]))
    for name, table in zip(_SHARDED, tables, strict=True):
        write_parquet(table, folder / f"{name}.parquet" / part_name(shard))
    return len(trips)


def _amounts(choices: pa.Table, sales: pa.Table) -> pa.Array:
    """The panel knows revenue by item, zone and day, so each choice gets its share of that, by its units."""
    keys = ["item_id", "zone", "date"]
    numbered = choices.select(keys).append_column("row", pa.array(np.arange(len(choices))))
    sales = sales.cast(pa.schema([*choices.select(keys).schema, *sales.drop_columns(keys).schema]))
    found = sales.join(numbered, keys, join_type="right outer").sort_by("row")
    # Through text, so that 0.1 does not become 0.100000001.
    units = choices["quantity"].cast(pa.string()).cast(pa.float64()) if "quantity" in choices.column_names else 1.0
    return pc.multiply(pc.divide(found["revenue"], found["units"]), units)
