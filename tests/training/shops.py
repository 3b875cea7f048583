"""A shop with known coefficients, written from the nested logit's equations. It shares no code with the model."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp, softmax

import nf_spark as nf
from tests.helpers import UNTRACKED
from tests.panels import plain_panel

WEEKS, WIDTH = 40, 4
# A Wednesday, the day on which prices change.
FIRST_DAY = np.datetime64("2024-01-03")
USUAL_PRICES = np.array([2.99, 3.49, 3.99, 4.49])


def no_shift(*_):
    return 0.0


def independent_cuts(random, shape):
    return random.choice([1, 1, 1, 0.85, 0.7], shape)


@dataclass
class KnownShop:
    """`nesting` and `sensitivity` go by category. Households differ in their tastes by the standard deviation `spread`.

    `item_shift(day, item, price over usual price)` and `category_shift(day, category)` join the two utilities.
    """

    households: int
    nesting: list
    sensitivity: object = 2.5
    spread: float = 0.5
    seed: int = 0
    item_shift: object = no_shift
    category_shift: object = no_shift
    # From a random generator and the shape [weeks, categories, 4] to each price over the usual one.
    price_factors: object = independent_cuts

    def __post_init__(self):
        self.random = random = np.random.default_rng(self.seed)
        shape = len(self.nesting), WIDTH
        self.who, since = np.nonzero(random.random((self.households, 7 * WEEKS)) < 0.2)
        self.week, self.day = since // 7, FIRST_DAY.astype(int) + since
        self.weekly = (USUAL_PRICES * self.price_factors(random, (WEEKS, *shape))).round(2)
        self.appeal = np.array([0, -0.4, -1.0, -2.4]) + self.spread * random.normal(size=(self.households, *shape))
        self.appetite = -1.6 + self.spread * random.normal(size=(self.households, shape[0]))
        self.categories = np.char.mod("c%02d", range(shape[0]))
        self.items = pd.DataFrame({"item_id": np.char.mod("%03d", range(np.prod(shape)))})
        self.items["category"] = self.categories.repeat(WIDTH)

    def choice(self, factor=1.0):
        """The chance of buying [trips, categories] and the shares [trips, categories, 4], at prices times `factor`."""
        relative, appeal = self.weekly[self.week] * factor / USUAL_PRICES, self.appeal[self.who]
        item = np.arange(len(self.items)).reshape(-1, WIDTH)
        utility = appeal - np.reshape(self.sensitivity, (-1, 1)) * np.log(relative)
        utility = utility + self.item_shift(self.day[:, None, None], item, relative)
        gain = logsumexp(utility, 2) - logsumexp(appeal, 2)
        shift = self.category_shift(self.day[:, None], np.arange(len(self.nesting)))
        return expit(self.appetite[self.who] + self.nesting * gain + shift), softmax(utility, 2)

    def units(self, factor=1.0):
        """[categories, 4] Expected, on all trips."""
        buys, share = self.choice(factor)
        return (buys[:, :, None] * share).sum(0)

    def category_elasticities(self):
        return np.log(self.units(1.0001).sum(1) / self.units().sum(1)) / np.log(1.0001)

    def item_elasticities(self):
        raised = [self.units(1 + 1e-4 * (np.arange(WIDTH) == n))[:, n] for n in range(WIDTH)]
        return (np.log(np.transpose(raised) / self.units()) / np.log(1.0001)).ravel()

    def tables(self):
        (buys, share), random = self.choice(), np.random.default_rng(self.seed + 1)
        split = random.choice(["train", "validation", "test"], (self.households, WEEKS), p=[0.7, 0.1, 0.2])
        trips = pd.DataFrame({"household_id": np.char.mod("h%05d", self.who), "split": split[self.who, self.week]})
        trips["date"] = self.day.astype("datetime64[D]").astype(object)
        trip, category = np.nonzero(random.random(buys.shape) < buys)
        item = category * WIDTH + (share[trip, category].cumsum(1)[:, :-1] < random.random((len(trip), 1))).sum(1)
        dates = (FIRST_DAY + 7 * np.arange(WEEKS)).astype(object).repeat(len(self.items))
        return {
            "trips": trips,
            "choices": trips.iloc[trip][["household_id", "date"]].assign(item_id=self.items.item_id.to_numpy()[item]),
            "items": self.items,
            "prices": pd.DataFrame(
                {"item_id": np.tile(self.items.item_id, WEEKS), "date": dates, "price": self.weekly.ravel()}
            ),
        }

    def panel(self, out):
        return plain_panel(self.tables(), out)


def elasticities(model, panel, out):
    """Those of the items and of the categories, in the shop's order, as a user gets them."""
    found = nf.elasticities(model, panel, out, {**UNTRACKED, "intervals": {"draws": 2}})
    return found["own"].sort_values("item_id").elasticity.to_numpy(), found["categories"].sort_values(
        "category"
    ).elasticity.to_numpy()
