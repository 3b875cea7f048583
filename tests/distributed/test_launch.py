"""Real Horovod and TorchDistributor workers, in Spark tasks."""

import importlib.util
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import torch

import nf_spark as nf
from nf_spark.distributed.backends import choose_device
from nf_spark.distributed.group import Group
from nf_spark.distributed.launch import choose_backend, launch
from nf_spark.settings.model import TrainSettings
from nf_spark.settings.schema import SparkSettings
from tests.distributed.work import die_on_second_worker, end_silently, fail_on_second_worker, save_gradients
from tests.helpers import UNTRACKED
from tests.training.trainers import shared_gradients

both_backends = pytest.mark.parametrize("backend", ["horovod", "torch"])


@pytest.fixture(scope="module", params=["horovod", "torch"])
def saved(request, spark, prepared_panel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    work = partial(save_gradients, prepared_panel, [np.arange(19, 24), np.arange(19)], folder, os.getpid())
    with ThreadPoolExecutor(1) as bystander:
        bystander.submit(spark.sparkContext.setLocalProperty, "pool", "nightly").result()
        launch(work, TrainSettings(workers=2, backend=request.param), SparkSettings(), folder)
        (folder / "pool").write_text(str(bystander.submit(spark.sparkContext.getLocalProperty, "pool").result()))
    return folder


def test_the_drivers_other_threads_keep_their_connection_to_spark(saved):
    # A property lasts as long as the connection over which it was set.
    assert (saved / "pool").read_text() == "nightly"


def test_under_a_local_master_nothing_listens_beyond_loopback(saved):
    addresses = json.loads((saved / "0.json").read_text())
    assert {address.removeprefix("::ffff:") for address in addresses} - {"::1"} == {"127.0.0.1"}


def test_an_interface_that_the_driver_lacks_is_refused(tmp_path):
    with pytest.raises(nf.NFSparkError, match=r"train\.interface is nowhere0, but .* only on .*lo"):
        launch(print, TrainSettings(workers=2, interface="nowhere0"), SparkSettings(), tmp_path)


def test_the_gradient_summed_over_uneven_shards_is_the_single_process_gradient(prepared_panel, saved):
    expected = shared_gradients(prepared_panel, np.arange(24), Group())
    for rank in (0, 1):
        torch.testing.assert_close(dict(np.load(saved / f"gradients-{rank}.npz")), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kernels", ["fast", "reference"])
def test_workers_send_only_the_rows_that_they_use_to_their_owners_and_end_the_same(saved, kernels):
    first, second = (np.load(saved / f"{kernels}-{rank}.npz") for rank in (0, 1))
    np.testing.assert_array_equal(first["parameters"], second["parameters"])
    moved = np.flatnonzero((first["parameters"] != first["before"]).any((0, 2)))
    assert set(first["used"]) != set(moved) == {*first["used"], *second["used"]}
    for rank, worker in enumerate((first, second)):
        assert set(worker["sent"]) == {row for row in worker["used"] if row % 2 != rank} != set()
    assert (first["states"], second["states"]) == (8, 7)


@both_backends
def test_two_workers_score_as_one_does(shop_panel, shop_model, tmp_path, backend):
    model = nf.train(shop_panel, tmp_path / "two", {**UNTRACKED, "train": {"workers": 2, "backend": backend}})
    assert model.manifest["train"]["backend"] == backend
    fit = nf.evaluate([shop_model, model], shop_panel, tmp_path / "scores", UNTRACKED)["fit"].query("split == 'test'")
    one, two = fit[["item_ll", "category_ll", "total_ll"]].to_numpy()
    np.testing.assert_allclose(two, one, atol=0.01)


@pytest.mark.parametrize(("backend", "kind"), [("horovod", ZeroDivisionError), ("torch", nf.NFSparkError)])
def test_one_workers_error_reaches_the_user_as_itself(spark, tmp_path, backend, kind):
    work = partial(fail_on_second_worker, kind=kind)
    with pytest.raises(kind) as raised:
        launch(work, TrainSettings(workers=2, backend=backend), SparkSettings(), tmp_path)
    assert str(raised.value) == "shard 7 is damaged"


def test_restarts_are_bounded(spark, tmp_path):
    with pytest.raises(nf.NFSparkError, match=r"in each of 2 attempts.*--resume"):
        launch(partial(die_on_second_worker, tmp_path), TrainSettings(workers=2, restarts=1), SparkSettings(), tmp_path)
    assert len(list(tmp_path.glob("attempt-*"))) == 2


@pytest.mark.parametrize(("backend", "ranks"), [("horovod", [0, 1]), ("horovod", [1]), ("torch", [1])])
def test_a_worker_that_ends_unfinished_with_the_status_of_success_counts_as_lost(spark, tmp_path, backend, ranks):
    settings = TrainSettings(workers=2, backend=backend, restarts=0)
    with pytest.raises(nf.NFSparkError, match="Workers were lost"):
        launch(partial(end_silently, ranks), settings, SparkSettings(), tmp_path)


def test_more_workers_than_slots_is_refused_and_not_waited_for(spark, tmp_path):
    with pytest.raises(nf.NFSparkError, match=r"local\[2\] has 2"):
        launch(print, TrainSettings(workers=3), SparkSettings(), tmp_path)


def test_the_task_that_starts_a_worker_does_not_load_pytorch():
    program = "import sys, nf_spark.distributed.hooks; print('torch' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"


def test_auto_takes_horovod_where_it_is_installed(monkeypatch):
    assert choose_backend(TrainSettings()) == "process"
    assert choose_backend(TrainSettings(workers=2)) == "horovod"
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert choose_backend(TrainSettings(workers=2)) == "torch"
    with pytest.raises(nf.NFSparkError, match="Horovod is not installed"):
        choose_backend(TrainSettings(workers=2, backend="horovod"))


def test_a_worker_takes_the_gpu_that_spark_assigned():
    assert choose_device("auto", ["3"]) == torch.device("cuda:3")
    assert choose_device("auto", []) == choose_device("cpu", ["3"]) == torch.device("cpu")
    with pytest.raises(nf.NFSparkError, match="no GPU"):
        choose_device("cuda", [])
