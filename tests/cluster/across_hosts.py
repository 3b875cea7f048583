"""The driver of test_hosts.py. It runs on the first host beside the object store, and prints how each fit ended."""

import json
import logging
import subprocess
import sys
import threading
import time

from pyspark.sql import SparkSession

import nf_spark as nf
from nf_spark.distributed.hooks import task_slots
from nf_spark.storage import place_of
from nf_spark.storage.files import copy_file, files_under
from nf_spark.storage.manifests import any_manifest
from tests.cluster.hosts import ADDRESSES
from tests.servers import s3_server, wait_until

TRAIN = {"workers": 2, "max_passes": 6, "restarts": 1, "start_seconds": 5}
ENDLESS = {"max_passes": 10**6, "patience": 10**6}


def link(state):
    subprocess.run(["ip", "link", "set", "to-second", state], check=True)


def cut_once_saved(checkpoint):
    wait_until(lambda: any_manifest(place_of(checkpoint)), 300, pause=0.2)
    link("down")


def fit(name, panel, out, **train):
    wait_until(lambda: task_slots(context) == 2, 240, pause=0.5)
    messages.clear()
    start, facts = time.monotonic(), {"name": name}
    try:
        model = nf.train(panel, out, {"tracking": {"enabled": False}, "train": TRAIN | train})
        facts["curves"] = (model.path / "curves.jsonl").read_bytes().decode()
    except nf.NFSparkError as error:
        facts["error"] = str(error)
    print("FIT", json.dumps(facts | {"said": messages, "seconds": time.monotonic() - start}), flush=True)


if __name__ == "__main__":
    context, messages, handler = SparkSession.builder.getOrCreate().sparkContext, [], logging.Handler()
    handler.emit = lambda record: messages.append(record.getMessage())
    logging.getLogger("nf_spark").addHandler(handler)
    with s3_server(ADDRESSES["head"]) as s3:
        for name in files_under(source := place_of(sys.argv[1])):
            copy_file(source / name, place_of(s3("panel")) / name)
        fit("unshared", s3("panel"), "model", backend="torch")
        for backend in ("horovod", "torch"):
            fit(backend, s3("panel"), s3(backend), backend=backend)
            threading.Thread(target=cut_once_saved, args=(s3(f"cut-{backend}.checkpoint"),), daemon=True).start()
            fit(f"cut-{backend}", s3("panel"), s3(f"cut-{backend}"), backend=backend, **ENDLESS)
            link("up")
