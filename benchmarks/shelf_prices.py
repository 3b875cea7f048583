"""Elasticities on simulated shops without their price list, against those with it."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
import yaml

import nf_spark as nf
from nf_spark.distributed.sessions import spark_session
from nf_spark.settings.schema import SparkSettings

UNTRACKED = {"tracking": {"enabled": False}}
# Chosen before any fit was seen. A shop with one zone has its households spread over `STORES` stores.
SIZES = {"households": 600, "items": 24, "categories": 4}
STORES = 40
SHOPS = {
    "stores": {"lines": 60_000, "zones": 1, "seed": 201},
    "zones": {"lines": 90_000, "zones": 20, "seed": 202},
    "thin-zones": {"lines": 30_000, "zones": 20, "seed": 203},
}


def write_shop(folder: Path, lines: int, zones: int, seed: int) -> dict[str, Path]:
    """The settings files that read the shop with its price list, and without."""
    listed = Path(nf.simulate(folder, **SIZES, lines=lines, zones=zones, seed=seed, store=False))
    conf = yaml.safe_load(listed.read_text())
    if zones == 1:
        log = pd.read_csv(folder / "lines.csv", dtype=str)
        log.assign(zone=log.household_id.astype(int) % STORES).to_csv(folder / "lines.csv", index=False)
        for source in ("price_list", "stockouts"):
            del conf[source]["columns"]["zone"]
            pd.read_csv(folder / conf[source]["path"], dtype=str).drop(columns="zone").to_csv(
                folder / conf[source]["path"], index=False
            )
        listed.write_text(yaml.safe_dump(conf))
    del conf["price_list"]
    (folder / "receipts.yaml").write_text(yaml.safe_dump(conf))
    return {"listed": listed, "inferred": folder / "receipts.yaml"}


def own_elasticities(panel: nf.Panel, folder: Path) -> pd.DataFrame:
    model = nf.train(panel, folder / "model", UNTRACKED)
    return nf.elasticities(model, panel, folder / "elasticities", UNTRACKED)["own"].set_index("item_id")


def measures(listed: pd.DataFrame, inferred: pd.DataFrame) -> dict[str, float]:
    return {
        "median with the list": listed.elasticity.median(),
        "median without": inferred.elasticity.median(),
        "difference": inferred.elasticity.median() / listed.elasticity.median() - 1,
        "items' median error": (inferred.elasticity / listed.elasticity - 1).abs().median(),
        "flagged": inferred.uncertain_prices.mean(),
        "covered": listed.elasticity.reindex(inferred.index).between(inferred.lower, inferred.upper).mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shops", nargs="+", choices=SHOPS, default=list(SHOPS))
    parser.add_argument("--out", type=Path, help="keep the shops, panels and models here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(arguments.out or scratch)
        with spark_session(SparkSettings()):
            panels = {
                (shop, kind): nf.prepare(conf, home / shop / kind / "panel")
                for shop in arguments.shops
                for kind, conf in write_shop(home / shop / "logs", **SHOPS[shop]).items()
            }
        own = {key: own_elasticities(panel, home.joinpath(*key)) for key, panel in panels.items()}
    found = {shop: measures(own[shop, "listed"], own[shop, "inferred"]) for shop in arguments.shops}
    print(pd.DataFrame(found).round(3).to_string())


if __name__ == "__main__":
    main()
