"""Purchases a second through the item stage, ours against BEMB's, on one core.

`make benchmark` builds BEMB's environment and runs this on Complete Journey. Both sides fit the same model
(item intercepts, K=80, M=20, log price, N(0, 1) priors) to the same purchases, in the same number of steps.
A pass is forward, backward and update. The two take turns, so that a noisy machine slows both.
It also times `nf-spark train` with its defaults, as a whole process, in passes of BEMB.
"""

import argparse
import json
import math
import os
import subprocess
import tempfile
from pathlib import Path
from statistics import median

import numpy as np

import nf_spark
from benchmarks.passes import command, one_worker, pass_seconds, use_one_core
from nf_spark.estimators.design import design_for
from nf_spark.model.item_stage import ItemStage
from nf_spark.panel.calendar import TRAIN
from nf_spark.training.plan import Plan

HERE = Path(__file__).parent
FACTORS, PRICE_FACTORS, BATCH_PURCHASES = 80, 20, 20_000
# Our passes are short. This many a turn meet about as much of the machine's noise as BEMB's two.
OUR_PASSES = 200
MODELS = {
    "nf-spark, same model": ["model.preset=paper", "model.item.price=log", "model.item.household_features=[]"],
    "nf-spark, default additions": ["model.item.household_features=[]"],
}


def write_purchases(panel: nf_spark.Panel, path: Path) -> None:
    trips = panel.read_shards(list(panel.shards)).trips.in_split(TRAIN)
    price, available, shelf = panel.market.shelves(trips.zone, trips.day)
    np.savez(
        path,
        item=trips.item,
        household=trips.household[trips.buyer],
        shelf=shelf[trips.buyer],
        log_price=np.log(np.where(available, price, 1)).astype(np.float32),
        available=available,
        category=panel.catalogue.category_of,
    )


def our_passes(panel: nf_spark.Panel, overrides: list[str], steps: int, passes: int) -> list[float]:
    sizes = [f"model.item.factors={FACTORS}", f"model.item.slope_factors={PRICE_FACTORS}"]
    settings = nf_spark.load_settings(None, [*overrides, *sizes])
    stage = ItemStage(design_for(panel, settings.model))
    return pass_seconds(one_worker(panel, settings, Plan([], steps)).item_trainer(stage), passes)


def bemb_passes(python: str, purchases: Path, steps: int, passes: int) -> list[float]:
    call = [python, HERE / "bemb_pass.py", purchases, FACTORS, PRICE_FACTORS, steps, passes]
    # BEMB frees large tensors at every step. This spares it the page faults of getting them back from the system.
    environment = os.environ | {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**34)}
    done = subprocess.run(list(map(str, call)), env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return list(json.loads(done.stdout.splitlines()[-1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bemb-python", required=True, help="the Python of an environment that has BEMB")
    parser.add_argument("--panel", help="a prepared panel; by default that of conf/study.yaml is made")
    parser.add_argument("--tables", help="ready-made tables, in place of a panel")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch, path = Path(folder), arguments.panel or Path(folder, "panel")
        if not arguments.panel:
            source = ("--tables", arguments.tables) if arguments.tables else ("--conf", HERE.parent / "conf/study.yaml")
            command("prepare", *source, "--out", path)
        panel, os.environ["MLFLOW_TRACKING_URI"] = nf_spark.Panel(path), f"sqlite:///{scratch}/mlflow.db"
        write_purchases(panel, scratch / "purchases.npz")
        purchases = panel.total("train_purchases")
        steps, train = (
            math.ceil(purchases / BATCH_PURCHASES),
            ("train", "--panel", path, "--out", scratch / "model", "--force"),
        )
        use_one_core()
        # This compiles the kernels, and makes MLflow's database.
        command(*train, "--set", "train.max_passes=1")
        seconds: dict[str, list[float]] = {name: [] for name in ("BEMB", *MODELS)}
        whole = []
        for _ in range(arguments.rounds):
            # BEMB's first pass warms its caches, and is not counted.
            seconds["BEMB"] += bemb_passes(arguments.bemb_python, scratch / "purchases.npz", steps, 3)[1:]
            for name, overrides in MODELS.items():
                seconds[name] += our_passes(panel, overrides, steps, OUR_PASSES)
            whole.append(command(*train)[0])
        fit = nf_spark.evaluate(scratch / "model", panel, scratch / "scores")["fit"].iloc[-1]
    bemb = median(seconds["BEMB"])
    print(f"{purchases:,} purchases of {len(panel.items):,} items, in {steps} steps per pass; medians:")
    for name, times in seconds.items():
        print(f"{name:28}{purchases / median(times):12,.0f} purchases/s{bemb / median(times):8.1f} x")
    print(f"The whole default fit takes {median(whole):.1f} s, or {median(whole) / bemb:.1f} passes of BEMB.")
    print(f"Its test log-likelihood: item {fit.item_ll:.4f}, category {fit.category_ll:.4f}, total {fit.total_ll:.4f}")


if __name__ == "__main__":
    main()
