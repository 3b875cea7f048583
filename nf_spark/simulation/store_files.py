"""Writing a simulated store: raw logs with their settings, the same as ready-made tables, and the truth."""

from pathlib import Path

import numpy as np
import pandas as pd

from nf_spark.simulation.files import BAG
from nf_spark.simulation.store import SimulatedStore

_FEATURES = ["display", "mailer"]
_SERIES = ["item_id", "zone"]
_CONF = """\
# Written by `nf-spark simulate --store`. The true elasticities are in truth/.
version: 1
transactions:
  path: lines.csv
  columns: {household_id: household_id, time: time, item_id: item_id, zone: zone, quantity: quantity, amount: amount}
products:
  path: products.csv
  columns: {item_id: item_id, category: category, cost: cost}
households:
  path: households.csv
  features: [income]
price_list:
  path: prices.csv
  columns: {item_id: item_id, zone: zone, date: date, price: price}
promotions:
  path: promotions.csv
  columns: {item_id: item_id, zone: zone, start: start, end: end}
  features: [display, mailer]
panel:
  preset: store
  # Nothing is ever off sale.
  retire_after_days: null
  category_rules:
    exclude: [bag]
"""


def write_store(folder: Path, store: SimulatedStore) -> None:
    tables = store.tables
    bag = pd.DataFrame({"item_id": [BAG], "category": BAG, "cost": 0.05})
    logs = {
        "lines": _lines(tables),
        "products": pd.concat([tables["items"], bag]),
        "households": tables["households"],
        # As in most shops' files, nothing says which prices are regular.
        "prices": tables["prices"].drop(columns="regular_price"),
        "promotions": _promotion_periods(tables["promotions"], tables["trips"].date.max()),
    }
    for name, table in logs.items():
        table.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")
    (folder / "conf.yaml").write_text(_CONF, encoding="utf-8")
    for part, contents in {"tables": tables, "truth": {"items": store.items, "categories": store.categories}}.items():
        (folder / part).mkdir()
        for name, table in contents.items():
            table.to_parquet(folder / part / f"{name}.parquet", index=False)


def _lines(tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    trips = tables["trips"].assign(time=lambda rows: pd.to_datetime(rows.date) + np.timedelta64(12, "h"))
    prices = tables["prices"].assign(time=lambda rows: pd.to_datetime(rows.date)).sort_values("time")
    sales = tables["choices"].merge(trips).sort_values("time")
    sales = pd.merge_asof(sales, prices[[*_SERIES, "time", "price"]], on="time", by=_SERIES)
    lines = pd.concat([sales, trips.assign(item_id=BAG, quantity=1.0, price=0.1)])
    lines = lines.assign(amount=(lines.quantity * lines.price).round(2)).sort_values(
        ["time", "household_id", "item_id"]
    )
    return lines[["household_id", "time", "zone", "item_id", "quantity", "amount"]]


def _promotion_periods(changes: pd.DataFrame, last_date: object) -> pd.DataFrame:
    """A row for each promotion, with an inclusive end."""
    following = pd.to_datetime(changes.groupby(_SERIES).date.shift(-1))
    end = (following - np.timedelta64(1, "D")).fillna(pd.Timestamp(last_date)).dt.date
    periods = changes.assign(start=changes.date, end=end)[[*_SERIES, "start", "end", *_FEATURES]]
    return periods[periods[_FEATURES].any(axis=1) & (periods.start <= periods.end)]
