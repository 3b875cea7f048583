"""Run as a program, since it forks: fits that are killed at random moments and resumed. It prints what each found."""

import json
import os
import random
import signal
import sys
import time
from pathlib import Path

import torch

import nf_spark as nf
from nf_spark.storage.manifests import any_manifest

KILLS = 20
SETTINGS = {"tracking": {"enabled": False}, "train": {"max_passes": 15, "checkpoint_seconds": 0}}


def killed_after(seconds, panel, out):
    if (child := os.fork()) == 0:
        nf.train(panel, out, SETTINGS, resume=True)
        os._exit(0)
    time.sleep(seconds)
    os.kill(child, signal.SIGKILL)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])


def main(panel, folder):
    torch.set_num_threads(1)
    for _ in ("to load the kernels", "to time the fit"):
        start = time.monotonic()
        nf.train(panel, folder / "whole", SETTINGS)
    seconds, moments, found = time.monotonic() - start, random.Random(0), []
    while len(found) < KILLS:
        out = folder / str(len(found))
        if killed_after(moments.uniform(0, seconds), panel, out):
            stages = any_manifest(out.with_suffix(".checkpoint")).get("stages", {})
            found.append([[stage, notes["progress"]["passes"]] for stage, notes in stages.items()])
            nf.train(panel, out, SETTINGS, resume=True)
    print(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
