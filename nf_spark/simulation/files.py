"""Writing a simulated shop: its raw files, and the truth behind them."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from nf_spark.simulation.shop import FIRST_DAY, Shop, ShopTrips

# Every trip buys a bag, so that the log also shows the trips that buy nothing else.
BAG = "bag"


def write_shop(folder: Path, shop: Shop, visits: ShopTrips, random: np.random.Generator) -> None:
    names = _Ids(shop)
    _write_lines(folder / "lines.csv", shop, visits, names, random)
    _write_side_files(folder, shop, names)
    _write_truth(folder / "truth", shop, names)


class _Ids:
    """Ids by number. They have leading zeros, as real ones do. The last item is the bag."""

    def __init__(self, shop: Shop) -> None:
        self.households = np.char.mod("%07d", np.arange(len(shop.zone_of)))
        self.items = np.append(np.char.mod("%08d", np.arange(len(shop.category_of))), BAG)
        self.categories = np.char.mod("C%04d", np.arange(len(shop.nesting)))
        self.zones = np.char.mod("Z%d", np.arange(shop.zones))


def _write_lines(path: Path, shop: Shop, visits: ShopTrips, names: _Ids, random: np.random.Generator) -> None:
    bags = np.arange(len(visits.day)), np.full(len(visits.day), len(shop.category_of))
    trip, item = (np.concatenate(parts) for parts in zip(bags, *shop.purchases(visits), strict=True))
    seconds = visits.day * 86_400 + random.integers(8 * 3600, 21 * 3600, len(visits.day))
    order = np.lexsort((item, trip, seconds[trip]))
    with path.open("wb") as file:
        for n, rows in enumerate(np.array_split(order, math.ceil(len(order) / 10**6))):
            household, day, is_bag = visits.household[trip[rows]], visits.day[trip[rows]], item[rows] == bags[1][0]
            price = np.where(is_bag, 0.1, shop.prices(shop.zone_of[household], day, np.where(is_bag, 0, item[rows])))
            quantity = 1 + (random.random(len(rows)) < 0.1)
            columns = {
                "household_id": names.households[household],
                "time": FIRST_DAY + seconds[trip[rows]].astype("timedelta64[s]"),
                "zone": names.zones[shop.zone_of[household]],
                "item_id": names.items[item[rows]],
                "quantity": quantity,
                "amount": (quantity * price).round(2),
            }
            pyarrow.csv.write_csv(pa.table(columns), file, pyarrow.csv.WriteOptions(include_header=n == 0))


def _write_side_files(folder: Path, shop: Shop, names: _Ids) -> None:
    category = names.categories[shop.category_of]
    item, zone, first, last = shop.stockouts.T
    tables = {
        "products": {
            "item_id": names.items,
            "category": np.append(category, BAG),
            # Items of one class are alike in their first attribute, so they are closer substitutes.
            "class": np.append(np.char.add(category, np.where(shop.attributes[:, 0] > 0, "a", "b")), BAG),
            "cost": np.append(shop.cost, 0.05),
        },
        "households": {"household_id": names.households, "income": shop.income},
        "stockouts": {
            "item_id": names.items[item],
            "zone": names.zones[zone],
            "start": FIRST_DAY + first,
            "end": FIRST_DAY + last,
        },
    }
    for name, columns in tables.items():
        pyarrow.csv.write_csv(pa.table(columns), folder / f"{name}.csv")
    with (folder / "prices.csv").open("wb") as file:
        for item, zone, day, price in shop.price_list():
            rows = {"item_id": names.items[item], "zone": names.zones[zone], "date": FIRST_DAY + day, "price": price}
            pyarrow.csv.write_csv(pa.table(rows), file, pyarrow.csv.WriteOptions(include_header=file.tell() == 0))


def _write_truth(folder: Path, shop: Shop, names: _Ids) -> None:
    tables = {
        "households": {
            "household_id": names.households,
            "zone": names.zones[shop.zone_of],
            "sensitivity": shop.household_sensitivity,
            "taste": list(shop.taste),
            "appetite": list(shop.appetite),
        },
        "items": {
            "item_id": names.items[:-1],
            "category": names.categories[shop.category_of],
            "sensitivity": shop.item_sensitivity,
            "appeal": shop.appeal,
            "attributes": list(shop.attributes),
            "base_price": shop.base_price,
        },
        "categories": {
            "category": names.categories,
            "nesting": shop.nesting,
            "base_rate": shop.base_rate,
            "loading": list(shop.loading),
            "season": shop.season,
            "weekend": shop.weekend,
        },
    }
    if (habits := shop.habits) is not None:
        tables["habits"] = {
            "household_id": names.households[habits.household],
            "item_id": names.items[habits.item],
            "item_habit": habits.item_habit,
            "category_habit": habits.category_habit,
        }
    folder.mkdir()
    for name, columns in tables.items():
        pd.DataFrame(columns).to_parquet(folder / f"{name}.parquet", index=False)
