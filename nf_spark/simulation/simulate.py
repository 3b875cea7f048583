"""The `simulate` step: a shop's raw files, settings that read them, and the truth."""

import math
from pathlib import Path

import numpy as np

from nf_spark.errors import NFSparkError
from nf_spark.simulation.files import write_shop
from nf_spark.simulation.large_shop import LargeShop
from nf_spark.simulation.shop import Shop, ShopTrips
from nf_spark.simulation.small_shop import SmallShop
from nf_spark.simulation.store import SimulatedStore, simulate_store
from nf_spark.simulation.store_files import write_store
from nf_spark.storage import PathLike, Place, locate, staged_folder, write_manifest
from nf_spark.storage.files import uploading

# A shop is large from this many items, or beyond this many pairs of a trip and an item.
_LARGE_ITEMS = 10_000
_LARGE_CELLS = 10**9
# A store holds every household's liking for every item.
_STORE_CELLS = 5 * 10**7
# About the lines that a store's trip has in each category.
_STORE_LINES = 0.21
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
# This continues the category rules above. conf/ecommerce.yaml explains it.
_LARGE_CONF = """\
    max_multi_item_share: 1
    max_multi_top_item_share: 1
model: {item: {factors: 14, slope_factors: 4}, category: {factors: 12}}
train: {check_every: 2, patience: 1, max_passes: 20}
run: {baselines: [counting], placebo: false, elasticities: false, target: false}
tracking: {log_model: false}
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
    store: bool = False,
) -> Place:
    """Write about `lines` receipt lines from a known nested model, and return the path of their conf.yaml.

    With `store` they come from a shop with promotions, loyalty, stockpiling and quantities instead.
    """
    if not (1 <= categories <= items and 1 <= zones <= households <= lines / 2 and seed >= 0):
        raise NFSparkError(
            "simulate needs 1 <= categories <= items, 1 <= zones <= households, "
            "at least two lines per household, and a seed of 0 or more."
        )
    sizes = {"households": households, "items": items, "categories": categories, "lines": lines, "zones": zones}
    if store and households * items > _STORE_CELLS:
        raise NFSparkError(f"simulate --store needs households * items <= {_STORE_CELLS:,}. Choose fewer of either.")
    with staged_folder(out, "simulation") as folder:
        with uploading(folder) as local:
            if store:
                write_store(local, _store(**sizes, seed=seed))
            else:
                _write_nested_shop(local, **sizes, seed=seed)
        write_manifest(folder, "simulation", **sizes, seed=seed, **({"store": True} if store else {}))
    return locate(out) / "conf.yaml"


def _store(households: int, items: int, categories: int, lines: int, zones: int, seed: int) -> SimulatedStore:
    trips_each = lines / (1 + _STORE_LINES * categories) / households
    weeks = max(52, math.ceil(trips_each / 2))
    return simulate_store(households, items, categories, weeks, trips_each / weeks, zones, seed)


def _write_nested_shop(
    folder: Path, households: int, items: int, categories: int, lines: int, zones: int, seed: int
) -> None:
    random = np.random.default_rng(seed)
    lines_per_trip = min(1 + 0.2 * categories, 8)
    trips_each = max(lines / lines_per_trip / households, 1)
    days = 7 * max(52, math.ceil(trips_each / 3))
    large = items >= _LARGE_ITEMS or households * trips_each * items > _LARGE_CELLS
    if large:
        sales = max(lines - households * trips_each, 0.1 * households * trips_each)
        shop: Shop = LargeShop(households, items, categories, zones, days, random, sales)
    else:
        shop = SmallShop(households, items, categories, zones, days, random)
    visits = _visits(households, trips_each, days, random)
    shop.calibrate(visits, min(max(lines / len(visits.day) - 1, 0.1), 0.9 * categories))
    write_shop(folder, shop, visits, random)
    (folder / "conf.yaml").write_text(_CONF + _LARGE_CONF if large else _CONF, encoding="utf-8")


def _visits(households: int, trips_each: float, days: int, random: np.random.Generator) -> ShopTrips:
    activity = random.uniform(0.5, 1.5, households)
    counts = np.maximum((trips_each * activity / activity.mean()).round().astype(int), 1).clip(max=days)
    day = np.concatenate([random.choice(days, count, replace=False) for count in counts])
    return ShopTrips(np.repeat(np.arange(households), counts), day)
