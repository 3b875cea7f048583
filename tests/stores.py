"""A tiny simulated store, and what `Estimator.predict` says of it."""

import numpy as np

from nf_spark.simulation.store import simulate_store
from tests.helpers import TRIP, value_on

OFFERS = ("prices", "promotions")


def tiny_store():
    """Ready-made tables, with unscored trips and with the mailer as a categorical feature."""
    tables = dict(simulate_store(households=48, items=10, categories=4, weeks=20, seed=3).tables)
    trips, promotions = tables["trips"], tables["promotions"]
    supplies_prices = (trips.split == "test") & (trips.household_id.astype(int) % 3 == 0)
    front = np.random.default_rng(0).random(len(promotions)) < 0.5
    levels = {"mailer=back": promotions.mailer * ~front, "mailer=front": promotions.mailer * front}
    return tables | {
        "trips": trips.assign(split=trips.split.mask(supplies_prices, "unscored")),
        "promotions": promotions.drop(columns="mailer").assign(**levels),
    }


def receipts(tables):
    """Every line, and one without an item for a trip that bought nothing."""
    return tables["trips"][[*TRIP, "zone"]].merge(tables["choices"], how="left")


def predicted(model, tables, **replaced):
    """One row per trip and item, with its revenue, after these offers have replaced the tables' own."""
    prices, promotions = (replaced.get(name, tables[name]) for name in OFFERS)
    rows = model.predict(tables["trips"], prices, promotions=promotions, purchases=receipts(tables))
    rows = rows.merge(tables["trips"], on=TRIP)
    return rows.assign(revenue=rows.units * value_on(rows, prices, "price"))


def with_values(table, item, **values):
    """The table, with these columns of the item's rows set to a value or to a function of the table."""
    own = table.item_id == item
    return table.assign(**{name: table[name].mask(own, table.assign(new=one).new) for name, one in values.items()})
