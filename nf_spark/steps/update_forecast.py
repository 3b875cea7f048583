"""How a forecast fared, against the sales of a newer panel."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError
from nf_spark.panel.calendar import day_numbers
from nf_spark.panel.read import Panel
from nf_spark.storage import PathLike, locate
from nf_spark.storage.parquet import read_parquet

_NUMBERS = ["units", "units_lower", "units_upper", "revenue"]
# Intervals are judged on rows with a forecast of at least this many units. For rarer items, most hold a sale of 0.
STEADY_UNITS = 5


class ForecastReview(NamedTuple):
    """`weeks` has the totals, and `items` each item's. `left_out` is the share of forecast units that the panel cannot
    check, since it lacks their items.
    """

    weeks: pd.DataFrame
    items: pd.DataFrame
    left_out: float


def read_forecast(folder: PathLike, panel: Panel) -> pd.DataFrame:
    """Its rows, with each week's first `day` as a number."""
    if not (path := locate(folder) / "items.parquet").exists():
        raise NFSparkError(f"{locate(folder)} is not a forecast: it has no items.parquet.")
    rows = read_parquet(path).to_pandas()
    if missing := [name for name in ("item_id", "week", *_NUMBERS) if name not in rows]:
        raise NFSparkError(f"{path} is not a forecast's: it has no column '{missing[0]}'.")
    if not panel.has_table("sales"):
        raise NFSparkError("The panel has no sales to check a forecast against. Prepare it with panel.preset=store.")
    week = pd.to_datetime(rows.week.astype(str), format="ISO8601", errors="coerce")
    numbers = rows[_NUMBERS].apply(pd.to_numeric, errors="coerce").astype(float)
    faults = {
        "its week is no date": week.isna(),
        "its units or revenue are missing": ~np.isfinite(numbers[["units", "revenue"]]).all(axis=1),
        "its item and week come twice": rows.duplicated(["item_id", "week"]),
    }
    for fault, found in faults.items():
        if found.any():
            raise NFSparkError(f"Row {found.to_numpy().argmax() + 1} of {path}: {fault}.")
    if not rows.item_id.astype(str).isin(panel.items.item_id).any():
        raise NFSparkError(f"The panel has none of the items of the forecast {path}.")
    day = week.to_numpy("datetime64[D]").astype(np.int64)
    return numbers.assign(item_id=rows.item_id.astype(str), day=day, in_model=rows.get("in_model", True))


def review_forecast(rows: pd.DataFrame, panel: Panel) -> ForecastReview | None:
    """On the weeks that the panel has in full. None if there is none."""
    rows = rows[(rows.day >= panel.days.day.min()) & (rows.day + 6 <= panel.days.day.max())]
    if not (known := rows.item_id.isin(panel.items.item_id)).any():
        return None
    left_out, rows = float(rows.units[~known].sum() / max(rows.units.sum(), 1e-12)), rows[known]
    table = panel.table("sales", ["item_id", "date", "units", "revenue"])
    day, weeks = day_numbers(table["date"]), []
    for first in np.unique(rows.day):
        sales = table.filter((day >= first) & (day < first + 7)).drop_columns("date").to_pandas()
        weeks.append(sales.groupby("item_id", as_index=False).sum().assign(day=first))
    sold = pd.concat(weeks).rename(columns={"units": "sold_units", "revenue": "sold_revenue"})
    rows = rows.merge(sold, on=["item_id", "day"], how="left").fillna({"sold_units": 0, "sold_revenue": 0})
    steady = (rows.units >= STEADY_UNITS) & rows.units_lower.notna() & rows.units_upper.notna()
    rows = rows.assign(steady=steady, covered=steady & rows.sold_units.between(rows.units_lower, rows.units_upper))
    by_week = _totals(rows, ["day"]).rename(columns={"day": "week"})
    by_week["week"] = by_week.week.to_numpy().astype("datetime64[D]").astype(object)
    labels = panel.items[[name for name in ("item_id", "category", "name") if name in panel.items]]
    items = labels.merge(_totals(rows, ["item_id", "in_model"]), on="item_id", how="inner")
    worst_first = (items.forecast_units - items.sold_units).abs().sort_values(ascending=False, kind="stable").index
    return ForecastReview(by_week, items.loc[worst_first].reset_index(drop=True), left_out)


def _totals(rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    columns = {"forecast_units": "units", "sold_units": "sold_units", "forecast_revenue": "revenue"}
    columns |= {"sold_revenue": "sold_revenue", "steady_rows": "steady", "within_interval": "covered"}
    sums = rows.groupby(keys, dropna=False).agg(**{name: (source, "sum") for name, source in columns.items()})
    errors = {
        f"{name}_error": sums[f"forecast_{name}"] / sums[f"sold_{name}"].replace(0, np.nan) - 1
        for name in ("units", "revenue")
    }
    return sums.assign(**errors).reset_index()
