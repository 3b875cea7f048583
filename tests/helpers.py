"""Small made-up data, and plain pandas answers about it."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
from chispa import assert_df_equality

from nf_spark.storage import MANIFEST
from nf_spark.storage.files import files_under

ROOT = Path(__file__).parent.parent
TRIP = ["household_id", "date"]
UNTRACKED = {"tracking": {"enabled": False}}
QUICK = {**UNTRACKED, "train": {"max_passes": 12}}
# In a short life on small data, Java's optimising compiler and its check of Spark's classes cost more than the work.
# Without that compiler, Java also cuts the room for compiled code to 48 MB, which Spark overflows.
QUICK_JAVA = (
    "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=240m "
    "-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote"
)
# Each of these takes longer than the tests' queries do. The commands' own sessions keep them.
SMALL_QUERIES = {
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.constraintPropagation.enabled": "false",
    "spark.broadcast.compress": "false",
    "spark.shuffle.compress": "false",
}
LOGITS = ["mnl", "nested", "mixed-price", "mixed-intercepts", "mnl-hpf", "nested-hpf", "mixed-hpf"]
BASELINES = ["counting", "hpf", *LOGITS]


def day(n):
    """Day 1 is Monday 1 January 2024."""
    return datetime.date(2023, 12, 31) + datetime.timedelta(days=n)


def at(n, hour=12, minute=0):
    return datetime.datetime.combine(day(n), datetime.time(hour, minute))


def assert_rows(actual, rows, schema):
    expected = actual.sparkSession.createDataFrame(rows, schema)
    assert_df_equality(actual.select(*expected.columns), expected, ignore_row_order=True, ignore_nullable=True)


def clustered(totals, counts):
    mean, clusters = totals.sum() / counts.sum(), len(totals)
    return mean, np.sqrt(((totals - mean * counts) ** 2).sum() * clusters / (clusters - 1)) / counts.sum()


def files_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def fitted_files(model):
    """All of a model's folder but its manifest, which gives each fit an id."""
    return {name: (model / name).read_bytes() for name in files_under(model) if name != MANIFEST}


def small_tables():
    """Ready-made tables with two zones, stock-outs, a late launch, features, and categories of 7, 5, 2 and 1 items.

    Prices change on Wednesdays, so weeks start on Tuesdays.
    """
    random = np.random.default_rng(0)
    categories = np.repeat(["dairy", "bread", "tea", "salt"], [7, 5, 2, 1])
    items = pd.DataFrame({"item_id": [f"{n:03d}" for n in range(15)], "category": categories})
    items = items.assign(grams=random.integers(100, 900, 15).astype(float), brand=random.choice(["own", "other"], 15))
    prices = pd.DataFrame(
        [
            (item, zone, day(n), round(2 + random.choice([0, 0, 0.05, 0.1, 0.5]), 2))
            for item in items.item_id
            for zone in ("north", "south")
            for n in [1, *range(3, 43, 7)]
            if item != "001" or n >= 17
        ],
        columns=["item_id", "zone", "date", "price"],
    )
    closures = [("000", "north", 10, 12), ("008", "south", 20, 24), ("014", "north", 15, 19)]
    closures += [
        (item, "south", n, n + 7)
        for item, n in [("002", 3), ("003", 17), ("004", 31), ("009", 10), ("010", 31), ("012", 24)]
    ]
    availability = pd.DataFrame(
        [(item, zone, day(n), n == end) for item, zone, start, end in closures for n in (start, end)],
        columns=["item_id", "zone", "date", "available"],
    )
    households = pd.DataFrame({"household_id": [f"h{n:02d}" for n in range(24)]})
    households = households.assign(age=[np.nan, *random.uniform(20, 70, 23)], tenure=[None, "own", "rent"] * 8)
    trips = pd.DataFrame(
        [
            (
                household,
                day(n),
                ("north", "south")[h % 2],
                ("train", "train", "validation", "test")[(h // 2 + (n - 2) // 7) % 4],
            )
            for h, household in enumerate(households.household_id)
            for n in range(1, 43)
            if random.random() < 0.1 + h / 40
        ],
        columns=["household_id", "date", "zone", "split"],
    )
    tables = {"trips": trips, "items": items, "prices": prices, "availability": availability, "households": households}
    tables["categories"] = pd.DataFrame(
        {"category": ["dairy", "bread", "tea", "salt"], "shelf_days": [7.0, 3, 300, 900]}
    )
    offered = shelves(tables).query("available").sample(frac=1, random_state=0).drop_duplicates([*TRIP, "category"])
    tables["choices"] = offered.sample(frac=0.3, random_state=0)[[*TRIP, "item_id"]]
    return tables


def value_on(rows, changes, value):
    """The value in force for each row's item_id, zone and date."""
    left, right = (frame.assign(date=pd.to_datetime(frame.date)) for frame in (rows, changes))
    left = left[["item_id", "zone", "date"]].reset_index(names="row").sort_values("date")
    found = pd.merge_asof(left, right.sort_values("date"), on="date", by=["item_id", "zone"])
    return found.set_index("row")[value]


def with_offers(rows, tables):
    price = value_on(rows, tables["prices"], "price")
    return rows.assign(
        price=price, available=price.notna() & value_on(rows, tables["availability"], "available").ne(False)
    )


def shelves(tables):
    """One row per trip and item, with its price, availability and, once there are choices, whether it was bought."""
    rows = with_offers(tables["trips"].merge(tables["items"][["item_id", "category"]], how="cross"), tables)
    if "choices" in tables:
        rows["bought"] = rows.merge(tables["choices"], how="left", indicator=True)["_merge"] == "both"
    return rows
