"""Timing passes of training, and whole commands."""

import math
import os
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import torch

import nf_spark
from nf_spark.distributed.group import Group
from nf_spark.settings.schema import Settings
from nf_spark.training.arrays import ArrayStore
from nf_spark.training.plan import Plan, read_blocks
from nf_spark.training.resources import Resources
from nf_spark.training.setup import Setup
from nf_spark.training.threads import Threads
from nf_spark.training.trainer import Trainer


def use_one_core() -> None:
    """For this process, and those that it starts."""
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def one_worker(panel: nf_spark.Panel, settings: Settings, plan: Plan) -> Setup:
    blocks = [block for _, dealt in read_blocks(panel, list(panel.shards), plan.steps) for block in dealt]
    return Setup(panel, blocks, plan, Resources(Group(), settings.train, ArrayStore(math.inf), Threads(1)))


def pass_seconds(trainer: Trainer, passes: int) -> list[float]:
    """After one more that warms the caches."""
    seconds = []
    for _ in range(passes + 1):
        start = time.perf_counter()
        trainer.run_pass(learn_priors=True)
        seconds.append(time.perf_counter() - start)
    return seconds[1:]


def command(*arguments: object) -> tuple[float, float]:
    """Run nf-spark. Returns the seconds, and the most GB that were resident at once in all of its processes."""
    start, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "nf_spark", *map(str, arguments)], stdout=sys.stderr)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(peak, sum(one.memory_info().rss for one in (process, *process.children(recursive=True))))
            process.wait(0.5)
    if process.wait():
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return time.perf_counter() - start, peak / 2**30
