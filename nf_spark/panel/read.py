"""Reading a panel with Arrow. No JVM is needed."""

import io
import os
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nf_spark.errors import NFSparkError, suggest
from nf_spark.panel.calendar import SPLITS, STORED_SPLITS, TRAIN, Calendar, day_numbers
from nf_spark.panel.findings import findings_table, read_findings
from nf_spark.panel.market import Catalogue, Market, positions
from nf_spark.panel.past import PanelPurchases
from nf_spark.panel.promotions import PromotionTables
from nf_spark.panel.shard import Shard, Trips
from nf_spark.settings.panel import WEEKDAYS
from nf_spark.storage import PathLike, part_name, read_manifest, require_unchanged
from nf_spark.storage.parquet import parquet_file, read_parquet
from nf_spark.storage.reading import open_whole
from nf_spark.tracking.datasets import Dataset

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
    """A prepared panel on disk. `path`, `fingerprint`, `sizes`, `funnel`, `findings` and `items` are public."""

    def __init__(self, path: PathLike) -> None:
        self.path, self.manifest = open_whole(path, lambda folder: (folder, read_manifest(folder, "panel")))
        self.fingerprint: str = self.manifest["fingerprint"]
        self.calendar = Calendar(WEEKDAYS.index(self.manifest["price_change_day"]))
        none_unscored = {"unscored_trips": 0, "unscored_purchases": 0}
        self.shards: dict[int, dict[str, int]] = {one["shard"]: none_unscored | one for one in self.manifest["shards"]}
        # Whether all test trips follow all others, and whether trips store their quantities.
        self.split_by_time: bool = self.manifest.get("split_by_time", False)
        self.has_quantities: bool = self.manifest.get("has_quantities", False)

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
            "trips": sum(self.total(f"{split}_trips") for split in STORED_SPLITS),
            "purchases": sum(self.total(f"{split}_purchases") for split in STORED_SPLITS),
        }

    @property
    def funnel(self) -> pd.DataFrame:
        """What each rule removed, and what was left after it."""
        return pd.read_csv(io.BytesIO((self.path / "funnel.csv").read_bytes()), keep_default_na=False)

    @property
    def findings(self) -> pd.DataFrame:
        """What `prepare` found in the data, worst first."""
        return findings_table(read_findings(self.path))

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

    def has_table(self, name: str) -> bool:
        return f"{name}.parquet" in self.manifest.get("contents", ())

    def table(self, name: str, columns: list[str] | None = None) -> pa.Table:
        return self._read(f"{name}.parquet", columns)

    def promotion_tables(self) -> PromotionTables | None:
        if not self.has_table("promotions"):
            return None
        return PromotionTables(self.table("promotions"), self._promotion_coverage())

    def _promotion_coverage(self) -> pa.Table | None:
        return self.table("promotion_coverage") if self.has_table("promotion_coverage") else None

    @cached_property
    def promotion_features(self) -> list[str]:
        if not self.has_table("promotions"):
            return []
        require_unchanged(self.path, self.manifest)
        # The names alone, since the table may have millions of rows.
        with parquet_file(self.path / "promotions.parquet") as file:
            return PromotionTables(file.schema_arrow.empty_table(), self._promotion_coverage()).features

    @cached_property
    def has_regular_prices(self) -> bool:
        return "regular_price" in self.table("prices", ["regular_price"]).column_names

    def _read(self, name: str, columns: list[str] | None = None) -> pa.Table:
        require_unchanged(self.path, self.manifest)
        return read_parquet(self.path / name, columns).replace_schema_metadata()

    @cached_property
    def catalogue(self) -> Catalogue:
        return Catalogue(self.table("items").to_pandas(), self.table("categories").to_pandas())

    @cached_property
    def zones(self) -> list[str]:
        names = "days", "prices", "availability", *filter(self.has_table, ["promotions"])
        tables = (self.table(name, ["zone"]) for name in names)
        named = (table["zone"].unique().to_pylist() for table in tables if "zone" in table.column_names)
        return sorted({zone for zones in named for zone in zones})

    @cached_property
    def market(self) -> Market:
        market = self._market_of(self.items.item_id)
        market.past = PanelPurchases(self, copy(market))
        return market

    def market_for(self, item_ids: pd.Series) -> Market:
        """With the items numbered as in another list, which has all of the panel's."""
        if item_ids.equals(self.items.item_id):
            return self.market
        market = self._market_of(item_ids)
        market.past = self.market.past
        return market

    def _market_of(self, item_ids: pd.Series) -> Market:
        market = Market(self.table("prices"), self.table("availability"), item_ids, self.zones, self.promotion_tables())
        # The tables are several times the market's size, and Arrow's pool would keep their memory.
        pa.default_memory_pool().release_unused()
        return market

    @cached_property
    def has_stockouts(self) -> bool:
        """Whether any item went off sale and came back. In test weeks a retired item may too, so those do not count."""
        changes = self.table("availability", ["date", "available"])
        returns = day_numbers(changes.filter(changes["available"])["date"])
        if self.split_by_time:
            returns = returns[returns <= self.days.day[self.days.train + self.days.validation > 0].max()]
        return len(returns) > 0

    @cached_property
    def days(self) -> pd.DataFrame:
        """The number of trips in each split, by zone number and day."""
        table = self.table("days")
        counts = {split: table[split].to_numpy() if split in table.column_names else 0 for split in STORED_SPLITS}
        return pd.DataFrame({"zone": positions(table["zone"], self.zones), "day": day_numbers(table["date"]), **counts})

    @property
    def dataset(self) -> Dataset:
        """The panel as MLflow records it."""
        days = self.days
        dates = {"first_day": days.day.min(), "last_day": days.day.max()}
        if self.split_by_time and len(held_out := days.day[days.test + days.unscored > 0]):
            dates["first_test_day"] = held_out.min()
        as_text = {name: str(np.datetime64(int(day), "D")) for name, day in dates.items()}
        return Dataset(self.fingerprint, self.path, as_text, self.sizes)

    def household_table(self, shards: Sequence[int]) -> pa.Table:
        # With no shards, the result still has the panel's columns.
        parts = [self._read(f"households/{part_name(shard)}") for shard in shards or [min(self.shards)]]
        return pa.concat_tables(parts).slice(0, None if shards else 0)

    def trip_table(self, shards: Sequence[int]) -> pa.Table:
        filled = [shard for shard in shards if any(self.shards[shard][f"{split}_trips"] for split in STORED_SPLITS)]
        schema = _TRIPS.append(pa.field("quantities", pa.list_(pa.float32()))) if self.has_quantities else _TRIPS
        parts = [self._read(f"trips/{part_name(shard)}").cast(schema) for shard in filled]
        return pa.concat_tables([schema.empty_table(), *parts])

    def training_purchases(self, shard: int) -> np.ndarray:
        """[items] How often this shard's households bought each item on training trips."""
        return np.bincount(self.read_shards([shard]).trips.in_split(TRAIN).item, minlength=len(self.items))

    def read_shards(self, shards: Sequence[int]) -> Shard:
        households, table = self.household_table(shards), self.trip_table(shards)
        trips = Trips(
            household=positions(table["household_id"], households["household_id"].combine_chunks()),
            day=day_numbers(table["date"]),
            zone=positions(table["zone"], self.zones),
            split=positions(table["split"], list(STORED_SPLITS)),
            basket_size=pc.list_value_length(table["items"]).to_numpy().astype("int64"),
            item=pc.list_flatten(table["items"]).to_numpy().astype("int64"),
        )
        if self.has_quantities:
            trips = replace(trips, quantity=pc.list_flatten(table["quantities"]).to_numpy())
        return Shard(households.to_pandas(), trips)
