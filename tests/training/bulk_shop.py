"""A shop with known quantities, written from their equations. It shares no code with the model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import softmax

from tests.panels import plain_panel

WEEKS, WIDTH = 30, 6
# A Wednesday, the day on which prices change.
FIRST_DAY = np.datetime64("2024-01-03")
# Three counted categories and a weighed one, and then an item that is alone in its category.
CATEGORY_OF = np.append(np.arange(4).repeat(WIDTH), 4)
WEIGHED = CATEGORY_OF == 3


@dataclass
class BulkShop:
    """`units` and `items` hold the effects of minus the log price, of a cut's depth and of a display, on the log of
    what lies above the floor. Households that buy in bulk also hunt for cuts, which confounds the two.
    """

    households: int = 400
    units: tuple = (1.5, 1.0, 0.6)
    items: tuple = (2.0, 0.0, 0.0)
    extra: float = 0.6
    grams: float = 1.0
    seed: int = 0

    def __post_init__(self):
        self.random = random = np.random.default_rng(self.seed)
        shape = WEEKS, len(CATEGORY_OF)
        self.who, since = np.nonzero(random.random((self.households, 7 * WEEKS)) < 0.15)
        self.week, self.day = since // 7, FIRST_DAY + since
        self.regular = np.exp(0.15 * random.normal(size=(WEEKS, 5))[:, CATEGORY_OF] + 0.1 * random.normal(size=shape))
        self.cut = random.choice([0, 0, 0, 0.2, 0.4], shape)
        self.display = 1.0 * (random.random(shape) < 0.1 + self.cut)
        self.bulk = random.gamma(3, 1 / 3, self.households)
        self.habit = self.bulk[:, None] * random.gamma(3, 1 / 3, (self.households, 5))[:, CATEGORY_OF]
        self.variety = random.gamma(4, 1 / 4, (self.households, 5))
        self.usual = self.extra * np.exp(0.5 * random.normal(size=shape[1]))
        self.ids = np.char.mod("%03d", range(shape[1]))

    def _effect(self, effects):
        """[weeks, items]"""
        return effects[0] * (self.cut - np.log(self.regular)) + effects[1] * self.cut + effects[2] * self.display

    def further_items(self):
        """[trips, categories] The mean number of items beyond the first."""
        index = np.add.reduceat(self._effect(self.items), np.arange(5) * WIDTH, 1) / WIDTH
        return 0.25 * self.variety[self.who] * np.exp(index)[self.week] * (np.arange(5) < 4)

    def above_floor(self):
        """[trips, items] The mean units of a line beyond the first, or its mean weight."""
        return self.habit[self.who] * (self.usual * np.exp(self._effect(self.units)))[self.week]

    def sizes(self):
        """[trips, items]"""
        units = np.where(WEIGHED, self.grams * self.above_floor(), 1 + self.above_floor())
        return (1 + self.further_items())[:, CATEGORY_OF] * units

    def tables(self):
        random = np.random.default_rng(self.seed + 1)
        split = np.where(
            self.week >= WEEKS - 4, "test", np.where(random.random(len(self.who)) < 0.1, "validation", "train")
        )
        trips = pd.DataFrame({"household_id": np.char.mod("h%04d", self.who), "split": split})
        trips["date"] = self.day.astype(object)
        count = (random.random((len(trips), 5)) < 0.4) * (1 + random.poisson(self.further_items()))
        share = softmax(3 * self.bulk[self.who, None] * self.cut[self.week], 1)
        order = np.argsort(np.argsort(CATEGORY_OF + 1 / (1 + share / random.exponential(size=share.shape)), 1), 1)
        trip, item = np.nonzero(order - WIDTH * CATEGORY_OF < count[:, CATEGORY_OF])
        mean = self.above_floor()[trip, item]
        quantity = np.where(WEIGHED[item], self.grams * random.gamma(5, mean / 5), 1 + random.poisson(mean))
        weekly = {"item_id": np.tile(self.ids, WEEKS)}
        weekly["date"] = (FIRST_DAY + 7 * np.arange(WEEKS)).astype(object).repeat(len(self.ids))
        prices = {"price": 3 * self.regular * np.exp(-self.cut), "regular_price": 3 * self.regular}
        return {
            "trips": trips,
            "choices": trips.iloc[trip][["household_id", "date"]].assign(item_id=self.ids[item], quantity=quantity),
            "items": pd.DataFrame({"item_id": self.ids, "category": np.char.mod("c%d", CATEGORY_OF)}),
            "prices": pd.DataFrame(weekly | {name: values.ravel() for name, values in prices.items()}),
            "promotions": pd.DataFrame(weekly | {"display": self.display.ravel()}),
        }

    def panel(self, out):
        return plain_panel(self.tables(), out)
