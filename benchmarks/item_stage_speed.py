"""Purchases a second through the item stage, ours against BEMB's, on one core.

`make benchmark` builds BEMB's environment and runs this on Complete Journey. Both sides fit the same model
(item intercepts, K=80, M=20, log price, N(0, 1) priors) to the same purchases, in the same number of steps.
A pass is forward, backward and update. The two take turns, so that a noisy machine slows both.
"""

import argparse
import json
import math
import os
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import torch

import nf_spark
from nf_spark.distributed.group import Group
from nf_spark.model.design import design_for
from nf_spark.model.item_stage import ItemStage
from nf_spark.panel.calendar import TRAIN
from nf_spark.training.plan import deal_blocks
from nf_spark.training.worker import item_trainer

HERE = Path(__file__).parent
FACTORS, PRICE_FACTORS, BATCH_PURCHASES = 80, 20, 20_000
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
    settings, group = nf_spark.load_settings(None, [*overrides, *sizes]), Group()
    stage = ItemStage(design_for(panel, settings.model), group.device)
    trainer = item_trainer(
        stage, panel, deal_blocks(panel.read_shards(list(panel.shards)), steps), group, settings.train
    )
    seconds = []
    for _ in range(passes):
        start = time.perf_counter()
        trainer.run_pass(learn_priors=True)
        seconds.append(time.perf_counter() - start)
    return seconds


def bemb_passes(python: str, purchases: Path, steps: int, passes: int) -> list[float]:
    command = [python, HERE / "bemb_pass.py", purchases, FACTORS, PRICE_FACTORS, steps, passes]
    # BEMB frees large tensors at every step. This spares it the page faults of getting them back from the system.
    environment = os.environ | {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**34)}
    done = subprocess.run(list(map(str, command)), env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return list(json.loads(done.stdout.splitlines()[-1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bemb-python", required=True, help="the Python of an environment that has BEMB")
    parser.add_argument("--panel", help="a prepared panel; by default the demo's is made")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        demo = HERE.parent / "conf" / "demo.yaml"
        panel = nf_spark.Panel(arguments.panel or nf_spark.prepare(demo, scratch / "panel"))
        write_purchases(panel, scratch / "purchases.npz")
        purchases = panel.total("train_purchases")
        steps = math.ceil(purchases / BATCH_PURCHASES)
        torch.set_num_threads(1)
        if hasattr(os, "sched_setaffinity"):
            os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        # The first pass of each round warms caches, and is not counted.
        seconds: dict[str, list[float]] = {name: [] for name in ("BEMB", *MODELS)}
        for _ in range(arguments.rounds):
            seconds["BEMB"] += bemb_passes(arguments.bemb_python, scratch / "purchases.npz", steps, 3)[1:]
            for name, overrides in MODELS.items():
                seconds[name] += our_passes(panel, overrides, steps, 11)[1:]
    print(f"{purchases:,} purchases of {len(panel.items):,} items, in {steps} steps per pass; medians:")
    for name, times in seconds.items():
        print(
            f"{name:28}{purchases / median(times):12,.0f} purchases/s{median(seconds['BEMB']) / median(times):8.1f} x"
        )


if __name__ == "__main__":
    main()
