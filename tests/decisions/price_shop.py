"""A toy nested logit to set prices in, and a check of the rules that shares no code with the solver."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nf_spark.decisions.pricing.plan import Responses, best_plan, read_rules
from nf_spark.settings.optimise import OptimiseSettings
from nf_spark.settings.sources import FileSettings

SLACK = 1e-6


def shelf_of(price, **columns):
    """Items a, b, c and so on. `slope` is the utility of log price, and `appeal` that at today's price."""
    price = np.asarray(price, float)
    ids = list("abcdefghij")[: len(price)] if len(price) <= 10 else [f"i{n}" for n in range(len(price))]
    usual = {"item_id": ids, "zone": None, "category": "tea", "price": price, "cost": 0.7 * price}
    usual |= {"lowest_seen": price / 2, "highest_seen": price * 2, "slope": -2.0, "appeal": -3.0}
    return pd.DataFrame(usual | columns)


@dataclass
class Shop:
    """In each category and zone, 1,000 trips choose whether to buy, and then what."""

    shelf: pd.DataFrame
    nesting: float = 0.6
    asked: list[int] = field(default_factory=list)

    def __post_init__(self):
        self.nest = pd.factorize(self.shelf.category + self.shelf.zone.fillna(""))[0]
        self.today, self.cost = self.shelf.price.to_numpy(), self.shelf.cost.to_numpy(float)
        self.appeal, self.slope = self.shelf.appeal.to_numpy(), self.shelf.slope.to_numpy()
        self.shelf = self.shelf.assign(units=self.totals(self.today)[0])

    def _weighted(self, price):
        weight = np.exp(self.appeal + self.slope * np.log(price / self.today))
        return weight * np.array([np.ones(len(price)), price, np.nan_to_num(price - self.cost)])

    def _sales(self, weighted, inclusive):
        return 1000 * weighted * inclusive ** (self.nesting - 1) / (1 + inclusive**self.nesting)

    def totals(self, price):
        weighted = self._weighted(price)
        return self._sales(weighted, np.bincount(self.nest, weighted[0])[self.nest])

    def respond(self, price, trials):
        self.asked.append(len(trials))
        own = self._weighted(price)
        sums = np.array([np.bincount(self.nest, row)[self.nest] for row in own])
        moved = [sums - own + self._weighted(np.where(np.isnan(trial), price, trial)) for trial in trials]
        changes = [self._sales(one, one[0]) - self._sales(sums, sums[0]) for one in moved]
        return Responses(self.totals(price), np.reshape(changes, (len(trials), 3, len(price))))

    def rules(self, folder=None, facts=None, **settings):
        """`facts` holds columns for the table of rules, by cell."""
        if facts:
            self.shelf[["item_id", "zone"]].assign(**facts).to_csv(folder / "rules.csv", index=False)
            settings["path"] = str(folder / "rules.csv")
        items = self.shelf.drop_duplicates("item_id")[["item_id", "category"]]
        return read_rules(OptimiseSettings(**settings), self.shelf, items, FileSettings())

    def plan(self, folder=None, facts=None, error=0.0, **settings):
        error = np.zeros((3, len(self.shelf))) + error
        return best_plan(self.shelf, self.rules(folder, facts, **settings), self.respond, error)

    def gain(self, price, objective="profit", profit_weight=0.5, **_):
        _, revenue, profit = (self.totals(np.asarray(price)) - self.totals(self.today)).sum(1)
        weight = {"profit": 1, "revenue": 0, "blend": profit_weight}[objective]
        return weight * profit + (1 - weight) * revenue


class Referee:
    """The rules as docs/prices.md words them, one price or one pair at a time."""

    def __init__(self, shop, facts=None, **settings):
        self.shop, self.settings = shop, {"max_change": 0.1, "beyond_seen": 0.1} | settings
        rows = shop.shelf.assign(**facts or {}).to_dict("records")
        self.cells = [{name: value for name, value in row.items() if not pd.isna(value)} for row in rows]

    def broken_alone(self, cell, price):
        rule, today, cents = (self.settings | cell).get, cell["price"], round(100 * price)
        band, rival = rule("competitor_band") or {}, cell.get("competitor_price", np.nan)
        margin = 1 - cell.get("cost", np.nan) / price
        broken = {
            "locked": rule("locked") and price != today,
            "max_change": abs(price / today - 1) > rule("max_change") + SLACK,
            "min_price": price < rule("min_price", 0) - SLACK,
            "max_price": price > rule("max_price", np.inf) + SLACK,
            "min_margin": margin < rule("min_margin", -np.inf) - SLACK,
            "competitor_band": price / rival - 1 > band.get("above", np.inf) + SLACK
            or 1 - price / rival > band.get("below", np.inf) + SLACK,
            "beyond_seen": price / max(cell["highest_seen"], today) - 1 > rule("beyond_seen") + SLACK
            or 1 - price / min(cell["lowest_seen"], today) > rule("beyond_seen") + SLACK,
        }
        if price != today:
            broken["price_step"] = abs(100 * price - cents) > SLACK or cents % round(100 * rule("price_step", 0.01))
            broken["endings"] = not f"{cents:04}".endswith(tuple(map(str, rule("endings") or [""])))
            broken["min_change"] = abs(price / today - 1) < rule("min_change", 0) - SLACK
        return {name for name, is_broken in broken.items() if is_broken}

    def _broken_together(self, a, b, price_a, price_b):
        def share(name):
            return name in a and a[name] == b.get(name)

        discount = 1 - price_a / a.get("size", 1) / (price_b / b.get("size", 1))
        if share("family") and price_a != price_b:
            yield "family"
        packs = self.settings.get("pack_discount")
        if packs is not None and share("line") and a["size"] > b["size"] and discount < packs - SLACK:
            yield "pack_discount"
        for gap in self.settings.get("brand_gaps", []):
            peers = share("peers" if any("peers" in cell for cell in self.cells) else "category")
            within = gap.get("at_least", 0) - SLACK <= discount <= gap.get("at_most", 1) + SLACK
            if peers and (a.get("brand"), b.get("brand")) == (gap["brand"], gap["below"]) and not within:
                yield "brand_gaps"

    def broken(self, price):
        price, rule, shop = np.asarray(price), self.settings.get, self.shop
        broken = set().union(*map(self.broken_alone, self.cells, price))
        for (a, price_a), (b, price_b) in itertools.permutations(zip(self.cells, price, strict=True), 2):
            if a.get("zone") == b.get("zone"):
                broken.update(self._broken_together(a, b, price_a, price_b))
        units = shop.totals(shop.today)[0]
        limits = {
            "max_changed_prices": (price != shop.today).sum() > rule("max_changed_prices", np.inf),
            "max_average_change": units @ price / (units @ shop.today) - 1 > rule("max_average_change", 9) + 1e-9,
            "min_volume": shop.totals(price)[0].sum() / units.sum() < rule("min_volume", 0) - 1e-9,
        }
        return broken | {name for name, is_broken in limits.items() if is_broken}

    def plans(self):
        """Every plan that obeys the rules, by brute force."""
        options = []
        for cell in self.cells:
            cents = np.arange(int(70 * cell["price"]), int(130 * cell["price"]) + 2)
            prices = sorted({cell["price"], *(cents / 100).tolist()})
            options.append([price for price in prices if not self.broken_alone(cell, price)])
        return (plan for plan in itertools.product(*options) if not self.broken(plan))
