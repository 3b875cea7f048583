"""The `simulate` step: a shop's raw files, settings that read them, and the truth."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from scipy.optimize import brentq
from scipy.special import expit

from nf_spark.datasets.shop import FIRST_DAY, Shop, Visits
from nf_spark.errors import NFSparkError
from nf_spark.storage import PathLike, local_path, staged_folder, write_manifest

# Every trip buys a bag, so that the log also shows the trips that buy nothing else.
_BAG = "bag"
_CONF = """\
# Written by `nf-spark simulate`. The parameters behind these files are in truth/.
version: 1
transactions:
  path: lines.csv
  columns: {household_id: household_id, time: time, item_id: item_id, zone: zone, quantity: quantity, amount: amount}
products:
  path: products.csv
  columns: {item_id: item_id, category: category, class: class, cost: cost}
households:
  path: households.csv
  features: [income]
stockouts:
  path: stockouts.csv
  columns: {item_id: item_id, zone: zone, start: start, end: end}
price_list:
  path: prices.csv
  columns: {item_id: item_id, zone: zone, date: date, price: price}
panel:
  # The shop is known to meet the model's assumptions, so nothing is filtered.
  min_trips: 1
  max_trips: null
  min_item_purchases: 1
  retire_after_days: null
  category_rules:
    exclude: [bag]
    max_price_correlation: 1
    min_items_with_price_change: 0
    min_price_change_week_share: 0
    drop_seasonal_share: 0
"""


def simulate(
    out: PathLike,
    *,
    households: int = 500,
    items: int = 100,
    categories: int = 10,
    lines: int = 100_000,
    zones: int = 2,
    seed: int = 0,
) -> Path:
    """Write about `lines` receipt lines from a known nested model, and return the path of their conf.yaml."""
    if not (1 <= categories <= items and 1 <= zones <= households <= lines / 2 and seed >= 0):
        raise NFSparkError(
            "simulate needs 1 <= categories <= items, 1 <= zones <= households, "
            "at least two lines per household, and a seed of 0 or more."
        )
    random = np.random.default_rng(seed)
    lines_per_trip = min(1 + 0.2 * categories, 8)
    trips_each = max(lines / lines_per_trip / households, 1)
    days = 7 * max(52, math.ceil(trips_each / 3))
    shop = Shop(households, items, categories, zones, days, random)
    visits = _visits(households, trips_each, days, random)
    _calibrate(shop, visits, max(lines / len(visits.day) - 1, 0.1))
    with staged_folder(out, "simulation") as folder:
        names = _Names(shop)
        _write_lines(folder / "lines.csv", shop, visits, names, random)
        _write_side_files(folder, shop, names)
        _write_truth(folder / "truth", shop, names)
        (folder / "conf.yaml").write_text(_CONF, encoding="utf-8")
        sizes = {"households": households, "items": items, "categories": categories, "lines": lines, "zones": zones}
        write_manifest(folder, "simulation", **sizes, seed=seed)
    return local_path(out) / "conf.yaml"


class _Names:
    """Ids by number. They have leading zeros, as real ones do. The last item is the bag."""

    def __init__(self, shop: Shop) -> None:
        self.households = np.char.mod("%07d", np.arange(len(shop.zone_of)))
        self.items = np.append(np.char.mod("%08d", np.arange(len(shop.category_of))), _BAG)
        self.categories = np.char.mod("C%04d", np.arange(len(shop.nesting)))
        self.zones = np.char.mod("Z%d", np.arange(shop.zones))


def _visits(households: int, trips_each: float, days: int, random: np.random.Generator) -> Visits:
    activity = random.uniform(0.5, 1.5, households)
    counts = np.maximum((trips_each * activity / activity.mean()).round().astype(int), 1).clip(max=days)
    day = np.concatenate([random.choice(days, count, replace=False) for count in counts])
    return Visits(np.repeat(np.arange(households), counts), day)


def _calibrate(shop: Shop, visits: Visits, purchases_per_trip: float) -> None:
    """Shift all base rates so that the log has about as many lines as were asked for."""
    step = max(1, len(visits.day) // 2000)
    sample = Visits(visits.household[::step], visits.day[::step])
    # Promotions raise the inclusive value by about this much on average.
    utility = np.stack([shop.category_utility(sample, c) + 0.2 * nesting for c, nesting in enumerate(shop.nesting)])
    target = min(purchases_per_trip, 0.9 * len(utility))
    shop.base_rate += brentq(lambda shift: expit(utility + shift).sum(0).mean() - target, -40, 40)


def _write_lines(path: Path, shop: Shop, visits: Visits, names: _Names, random: np.random.Generator) -> None:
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


def _write_side_files(folder: Path, shop: Shop, names: _Names) -> None:
    category = names.categories[shop.category_of]
    item, zone, first, last = shop.stockouts.T
    tables = {
        "products": {
            "item_id": names.items,
            "category": np.append(category, _BAG),
            # Items of one class are alike in their first attribute, so they are closer substitutes.
            "class": np.append(np.char.add(category, np.where(shop.attributes[:, 0] > 0, "a", "b")), _BAG),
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
        for number, name in enumerate(names.zones):
            before = np.zeros(len(category))
            for day in shop.change_days():
                price = shop.prices(number, day, slice(None))
                moved, before = np.flatnonzero(price != before), price
                where = {"zone": np.full(len(moved), name), "date": np.full(len(moved), FIRST_DAY + day)}
                rows = pa.table({"item_id": names.items[moved], **where, "price": price[moved]})
                pyarrow.csv.write_csv(rows, file, pyarrow.csv.WriteOptions(include_header=file.tell() == 0))


def _write_truth(folder: Path, shop: Shop, names: _Names) -> None:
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
    folder.mkdir()
    for name, columns in tables.items():
        pd.DataFrame(columns).to_parquet(folder / f"{name}.parquet", index=False)
