"""The small tables as a store's: split by time, with several items of a category on a trip, and with receipts."""

from dataclasses import replace

import numpy as np
import pandas as pd

import nf_spark as nf
from nf_spark.baselines.counting import Counting
from nf_spark.storage import write_manifest
from nf_spark.storage.manifests import details_of
from tests.helpers import ROOT, TRIP, day, shelves, small_tables
from tests.panels import plain_panel

COUNTING = ROOT / "tests/formats/v1/counting"
FIRST_TEST_DAY = 23
# Shoppers pay this share of the shelf price.
PAID = 0.9
PACK = 2.5


class InPacks(Counting):
    """Counting, with `PACK` units for each purchase."""

    has_quantities = True

    def predictor(self, categories):
        plain = super().predictor(categories)
        return lambda situation: replace(found := plain(situation), size=np.full_like(found.item, PACK))


def store_tables():
    tables, random = small_tables(), np.random.default_rng(1)
    trips = tables["trips"]
    late = np.where(trips.household_id.str[1:].astype(int) % 3, "test", "unscored")
    early = np.where(trips.date < day(16), "train", "validation")
    tables["trips"] = trips.assign(split=np.where(trips.date < day(FIRST_TEST_DAY), early, late))
    lines = shelves(tables).query("available").sample(frac=0.15, random_state=0)
    tables["choices"] = lines[[*TRIP, "item_id"]].assign(quantity=random.choice([0.5, 1, 2, 6], len(lines)))
    shown = [("001", day(24), 1), ("001", day(31), 0), ("005", day(3), 1), ("005", day(24), 0), ("008", day(10), 1)]
    return tables | {"promotions": pd.DataFrame(shown, columns=["item_id", "date", "display"])}


def store_panel(tables, out):
    """Each day the shop also sold 10 units of other dairy for 30, and 1,000 units of fuel for 50."""
    manifest = plain_panel(tables, out).manifest
    sales = pd.read_parquet(out / "sales.parquet").eval(f"revenue = revenue * {PAID}")
    sales.to_parquet(out / "sales.parquet")
    others = pd.DataFrame({"category": ["dairy", "fuel"], "units": [10.0, 1000], "revenue": [30.0, 50]})
    others = others.merge(pd.DataFrame({"date": map(day, range(1, 43))}), how="cross")
    receipts = pd.concat([sales.merge(tables["items"]), others]).groupby(["category", "date"])[["units", "revenue"]]
    receipts.sum().reset_index().to_parquet(out / "receipts.parquet")
    steps = {"rule": ["input", "rare_item"], "meaning": ["all lines read", "rare"], "lines_removed": [0, 84]}
    left = {"lines": [len(sales) + 84, len(sales)], "households": 24, "items": 15, "categories": 4, "note": ""}
    sold = {name: [receipts.sum()[name].sum(), sales[name].sum()] for name in ("units", "revenue")}
    pd.DataFrame(steps | left | sold).to_csv(out / "funnel.csv", index=False)
    write_manifest(out, "panel", **details_of(manifest))
    return nf.Panel(out)
