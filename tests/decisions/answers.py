"""What `Estimator.predict` says of the small tables, as the decisions' expected values."""

import pandas as pd

from tests.helpers import TRIP, with_offers


def predicted(model, tables, factor=None, gone=(), trips=None):
    """One row per trip and item, with its price. `factor` scales some items' prices, and the `gone` are off sale."""
    trips, prices = tables["trips"] if trips is None else trips, tables["prices"]
    prices = prices.assign(price=prices.price * prices.item_id.map(factor or {}).fillna(1.0))
    prices = prices[~prices.item_id.isin(gone)]
    rows = model.predict(trips, prices, tables["availability"]).merge(trips, on=TRIP)
    rows = with_offers(rows, {**tables, "prices": prices}).merge(tables["items"][["item_id", "category"]])
    return rows.assign(revenue=(rows.probability * rows.price).fillna(0))


def units(model, tables, by="item_id", **change) -> pd.Series:
    return predicted(model, tables, **change).groupby(by).probability.sum()
