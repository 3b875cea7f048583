"""Own-price elasticities of units on three simulated stores with confounded promotions, against the truth."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import nf_spark as nf
from nf_spark.distributed.sessions import spark_session
from nf_spark.settings.schema import SparkSettings

UNTRACKED = {"tracking": {"enabled": False}}
# Chosen before any fit was seen. Each is a year of about 1.7 trips a week for a household.
SHOPS = [
    {"households": 1000, "items": 36, "categories": 6, "lines": 200_000, "zones": 2, "seed": 101},
    {"households": 1500, "items": 56, "categories": 8, "lines": 360_000, "zones": 3, "seed": 102},
    {"households": 2000, "items": 80, "categories": 10, "lines": 550_000, "zones": 4, "seed": 103},
]


def compare(folder: Path, panel: nf.Panel) -> pd.DataFrame:
    """Every item of the shop, with the truth in the columns true_*. An item without an estimate is an error."""
    model = nf.train(panel, folder / "model", UNTRACKED)
    own = nf.elasticities(model, panel, folder / "elasticities", UNTRACKED)["own"].set_index("item_id")
    true = pd.read_parquet(folder / "shop" / "truth" / "items.parquet").set_index("item_id")
    return own.loc[true.index].join(true[["elasticity", "cut_elasticity"]].add_prefix("true_"))


def measures(items: pd.DataFrame) -> dict[str, float]:
    found = {
        "items": len(items),
        "median error": (items.elasticity / items.true_elasticity - 1).abs().median(),
        "coverage": items.true_elasticity.between(items.lower, items.upper).mean(),
        "median ratio": (items.elasticity / items.true_elasticity).median(),
    }
    if "cut_elasticity" in items:
        found["median error of cuts"] = (items.cut_elasticity / items.true_cut_elasticity - 1).abs().median()
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shops", type=int, nargs="+", choices=[1, 2, 3], default=[1, 2, 3])
    parser.add_argument("--tables", action="store_true", help="prepare the ready-made tables instead of the raw logs")
    parser.add_argument("--out", type=Path, help="keep the shops, panels and models here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folders, panels = {n: Path(arguments.out or scratch, str(n)) for n in arguments.shops}, {}
        with spark_session(SparkSettings()):
            for n, folder in folders.items():
                conf = nf.simulate(folder / "shop", **SHOPS[n - 1], store=True)
                if arguments.tables:
                    panels[n] = nf.prepare_tables(folder / "shop" / "tables", folder / "panel")
                else:
                    panels[n] = nf.prepare(conf, folder / "panel")
        shops = {f"shop {n}": compare(folder, panels[n]) for n, folder in folders.items()}
    shops["all"] = pd.concat(shops)
    print(pd.DataFrame.from_dict({name: measures(items) for name, items in shops.items()}, "index").round(3))


if __name__ == "__main__":
    main()
