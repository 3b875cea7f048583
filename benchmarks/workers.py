"""Two Horovod workers against one, at one thread each, over the same passes; and the bytes that a step sends."""

import argparse
import json
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median

import torch

import nf_spark
from benchmarks.passes import command
from nf_spark.distributed.group import Group, Pending
from nf_spark.distributed.launch import launch
from nf_spark.model.design import design_for
from nf_spark.training.memory import memory_for
from nf_spark.training.plan import plan_for
from nf_spark.training.worker import Job


@dataclass(frozen=True)
class Measured:
    """Runs a job, and writes down its seconds and all bytes that the worker put into collectives."""

    job: Job

    def __call__(self, group: Group) -> None:
        sent = []

        def counted(tensor: torch.Tensor) -> Pending:
            sent.append(tensor.nbytes)
            assert group.start_sum
            return group.start_sum(tensor)

        torch.set_num_threads(1)
        start = time.perf_counter()
        self.job(replace(group, start_sum=counted) if group.start_sum else group)
        facts = {"seconds": time.perf_counter() - start, "bytes": sum(sent)}
        (self.job.folder / f"{group.rank}.json").write_bytes(json.dumps(facts).encode())


def measure(panel: nf_spark.Panel, workers: int, passes: int, one_in: int = 1) -> tuple[float, float, float]:
    """Seconds on the worker and with its launch, and bytes per step. It uses `one_in` so many shards and steps."""
    train = {"workers": workers, "backend": "horovod", "max_passes": passes, "patience": passes}
    settings = nf_spark.load_settings({"train": train})
    design, plan = design_for(panel, settings.model), plan_for(panel, settings.model, settings.train)
    plan = replace(plan, shards=[own[::one_in] for own in plan.shards], steps=plan.steps // one_in)
    with tempfile.TemporaryDirectory() as scratch:
        job = Job(panel, design, plan, memory_for(panel, design, plan, settings), settings.train, Path(scratch))
        start = time.perf_counter()
        launch(Measured(job), settings.train, settings.spark, job.folder)
        seconds, facts = time.perf_counter() - start, json.loads((job.folder / "0.json").read_bytes())
    return facts["seconds"], seconds, facts["bytes"] / (passes * plan.steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panel", help="a prepared panel; by default a shop of eight million lines is simulated")
    parser.add_argument("--passes", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3, help="how often one worker and two take turns")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if not arguments.panel:
            sizes = "--households=80000", "--items=8000", "--categories=300", "--lines=8000000"
            command("simulate", *sizes, "--out", f"{scratch}/shop")
            command("prepare", "--conf", f"{scratch}/shop/conf.yaml", "--out", f"{scratch}/panel")
        panel = nf_spark.Panel(arguments.panel or f"{scratch}/panel")
        # The short runs come first, so that the kernels are compiled before the clock starts.
        half, whole = (measure(panel, 2, 1, one_in)[2] for one_in in (2, 1))
        rounds = [[measure(panel, workers, arguments.passes) for workers in (1, 2)] for _ in range(arguments.rounds)]
    for n, label in enumerate((f"{arguments.passes} passes a stage", "With the start of Spark and Horovod")):
        seconds = ", ".join(f"{one[n]:.0f} s against {two[n]:.0f} s" for one, two in rounds)
        print(f"{label}: {seconds}. Median ratio: {median(one[n] / two[n] for one, two in rounds):.2f}")
    print(f"MB per step of both stages: {whole / 2**20:.2f}, and {half / 2**20:.2f} with half the households")


if __name__ == "__main__":
    main()
