"""Run as a program, which stands for a user's. It prints its global state before and after it calls the library."""

import gc
import json
import logging
import os
import signal
import sys
import threading
from pathlib import Path

import mlflow
import torch

import nf_spark as nf
from nf_spark.distributed.sessions import spark_session
from nf_spark.distributed.shards import sum_over_shards
from nf_spark.settings.schema import SparkSettings


def collector():
    return [gc.isenabled(), gc.get_threshold(), gc.get_freeze_count()]


def state():
    loggers = map(logging.getLogger, (None, "nf_spark", "mlflow"))
    return {
        **os.environ,
        "collector": collector(),
        "hooks": repr([sys.excepthook, threading.excepthook, *map(signal.getsignal, (signal.SIGINT, signal.SIGTERM))]),
        "loggers": repr([(one.level, one.handlers, one.propagate) for one in loggers]),
        "torch": [torch.get_num_threads(), torch.is_grad_enabled(), hash(tuple(torch.get_rng_state().tolist()))],
        "mlflow": [mlflow.get_tracking_uri(), mlflow.active_run()],
        "directory": str(Path.cwd()),
    }


def main(panel):
    found = {"before": state()}
    nf.evaluate(nf.train(panel, "model", {"train": {"max_passes": 2}}), panel, "scores")
    with spark_session(SparkSettings(master="local[1]")) as spark:
        found["plain task"] = spark.sparkContext.parallelize([0], 1).map(lambda _: collector()).collect()
        found["our task"] = sum_over_shards(lambda _: [collector()], [0])
        found["python"] = sum_over_shards(lambda _: sys.executable, [0])
        found["address"] = sum_over_shards(lambda _: os.environ["SPARK_LOCAL_IP"], [0])
    print(json.dumps(found | {"after": state()}))


if __name__ == "__main__":
    main(sys.argv[1])
