"""What the tests of the decisions about the weeks ahead share."""

import pandas as pd

from tests.helpers import UNTRACKED


def settings(**sections):
    return {**UNTRACKED, "intervals": {"draws": 5}, **sections}


def first_day_ahead(tables):
    return pd.Timestamp(tables["trips"].date.max()) + pd.Timedelta(days=1)


def on_day(tables, days):
    """As text, so many days after the first that is forecast."""
    return f"{first_day_ahead(tables) + pd.Timedelta(days=days):%Y-%m-%d}"


def regular_prices(tables):
    """By item and zone, on the last day."""
    return tables["prices"].sort_values("date").groupby(["item_id", "zone"]).regular_price.last()


def sold(tables):
    """Each line, with its zone and its date as a timestamp."""
    lines = tables["choices"].merge(tables["trips"])
    return lines.assign(date=pd.to_datetime(lines.date))
