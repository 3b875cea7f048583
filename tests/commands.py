"""Calling the installed command, as from a shell."""

import os
import subprocess
import sys
from pathlib import Path

BIN = Path(sys.executable).parent
SIMULATE = ["simulate", "--households=60", "--items=8", "--categories=2", "--lines=4000", "--out=shop"]
RUN = ["run", "--conf", "shop/conf.yaml", "--out", "run", "--set", "train.max_passes=6", "--set", "train.workers=2"]


def call(*arguments, cwd):
    environment = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", "SPARK_LOCAL_IP": "127.0.0.1"}
    del environment["MLFLOW_TRACKING_URI"]
    command = [BIN / "nf-spark", *arguments]
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=900)
