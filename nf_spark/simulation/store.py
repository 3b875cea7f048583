"""A store with promotions, loyalty, stockpiling and quantities, simulated day by day, as tables with their truth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from nf_spark.simulation.shop import DAYS_TO_FIRST_CHANGE, FIRST_DAY, price_week
from nf_spark.simulation.store_demand import StoreDemand
from nf_spark.simulation.store_future import Routines, StoreFuture
from nf_spark.simulation.store_offers import StoreOffers, draw_offers

# Eight test weeks in a year, and a tenth of the earlier household-weeks for validation.
_TEST_SHARE, _VALIDATION_SHARE = 8 / 52, 0.1


@dataclass(frozen=True)
class SimulatedStore:
    """`tables` are ready-made tables by name, split by time.

    `items` and `categories` are the truth: the expected `units` over all trips, their `elasticity` as prices and
    regular prices move together, and their `cut_elasticity` as prices move alone. Both hold each trip's inventory and
    loyalty fixed. The other columns are the parameters of store_demand.py. `future` is the truth of the weeks ahead.
    """

    tables: dict[str, pd.DataFrame]
    items: pd.DataFrame
    categories: pd.DataFrame
    future: StoreFuture


def simulate_store(
    households: int = 300,
    items: int = 20,
    categories: int = 4,
    weeks: int = 52,
    trips_per_week: float = 1.5,
    zones: int = 2,
    seed: int = 0,
) -> SimulatedStore:
    """The second category is sold by weight. Of four or more, the last has one item. Prices change on Wednesdays."""
    random = np.random.default_rng(seed)
    shop = StoreDemand(households, items, categories, random)
    offers = draw_offers(shop.base_price, zones, int(price_week(7 * weeks - 1)) + 1, random)
    zone_of = np.arange(households) % zones
    shoppers = Routines.drawn(shop, zone_of, trips_per_week / 7, random)
    trips, lines, expected, slopes = _shop_daily(shoppers, offers, 7 * weeks, random)

    household_ids, item_ids = _ids("%07d", households), _ids("%08d", items)
    category_ids, zone_ids = _ids("C%04d", categories), _ids("Z%d", zones)
    dates = (FIRST_DAY + np.arange(7 * weeks)).astype(object)
    held_out = random.random((households, weeks)) < _VALIDATION_SHARE
    split = np.where(held_out[trips.household, trips.day // 7], "validation", "train").astype(object)
    split[trips.day // 7 >= weeks - max(1, round(_TEST_SHARE * weeks))] = "test"

    def keys(rows: pd.DataFrame) -> dict[str, np.ndarray]:
        return {"household_id": household_ids[rows.household], "date": dates[rows.day]}

    def change_points(values: dict[str, np.ndarray]) -> pd.DataFrame:
        """A row for every item and zone in the first week, and then for each change."""
        moved = np.any([np.diff(one.astype(float), axis=1, prepend=-1) != 0 for one in values.values()], axis=0)
        item, zone, week = np.nonzero(moved.transpose(2, 0, 1))
        day = np.maximum(7 * (week - 1) + DAYS_TO_FIRST_CHANGE, 0)
        where = {"item_id": item_ids[item], "zone": zone_ids[zone], "date": dates[day]}
        return pd.DataFrame(where | {name: one[zone, week, item] for name, one in values.items()})

    labels = {"item_id": item_ids, "category": category_ids[shop.category_of]}
    tables = {
        "trips": pd.DataFrame(keys(trips) | {"zone": zone_ids[zone_of[trips.household]], "split": split}),
        "choices": pd.DataFrame(keys(lines) | {"item_id": item_ids[lines["item"]], "quantity": lines.quantity}),
        "items": pd.DataFrame(labels | {"cost": shop.cost}),
        "prices": change_points({"price": offers.price, "regular_price": offers.regular_price}),
        "promotions": change_points({"display": offers.display.astype(int), "mailer": offers.mailer.astype(int)}),
        "households": pd.DataFrame({"household_id": household_ids, "income": shop.income}),
    }
    by_item = "sensitivity", "cut_sensitivity", "base_price"
    by_category = "weighed", "expansion", "display_lift", "mailer_lift", "loyalty", "variety", "stockpiling"
    category_units, category_slopes = shop.by_category(expected), shop.by_category(slopes[:, 1])
    return SimulatedStore(
        tables,
        _truth(labels, expected, slopes[:, 0], shop, by_item),
        _truth({"category": category_ids}, category_units, category_slopes, shop, by_category),
        StoreFuture(shoppers, 7 * weeks, offers.regular_price[:, -1]),
    )


def _ids(pattern: str, count: int) -> np.ndarray:
    return np.char.mod(pattern, np.arange(count)).astype(object)


def _truth(
    labels: dict[str, np.ndarray], units: np.ndarray, slopes: np.ndarray, shop: StoreDemand, parameters: tuple[str, ...]
) -> pd.DataFrame:
    found = {"units": units, "elasticity": slopes[0] / units, "cut_elasticity": slopes[1] / units}
    return pd.DataFrame(labels | found | {name: getattr(shop, name) for name in parameters})


def _shop_daily(
    shoppers: Routines, offers: StoreOffers, days: int, random: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray, np.ndarray]:
    """The trips and lines, and the sums of `expected_units` and `price_slopes` over the trips."""
    shop, households = shoppers.shop, len(shoppers.zone)
    # Every household makes this trip, so that all of them are in the tables.
    sure_day = random.integers(days, size=households)
    trips, lines = [], []
    expected, slopes = np.zeros(len(shop.category_of)), np.zeros((2, 2, len(shop.category_of)))
    for day in range(days):
        household = np.flatnonzero((random.random(households) < shoppers.chance(day)) | (sure_day == day))
        faced = offers.at(shoppers.zone[household], price_week(day))
        demand = shop.on_trips(household, day, shoppers.pantries.take(household), faced)
        expected += shop.expected_units(demand).sum(0)
        slopes += shop.price_slopes(household, demand, faced)

        units, first = shop.draw(demand, random)
        shoppers.end_day(household, units, first, random)
        trip, item = np.nonzero(units)
        trips.append((household, np.full(len(household), day)))
        lines.append((household[trip], np.full(len(trip), day), item, units[trip, item]))
    return _joined(trips, "household", "day"), _joined(lines, "household", "day", "item", "quantity"), expected, slopes


def _joined(days: list, *names: str) -> pd.DataFrame:
    return pd.DataFrame(dict(zip(names, map(np.concatenate, zip(*days, strict=True)), strict=True)))
