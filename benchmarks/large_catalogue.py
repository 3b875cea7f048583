"""Further passes on a catalogue that is large for its purchases: two workers against one, at one core each.

The shop has 20,000 households, 100,000 items and 2 million lines, and the settings are those that `simulate` writes.
The fits take turns, and both stages' passes after the first few are timed, with their checks. For any number of workers
it also gives a worker's processor time in an item pass, and what it sends. That needs no core for each of them.
"""

import argparse
import json
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

import nf_spark
from benchmarks.ecommerce import simulated
from benchmarks.passes import command
from benchmarks.turns import Runner, run_in_turns
from benchmarks.workers import TURNS, score_in
from nf_spark.distributed.group import Group, Pending
from nf_spark.distributed.launch import launch
from nf_spark.estimators.design import design_for
from nf_spark.training.trainer import Trainer
from nf_spark.training.worker import Job

# The passes before and after which the clock is read. The last check's Newton steps are no further passes.
FIRST, LAST = 4, 24
FEW_PASSES = 3


@dataclass(frozen=True)
class Measured:
    """Runs a job, and writes down for each pass when it began, and its processor time and bytes."""

    job: Job

    def __call__(self, group: Group) -> None:
        passes, sent, run_pass = [], [0.0], Trainer.run_pass

        def timed(trainer: Trainer, *arguments: Any) -> float:
            start, processor, before, steps = time.monotonic(), time.process_time(), sent[0], len(trainer.blocks)
            elbo = run_pass(trainer, *arguments)
            facts = {"processor": time.process_time() - processor, "steps": steps, "bytes": (sent[0] - before) / steps}
            passes.append({"stage": trainer.stage.name, "pass": trainer.steps_taken // steps, "start": start, **facts})
            return elbo

        def counted(start: Callable[..., Pending], share: float) -> Callable[..., Pending]:
            def count(tensor: torch.Tensor, *counts: list[int]) -> Pending:
                sent[0] += share * tensor.nbytes
                return start(tensor, *counts)

            return count

        if group.start_sum:
            # A ring allreduce sends its tensor nearly twice.
            summed = counted(group.start_sum, 2 - 2 / group.size)
            group = replace(group, start_sum=summed, start_exchange=counted(group.start_exchange, 1))
        torch.set_num_threads(1)
        with patch.object(Trainer, "run_pass", timed):
            self.job(group)
        (self.job.folder / f"{group.rank}.json").write_bytes(json.dumps(passes).encode())


def fit(shop: Path, folder: Path, workers: int, passes: int, backend: str) -> None:
    train = {"workers": workers, "backend": backend, "max_passes": passes, "patience": passes}
    settings = nf_spark.load_settings(shop / "shop/conf.yaml", [f"train.{key}={value}" for key, value in train.items()])
    panel = nf_spark.Panel(shop / "panel")
    folder.mkdir()
    job = Job.of(panel, design_for(panel, settings.model), settings, folder)
    launch(Measured(job), settings.train, settings.spark, folder, step_purchases=job.step_purchases)


def passes_in(folder: Path) -> pd.DataFrame:
    return pd.concat(pd.read_json(path) for path in sorted(folder.glob("[0-9]*.json")))


def compare(shop: Path, scratch: Path, backend: str) -> None:
    child = [
        sys.executable,
        "-m",
        "benchmarks.large_catalogue",
        f"--out={shop.parent}",
        f"--backend={backend}",
        "--fit",
    ]
    runners = {scratch / str(n): Runner([*child, str(n), str(scratch / str(n))], turn) for n, turn in TURNS.items()}
    run_in_turns(list(runners.values()))
    seconds = {}
    for folder, runner in runners.items():
        starts = passes_in(folder).groupby(["pass", "stage"]).start.max()
        seconds[folder.name] = starts[FIRST + 1].combine(starts[LAST + 1], runner.seconds) / (LAST - FIRST)
    table = pd.DataFrame(seconds)
    table.loc["both"] = table.sum()
    print("Seconds a pass, by workers", table.assign(ratio=table["1"] / table["2"]).round(2), sep="\n")
    print("Validation log-likelihood: {:.4f} with one worker, {:.4f} with two".format(*map(score_in, runners)))


def shares(shop: Path, scratch: Path, backend: str, counts: list[int]) -> None:
    """A worker's pass takes serial + (1 - serial) / workers of the time of one alone. Messages count as serial."""
    rows = {}
    for workers in (1, *counts):
        fit(shop, folder := scratch / f"few-{workers}", workers, FEW_PASSES, backend)
        found = passes_in(folder).query("stage == 'item' and `pass` > 1")
        rows[workers] = {
            "ms": 1000 * found.processor.mean(),
            "steps": found.steps.max(),
            "MB a step": found.bytes.mean() / 2**20,
        }
    table = pd.DataFrame(rows).T
    even = 1 / table.index.to_numpy()
    table["serial"] = (table.ms / table.ms[1] - even) / np.where(even < 1, 1 - even, np.nan)
    print("An item pass on one worker, by workers", table.round(2), sep="\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="a folder in which to keep the shop and its panel, or to find them")
    parser.add_argument("--backend", default="horovod")
    parser.add_argument("--workers", type=int, nargs="*", default=[2, 4, 8], help="for the processor time and bytes")
    parser.add_argument("--fit", nargs=2, metavar=("WORKERS", "FOLDER"), help=argparse.SUPPRESS)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        shop = Path(given.out or scratch, "0.1")
        if given.fit:
            fit(shop, Path(given.fit[1]), int(given.fit[0]), LAST + 1, given.backend)
            return
        if not (shop / "panel").exists():
            command("prepare", "--conf", simulated(shop, 0.1), "--set=panel.shards=16", "--out", shop / "panel")
        shares(shop, Path(scratch), given.backend, given.workers)
        compare(shop, Path(scratch), given.backend)


if __name__ == "__main__":
    main()
