"""Two Horovod workers against one, at one thread each, over the same passes; and the bytes that a step sends."""

import argparse
import json
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd
import torch

import nf_spark
from benchmarks.passes import command
from benchmarks.turns import Runner, run_in_turns
from nf_spark.distributed.group import Group, Pending
from nf_spark.distributed.launch import launch
from nf_spark.estimators.design import design_for
from nf_spark.training.curves import read_records
from nf_spark.training.plan import plan_for
from nf_spark.training.ram import ram_for
from nf_spark.training.worker import Job

# Seconds, by the number of workers. At the target ratio both fits end together.
TURNS = {1: 3.2, 2: 2.0}


@dataclass(frozen=True)
class Measured:
    """Runs a job, and writes down when, and the bytes that the worker put into collectives for each step."""

    job: Job

    def __call__(self, group: Group) -> None:
        sent = []

        def counted(tensor: torch.Tensor) -> Pending:
            sent.append(tensor.nbytes)
            assert group.start_sum
            return group.start_sum(tensor)

        torch.set_num_threads(1)
        start, steps = time.monotonic(), self.job.plan.steps * self.job.settings.max_passes
        self.job(replace(group, start_sum=counted) if group.start_sum else group)
        facts = {"start": start, "end": time.monotonic(), "bytes": sum(sent) / steps}
        (self.job.folder / f"{group.rank}.json").write_bytes(json.dumps(facts).encode())


def fit(panel: nf_spark.Panel, folder: Path, workers: int, passes: int, trips: int, one_in: int = 1) -> None:
    """A step has so many `trips`. It uses `one_in` so many shards and steps."""
    train = {"workers": workers, "backend": "horovod", "max_passes": passes, "patience": passes}
    settings = nf_spark.load_settings({"train": train, "model": {"batch_trips": trips}})
    design, plan = design_for(panel, settings.model), plan_for(panel, settings.model, settings.train)
    plan = replace(plan, shards=[own[::one_in] for own in plan.shards], steps=plan.steps // one_in)
    folder.mkdir()
    job = Job(panel, design, plan, ram_for(panel, design, plan, settings), settings.train, folder)
    launch(Measured(job), settings.train, settings.spark, folder, step_purchases=job.step_purchases)


def facts_in(folder: Path, name: str) -> list[float]:
    """One for each worker."""
    return [json.loads(path.read_bytes())[name] for path in folder.glob("[0-9].json")]


def score_in(folder: Path) -> float:
    """The sum of the stages' best."""
    return float(pd.DataFrame(read_records(folder)).groupby("stage").validation.max().sum())


def compare(panel: str, scratch: Path, passes: int, trips: int) -> None:
    # The short fits come first, so that the kernels are compiled before the clock starts.
    for name, one_in in (("half", 2), ("whole", 1)):
        fit(nf_spark.Panel(panel), scratch / name, 2, 1, trips, one_in)
    half, whole = (max(facts_in(scratch / name, "bytes")) / 2**20 for name in ("half", "whole"))
    options = f"--panel={panel}", f"--passes={passes}", f"--batch-trips={trips}"
    child = [sys.executable, "-m", "benchmarks.workers", *options, "--fit"]
    runners = {scratch / str(n): Runner([*child, str(n), str(scratch / str(n))], turn) for n, turn in TURNS.items()}
    run_in_turns(list(runners.values()))
    training = [one.seconds(min(facts_in(at, "start")), max(facts_in(at, "end"))) for at, one in runners.items()]
    process = [one.seconds() for one in runners.values()]
    for label, (one, two) in ((f"{passes} passes a stage", training), ("The whole process", process)):
        print(f"{label}: {one:.0f} s with one worker, {two:.0f} s with two. Ratio: {one / two:.2f}")
    print("Validation log-likelihood: {:.4f} with one worker, {:.4f} with two".format(*map(score_in, runners)))
    print(f"MB per step of both stages: {whole:.2f}, and {half:.2f} with half the households")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", help="a prepared panel; by default a shop of eight million lines is simulated")
    parser.add_argument("--passes", type=int, default=20)
    parser.add_argument("--batch-trips", type=int, default=20_000, help="for both fits; the preset has 10,000")
    parser.add_argument("--fit", nargs=2, metavar=("WORKERS", "FOLDER"), help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    lengths = arguments.passes, arguments.batch_trips
    if arguments.fit:
        fit(nf_spark.Panel(arguments.panel), Path(arguments.fit[1]), int(arguments.fit[0]), *lengths)
        return
    with tempfile.TemporaryDirectory() as scratch:
        if not arguments.panel:
            sizes = "--households=80000", "--items=8000", "--categories=300", "--lines=8000000"
            command("simulate", *sizes, "--out", f"{scratch}/shop")
            command("prepare", "--conf", f"{scratch}/shop/conf.yaml", "--out", f"{scratch}/panel")
        compare(arguments.panel or f"{scratch}/panel", Path(scratch), *lengths)


if __name__ == "__main__":
    main()
