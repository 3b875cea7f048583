"""Reading a panel with Arrow. No JVM is needed."""

import io
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nf_spark.errors import NFSparkError, suggest
from nf_spark.panel.calendar import SPLITS, TRAIN, Calendar, day_numbers
from nf_spark.panel.market import Catalogue, Market, positions
from nf_spark.panel.shard import Shard, Trips
from nf_spark.settings.panel import WEEKDAYS
from nf_spark.storage import PathLike, locate, part_name, read_manifest, require_unchanged
from nf_spark.storage.parquet import read_parquet

_TRIPS = pa.schema(
    {
        "household_id": pa.string(),
        "date": pa.date32(),
        "zone": pa.string(),
        "split": pa.string(),
        "items": pa.list_(pa.int32()),
    }
)


def split_number(split: str) -> int:
    if split not in SPLITS:
        raise NFSparkError(f"There is no split called '{split}'. {suggest(split, SPLITS)}")
    return SPLITS.index(split)


class Panel:
    """A prepared panel on disk. `path`, `fingerprint`, `sizes`, `funnel` and `items` are public."""

    def __init__(self, path: PathLike) -> None:
        self.path = locate(path)
        self.manifest = read_manifest(self.path, "panel")
        self.fingerprint: str = self.manifest["fingerprint"]
        self.calendar = Calendar(WEEKDAYS.index(self.manifest["price_change_day"]))
        self.shards: dict[int, dict[str, int]] = {shard["shard"]: shard for shard in self.manifest["shards"]}

    def __fspath__(self) -> str:
        return os.fspath(self.path)

    def __repr__(self) -> str:
        return f"Panel({str(self.path)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the path and the manifest. Workers read the tables themselves."""
        return Panel, (self.path,), {"manifest": self.manifest}

    @property
    def sizes(self) -> dict[str, int]:
        return {
            "households": self.total("households"),
            "items": len(self.items),
            "categories": len(self.catalogue.categories),
            "trips": sum(self.total(f"{split}_trips") for split in SPLITS),
            "purchases": sum(self.total(f"{split}_purchases") for split in SPLITS),
        }

    @property
    def funnel(self) -> pd.DataFrame:
        """What each rule removed, and what was left after it."""
        return pd.read_csv(io.BytesIO((self.path / "funnel.csv").read_bytes()), keep_default_na=False)

    @property
    def items(self) -> pd.DataFrame:
        return self.catalogue.items

    def total(self, count: str) -> int:
        return sum(shard[count] for shard in self.shards.values())

    def shards_with(self, split: str) -> list[int]:
        shards = [number for number, shard in self.shards.items() if shard[f"{split}_trips"]]
        if not shards:
            raise NFSparkError(f"The panel has no {split} trips. Choose another --split, or check panel.split.")
        return shards

    def table(self, name: str) -> pa.Table:
        return self._read(f"{name}.parquet")

    def _read(self, name: str, columns: list[str] | None = None) -> pa.Table:
        require_unchanged(self.path, self.manifest)
        return read_parquet(self.path / name, columns).replace_schema_metadata()

    @cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue(self.table("items").to_pandas(), self.table("categories").to_pandas())

    @cached_property
    def zones(self) -> list[str]:
        tables = (self._read(f"{name}.parquet", ["zone"]) for name in ("days", "prices", "availability"))
        named = (table["zone"].unique().to_pylist() for table in tables if "zone" in table.column_names)
        return sorted({zone for zones in named for zone in zones})

    @cached_property
    def market(self) -> Market:
        market = Market(self.table("prices"), self.table("availability"), self.items.item_id, self.zones)
        # The tables are several times the market's size, and Arrow's pool would keep their memory.
        pa.default_memory_pool().release_unused()
        return market

    @cached_property
    def has_stockouts(self) -> bool:
        """Whether any item went off sale and came back."""
        return bool(pc.any(self._read("availability.parquet", ["available"])["available"]).as_py())

    @cached_property
    def days(self) -> pd.DataFrame:
        """The number of trips in each split, by zone number and day."""
        table = self.table("days")
        counts = {split: table[split].to_numpy() for split in SPLITS}
        return pd.DataFrame({"zone": positions(table["zone"], self.zones), "day": day_numbers(table["date"]), **counts})

    def household_table(self, shards: Sequence[int]) -> pa.Table:
        # With no shards, the result still has the panel's columns.
        parts = [self._read(f"households/{part_name(shard)}") for shard in shards or [min(self.shards)]]
        return pa.concat_tables(parts).slice(0, None if shards else 0)

    def trip_table(self, shards: Sequence[int]) -> pa.Table:
        filled = [shard for shard in shards if any(self.shards[shard][f"{split}_trips"] for split in SPLITS)]
        parts = [self._read(f"trips/{part_name(shard)}").cast(_TRIPS) for shard in filled]
        return pa.concat_tables([_TRIPS.empty_table(), *parts])

    def training_purchases(self, shard: int) -> np.ndarray:
        """[items] How often this shard's households bought each item on training trips."""
        return np.bincount(self.read_shards([shard]).trips.in_split(TRAIN).item, minlength=len(self.items))

    def read_shards(self, shards: Sequence[int]) -> Shard:
        households, table = self.household_table(shards), self.trip_table(shards)
        trips = Trips(
            household=positions(table["household_id"], households["household_id"].combine_chunks()),
            day=day_numbers(table["date"]),
            zone=positions(table["zone"], self.zones),
            split=positions(table["split"], list(SPLITS)),
            basket_size=pc.list_value_length(table["items"]).to_numpy().astype("int64"),
            item=pc.list_flatten(table["items"]).to_numpy().astype("int64"),
        )
        return Shard(households.to_pandas(), trips)
