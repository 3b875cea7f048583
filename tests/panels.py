"""A panel written with pandas from docs/formats.md, for tests of what comes after `prepare`.

Spark takes many seconds over the smallest tables. tests/preparation/test_from_tables.py checks that the two agree.
"""

import hashlib

import numpy as np
import pandas as pd
import pyarrow as pa

import nf_spark as nf
from nf_spark.storage import part_name, write_manifest
from tests.helpers import TRIP, files_in

SPLITS = ["train", "validation", "test"]
KEYS = ["item_id", "zone", "date"]


def plain_panel(tables, out, change_day="wednesday", shards=3):
    """The tables must agree with each other, and the trips must have their split. Promotions are numeric change
    points, and prices may have their regular_price.
    """
    tables = {name: _typed(table) for name, table in tables.items()}
    items = tables["items"].sort_values(["category", "item_id"], ignore_index=True)
    trips = _with_baskets(tables["trips"], tables["choices"], items)
    households = _with_features(trips[["household_id"]], tables.get("households"), "outer")
    splits = SPLITS + ["unscored"] * bool((trips.split == "unscored").any())
    days = pd.crosstab([trips.zone, trips.date], trips.split).reindex(columns=splits, fill_value=0)
    late = trips.split.isin(["test", "unscored"])
    by_time = bool(late.any() and trips.date[late].min() > trips.date[~late].max())
    always = tables["prices"].assign(available=True)
    files = {
        "items": items,
        "categories": _with_features(items[["category"]], tables.get("categories"), "left"),
        "days": days.reset_index().rename_axis(columns=None),
        "prices": _change_points(tables["prices"], "price", np.nan),
        "availability": _change_points(tables.get("availability", always), "available", True),
    }
    if by_time or "promotions" in tables or "quantities" in trips:
        files["sales"] = _sales(trips, tables["choices"], tables["prices"])
    if "regular_price" in tables["prices"]:
        files["prices"] = tables["prices"].sort_values([key for key in KEYS if key in tables["prices"]])
    if "promotions" in tables:
        files["promotions"] = tables["promotions"].sort_values([key for key in KEYS if key in tables["promotions"]])
    for name in ("trips", "households"):
        (out / name).mkdir(parents=True)
    for name, table in files.items():
        # An empty column of text would otherwise have no type.
        table.astype({"item_id": "string"} if table.empty else {}).to_parquet(out / f"{name}.parquet", index=False)
    sizes, schema = [], pa.Schema.from_pandas(households, preserve_index=False)
    for shard in range(shards):
        members = households[shard::shards]
        theirs = trips[trips.household_id.isin(members.household_id)]
        members.to_parquet(out / "households" / part_name(shard), index=False, schema=schema)
        theirs.to_parquet(out / "trips" / part_name(shard), index=False)
        sizes.append({"shard": shard, "households": len(members)})
        for split in splits:
            baskets = theirs["items"][theirs.split == split].tolist()
            sizes[-1] |= {f"{split}_trips": len(baskets), f"{split}_purchases": sum(map(len, baskets))}
    fingerprint = hashlib.sha256(repr(sorted(files_in(out).items())).encode()).hexdigest()[:16]
    settings = nf.load_settings(None).panel.model_dump(mode="json")
    facts = {"split_by_time": by_time, "has_quantities": "quantities" in trips, "settings": settings, "shards": sizes}
    write_manifest(out, "panel", fingerprint=fingerprint, price_change_day=change_day, **facts)
    return nf.Panel(out)


def _typed(table):
    """Ids are text, and numbers are floats."""
    table = table.astype({name: str for name in ("household_id", "item_id", "category", "zone") if name in table})
    return table.astype(dict.fromkeys(table.select_dtypes("number"), float))


def _with_baskets(trips, choices, items):
    numbered = choices.assign(items=pd.Index(items.item_id).get_indexer(choices.item_id)).sort_values("items")
    trips = trips.sort_values(TRIP).assign(zone=lambda rows: rows.get("zone", "all"))
    lists = {}
    for name, column in {"items": "items", "quantities": "quantity"}.items():
        if column in numbered:
            baskets = numbered.groupby(TRIP)[column].agg(list).to_dict()
            lists[name] = [baskets.get(trip, []) for trip in zip(trips.household_id, trips.date, strict=True)]
    return trips[[*TRIP, "zone", "split"]].assign(**lists)


def _sales(trips, choices, prices):
    """Revenue is at shelf prices."""
    lines = choices.merge(trips[[*TRIP, "zone"]]).assign(units=lambda rows: rows.get("quantity", 1.0))
    sides = (table.assign(day=pd.to_datetime(table.date)).sort_values("day") for table in (lines, prices))
    by = [key for key in KEYS[:2] if key in prices]
    lines = pd.merge_asof(*sides, on="day", by=by, suffixes=("", "_priced")).eval("revenue = units * price")
    sums = {"purchases": ("units", "size"), "units": ("units", "sum"), "revenue": ("revenue", "sum")}
    return lines.groupby(KEYS).agg(**sums).reset_index()


def _with_features(ids, features, how):
    ids = ids.drop_duplicates()
    return (ids if features is None else ids.merge(features, how=how)).sort_values(list(ids))


def _change_points(table, value, initial):
    keys = [name for name in ("item_id", "zone") if name in table]
    table = table.sort_values([*keys, "date"], ignore_index=True)[[*keys, "date", value]]
    return table[table[value] != table.groupby(keys)[value].shift(fill_value=initial)]
