"""Elasticities, what-ifs and coupons on simulated shops, against the truth: their errors and coverage."""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import nf_spark as nf
from nf_spark.distributed.sessions import spark_session
from nf_spark.settings.schema import SparkSettings
from nf_spark.simulation.truth import TrueDemand

UNTRACKED = {"tracking": {"enabled": False}}
# The truth has no uncertainty to draw from.
NO_DRAWS = {**UNTRACKED, "intervals": {"draws": 2}}


def measure(folder: Path, panel: nf.Panel) -> dict[str, pd.Series]:
    """Each measure, for every item or category of one shop."""
    model, truth = nf.train(panel, folder / "model", UNTRACKED), TrueDemand(folder / "shop" / "truth")
    both = (model, UNTRACKED), (truth, NO_DRAWS)
    own, true = (nf.elasticities(one, panel, folder / "out", settings)["own"] for one, settings in both)
    found = {
        "own-price elasticity: relative error": (own.elasticity / true.elasticity - 1).abs(),
        "own-price elasticity: interval covers": true.elasticity.between(own.lower, own.upper),
    }
    first = model.items.groupby("category").head(1)[["item_id"]]
    for name, changes in {
        "20% off": first.assign(price_factor=0.8),
        "stock-out": first.assign(available=False),
    }.items():
        fitted, true = (nf.whatif(one, panel, changes, settings=settings) for one, settings in both)
        for table, change in (("items", "units"), ("categories", "profit"), ("categories", "surplus")):
            ends = (fitted[table][f"{change}_change_{end}"] for end in ("lower", "upper"))
            found[f"{name}: interval of {table}' {change} covers"] = true[table][f"{change}_change"].between(*ends)
    for table, column in (("items", "diversion"), ("categories", "diversion_outside")):
        found[f"stock-out: absolute error of {column}"] = (fitted[table][column] - true[table][column]).abs()[
            true[table][column] != 0
        ]
    gains = nf.target([model, truth], panel, folder / "target", UNTRACKED, truth=truth)["predicted_gains"]
    return found | {f"coupons by {row.model}: {row.strategy} gain": pd.Series([row.gain]) for row in gains.itertuples()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shops", type=int, default=3)
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, str(seed)) for seed in range(parser.parse_args().shops)]
        with spark_session(SparkSettings()):
            confs = (
                nf.simulate(folder / "shop", households=600, items=60, categories=10, lines=150_000, seed=seed)
                for seed, folder in enumerate(folders, 1)
            )
            panels = [nf.prepare(conf, folder / "panel") for conf, folder in zip(confs, folders, strict=True)]
        shops = list(map(measure, folders, panels))
    print(f"{'':56}{'mean':>8}{'median':>8}{'count':>8}")
    for name in shops[0]:
        values = pd.concat([shop[name] for shop in shops]).astype(float)
        print(f"{name:56}{values.mean():8.3f}{values.median():8.3f}{len(values):8}")


if __name__ == "__main__":
    main()
