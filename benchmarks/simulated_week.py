"""A forecast of promotions, a price plan, coupons and a delisting on simulated stores, scored by their true demand.

The truth rolls each household's inventory and loyalty forward. Prices and the range are scored on weeks 5 to 8, once
stocks have adjusted, and coupons over their validity and the six weeks after it.
"""

import argparse
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import nf_spark as nf
from nf_spark.distributed.sessions import spark_session
from nf_spark.settings.schema import SparkSettings
from nf_spark.simulation.shop import FIRST_DAY
from nf_spark.simulation.store import SimulatedStore, simulate_store

UNTRACKED = {"tracking": {"enabled": False}}
# Chosen before any result was seen.
SHOPS = [
    {"households": 1000, "items": 36, "categories": 6, "zones": 1, "seed": 201},
    {"households": 1500, "items": 40, "categories": 8, "zones": 2, "seed": 202},
    {"households": 2000, "items": 60, "categories": 10, "zones": 1, "seed": 203},
]
PROMOTED_WEEK, WEEKS, SETTLING, DEPTH, MAX_CHANGE = 1, 8, 4, 0.3, 0.1


@dataclass(frozen=True)
class Trial:
    """`runs` is the number of simulations behind each true figure."""

    store: SimulatedStore
    model: Path
    panel: Path
    runs: int

    def _columns(self, ids: pd.Series) -> np.ndarray:
        return pd.Index(self.store.items.item_id).get_indexer(ids)

    def promotion(self) -> pd.DataFrame:
        """By category, its best seller's week with a cut, a display and a mailer: the lift, what its rivals lose in
        that week, and what the category loses afterwards.
        """
        items, future = self.store.items, self.store.future
        promoted = items.index.isin(items.groupby("category").units.idxmax())
        start, regular = FIRST_DAY + future.origin + 7 * PROMOTED_WEEK, future.regular()
        plan = items[promoted][["item_id"]].assign(
            price_factor=1 - DEPTH, display=1, mailer=1, start=str(start), end=str(start + 6)
        )
        rows = nf.forecast(self.model, self.panel, None, UNTRACKED, weeks=WEEKS, plan=plan)["items"]
        ours = rows.pivot(index="week", columns="item_id", values="units_lift")[items.item_id].to_numpy()
        shown = regular.display | promoted
        offer = replace(regular, price=regular.price * (1 - DEPTH * promoted), display=shown, mailer=shown)
        true = future.sales(lambda week: offer if week == PROMOTED_WEEK else regular, WEEKS, 4 * self.runs)[0]
        true -= future.sales(lambda _: regular, WEEKS, 4 * self.runs)[0]

        def effects(lift: np.ndarray) -> pd.DataFrame:
            own, later = lift[PROMOTED_WEEK], lift[PROMOTED_WEEK + 1 :].sum(0)
            return (
                pd.DataFrame({"lift": own * promoted, "rivals": -own * ~promoted, "dip": -later})
                .groupby(items.category)
                .sum()
            )

        return effects(ours).join(effects(true).add_prefix("true_"))

    def _lasting_profit(self, price: np.ndarray, runs: int, gone: np.ndarray | None = None) -> np.ndarray:
        """[categories] At these regular prices [zones, items]."""
        future = self.store.future
        offers = replace(future, regular_price=price).regular()
        return future.shoppers.shop.by_category(future.sales(lambda _: offers, WEEKS, runs, gone)[2, SETTLING:].sum(0))

    def _best_prices(self, start: np.ndarray) -> np.ndarray:
        """A sweep of coordinate ascent on the true profit, from these prices. Categories are independent."""
        today, shop, price = self.store.future.regular_price, self.store.future.shoppers.shop, start
        place = np.arange(len(shop.cost)) - (shop.widths.cumsum() - shop.widths)[shop.category_of]
        grid = 1 + np.linspace(-MAX_CHANGE, MAX_CHANGE, 21)
        for zone, column in np.ndindex(len(today), shop.widths.max()):
            moved = (np.arange(len(today)) == zone)[:, None] & (place == column)
            profits = [self._lasting_profit(np.where(moved, today * one, price), self.runs) for one in grid[::10]]
            # A parabola through three simulations is smoother than one at every price.
            best = grid[(np.vander(grid, 3) @ np.polyfit(grid[::10], profits, 2)).argmax(0)]
            price = np.where(moved, today * best[shop.category_of], price)
        return price

    def prices(self) -> dict[str, float]:
        today = self.store.future.regular_price
        found = nf.optimise(
            self.model, self.panel, None, UNTRACKED | {"optimise": {"by_zone": True, "max_change": MAX_CHANGE}}
        )
        plan, price = found["plan"], today.copy()
        price[plan.zone.str[1:].astype(int), self._columns(plan.item_id)] = plan.price
        before, ours, best = (
            self._lasting_profit(one, self.runs).sum() for one in (today, price, self._best_prices(price))
        )
        return {"predicted gain": found["total"].profit_change[0], "gain": ours - before, "best gain": best - before}

    def coupons(self, budget: float = 1000) -> dict[str, float]:
        found = nf.coupons(self.model, self.panel, None, UNTRACKED | {"coupons": {"redemption": 1}}, budget=budget)
        send, future = found["send"], self.store.future
        regular, offer = future.regular(), future.regular()
        offer.price[send.household_id.astype(int), self._columns(send.item_id)] *= 1 - send.discount.to_numpy(float)
        gain = future.sales(lambda week: offer if week < 2 else regular, WEEKS, 4 * self.runs)[2].sum()
        gain -= future.sales(lambda _: regular, WEEKS, 4 * self.runs)[2].sum()
        total = found["total"].iloc[0]
        return {"coupons": total.coupons, "spend": total.spend, "predicted gain": total.gain, "gain": gain}

    def delisting(self, share: float = 0.2) -> dict[str, float]:
        found = nf.delist(self.model, self.panel, None, UNTRACKED | {"delist": {"share": share}})
        items, today = found["items"], self.store.future.regular_price
        spare = items[items.groupby("category").units.rank(ascending=False) > 2]
        lists = items.item_id[items.delist], spare.nsmallest(items.delist.sum(), "units").item_id
        ours, lowest = (
            self._lasting_profit(today, self.runs, self.store.items.item_id.isin(one).to_numpy()).sum() for one in lists
        )
        before, predicted = self._lasting_profit(today, self.runs).sum(), found["total"].profit_lost
        return {
            "predicted loss": predicted[0],
            "loss": before - ours,
            "predicted for lowest sellers": predicted[1],
            "lowest sellers' loss": before - lowest,
        }


def promotion_errors(effects: pd.DataFrame) -> dict[str, float]:
    """Of the sums over categories, and the median size of a category's."""
    found = {}
    for name in ("lift", "rivals", "dip"):
        rows = effects[effects[f"true_{name}"] != 0]
        found[name] = rows[name].sum() / rows[f"true_{name}"].sum() - 1
        found[f"{name}, median"] = (rows[name] / rows[f"true_{name}"] - 1).abs().median()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shops", type=int, nargs="+", choices=[1, 2, 3], default=[1, 2, 3])
    parser.add_argument("--out", type=Path, help="keep the panels and models here, and use those that are there")
    arguments, results = parser.parse_args(), {}
    with tempfile.TemporaryDirectory() as scratch:
        stores = {Path(arguments.out or scratch, str(n)): simulate_store(**SHOPS[n - 1]) for n in arguments.shops}
        if new := [folder for folder in stores if not (folder / "panel").exists()]:
            with spark_session(SparkSettings()):
                for folder in new:
                    nf.prepare_tables(stores[folder].tables, folder / "panel")
        for folder, store in stores.items():
            if not (folder / "model").exists():
                nf.train(folder / "panel", folder / "model", UNTRACKED)
            trial = Trial(store, folder / "model", folder / "panel", runs=6)
            found = {"promotion": promotion_errors(trial.promotion()), "prices": trial.prices()}
            found |= {"coupons": trial.coupons(), "delisting": trial.delisting()}
            results[f"shop {folder.name}"] = pd.concat({name: pd.Series(one) for name, one in found.items()})
    print(pd.DataFrame(results).round(3).to_string())


if __name__ == "__main__":
    main()
