"""What other platforms do differently: Spark Connect, options that TorchDistributor refuses, and GPUs."""

import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch

import nf_spark as nf
from nf_spark.cli import horovod_build
from nf_spark.distributed.backends import through_host
from nf_spark.distributed.group import Pending
from nf_spark.distributed.launch import _task_for
from nf_spark.distributed.slots import require_distributor, require_slots
from nf_spark.settings.model import TrainSettings
from tests.servers import free_port

# The client is real. No server listens, which shows that no step calls one.
UNDER_CONNECT = """
import os, sys
from pyspark.sql import SparkSession
import nf_spark as nf

port, panel, out = sys.argv[1:]
SparkSession.builder.remote(f"sc://127.0.0.1:{port}").getOrCreate()
quick = {"tracking": {"enabled": False}, "train": {"max_passes": 3}}
model = nf.train(panel, f"{out}/model", quick)
logit = nf.train(panel, f"{out}/logit", quick | {"model": {"preset": "mnl"}})
nf.evaluate([model, logit], panel, f"{out}/scores", quick)
nf.elasticities(model, panel, f"{out}/elasticities", quick)
nf.export(panel, f"{out}/tables")
two = quick | {"train": {"workers": 2}}
for step in (lambda: nf.prepare_tables(f"{out}/tables", f"{out}/panel"), lambda: nf.train(panel, f"{out}/two", two)):
    try:
        step()
    except nf.NFSparkError as error:
        print(error, flush=True)
# At its exit the client would look for its server.
os._exit(0)
"""


@pytest.mark.slow
def test_under_spark_connect_steps_work_or_are_refused_by_name(small_panel, tmp_path):
    command = [sys.executable, "-c", UNDER_CONNECT, str(free_port()), small_panel.path, tmp_path]
    refusals = subprocess.check_output(command, text=True, timeout=300).splitlines()
    needs = " needs a SparkContext, which Spark Connect does not give"
    assert [line.partition(needs)[0] for line in refusals] == ["prepare", "Training on several workers"]
    assert {path.name for path in tmp_path.iterdir()} == {"model", "logit", "scores", "elasticities", "tables"}


def context(master="yarn", **options):
    conf = {key.replace("_", "."): value for key, value in options.items()}
    return SimpleNamespace(master=master, defaultParallelism=2, getConf=lambda: SimpleNamespace(get=conf.get))


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"spark_dynamicAllocation_enabled": "True"}, "dynamic allocation"),
        ({"spark_ssl_enabled": "true"}, "spark.ssl.enabled"),
        ({"spark_task_resource_gpu_amount": "0.25"}, "gpu.amount=0.25"),
    ],
)
def test_what_the_distributor_would_refuse_is_named(options, named):
    with pytest.raises(nf.NFSparkError, match=named):
        require_distributor(context(**options), TrainSettings(workers=2))


def test_fractional_cpus_count_as_slots_and_give_a_worker_one_thread(tmp_path):
    halves = context("local[2]", spark_task_cpus="0.5")
    require_slots(halves, TrainSettings(workers=4))
    with pytest.raises(nf.NFSparkError, match="has 4"):
        require_slots(halves, TrainSettings(workers=5))
    assert _task_for(context(spark_task_cpus="0.5"), print, TrainSettings(workers=2), tmp_path, 0).threads == 1


def test_a_tensor_on_another_device_is_summed_on_the_host_and_copied_back():
    class Elsewhere(torch.Tensor):
        def cpu(self):
            return self.clone().as_subclass(torch.Tensor)

    def start_sum(tensor):
        assert type(tensor) is torch.Tensor
        return Pending(lambda: True, lambda: tensor.mul_(2))

    through_host(start_sum, tensor := torch.ones(3).as_subclass(Elsewhere)).wait()
    assert tensor.tolist() == [2, 2, 2]


def test_horovods_wheel_is_cached_by_the_cuda_toolkit(tmp_path, monkeypatch):
    (nvcc := tmp_path / "bin/nvcc").parent.mkdir()
    monkeypatch.setenv("CUDA_HOME", str(tmp_path))
    monkeypatch.setattr(torch.version, "cuda", "12.8")
    folders = []
    for release in ("12.8", "12.8", "13.0"):
        nvcc.write_text(f"#!/bin/sh\necho release {release}\n")
        nvcc.chmod(0o755)
        folders.append(horovod_build.cache_folder())
    assert folders[0] == folders[1] != folders[2]
