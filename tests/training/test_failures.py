"""Fits that are interrupted, and stored files that are damaged."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nf_spark as nf
from nf_spark.storage import MANIFEST
from nf_spark.training.checkpoints import Checkpoints
from nf_spark.training.curves import read_records
from tests.helpers import UNTRACKED, files_in, fitted_files


class Interrupted(BaseException):
    pass


def settings(**train):
    return {**UNTRACKED, "train": {"max_passes": 12, "checkpoint_seconds": 0, **train}}


def interrupt(panel, out, stage, passes, **train):
    save = Checkpoints.save

    def save_and_stop(self, name, snapshot, notes, group):
        save(self, name, snapshot, notes, group)
        if (name, notes["progress"]["passes"]) == (stage, passes):
            raise Interrupted

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Checkpoints, "save", save_and_stop)
        with pytest.raises(Interrupted):
            nf.train(panel, out, settings(**train))
    return out.with_suffix(".checkpoint")


@pytest.mark.slow
def test_twenty_kills_at_random_moments_all_resume_to_the_same_model(small_panel, tmp_path):
    command = [sys.executable, "-m", "tests.training.kills", small_panel.path, tmp_path]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=900).stdout)
    assert len(found) == 20
    assert len({str(checkpoint) for checkpoint in found}) >= 8
    assert {checkpoint[-1][0] for checkpoint in found if checkpoint} == {"item", "category"}
    for kill in range(20):
        assert fitted_files(tmp_path / str(kill)) == fitted_files(tmp_path / "whole")
    assert not list(tmp_path.glob("*.checkpoint"))


@pytest.mark.parametrize("stage", ["item", "category"])
@pytest.mark.parametrize("train", [{}, {"sampled_items": 2, "sampled_categories": 2}], ids=["exact", "sampled"])
@pytest.mark.slow
def test_a_resumed_fit_goes_on_where_it_stopped(small_panel, tmp_path, caplog, monkeypatch, stage, train, kernels):
    train = train | {"kernels": kernels}
    monkeypatch.setattr("nf_spark.training.trainer.LAZY_FROM", 0 if "sampled_items" in train else 2**19)
    nf.train(small_panel, tmp_path / "whole", settings(**train))
    interrupt(small_panel, tmp_path / "model", stage, 7, **train)
    with caplog.at_level("INFO", "nf_spark"):
        nf.train(small_panel, tmp_path / "model", settings(**train), resume=True)
    assert f"after pass 7 of the {stage} stage" in caplog.text
    assert "Item stage, pass 3" in caplog.text
    assert fitted_files(tmp_path / "model") == fitted_files(tmp_path / "whole")


@pytest.mark.parametrize("stage", ["item", "category"])
def test_a_fit_resumes_on_the_other_engine(small_panel, tmp_path, stage, kernels):
    whole = nf.train(small_panel, tmp_path / "whole", settings(kernels=kernels))
    interrupt(small_panel, tmp_path / "model", stage, 7, kernels=kernels)
    other = settings(kernels="reference" if kernels == "fast" else "fast")
    resumed = nf.train(small_panel, tmp_path / "model", other, resume=True)
    for name, values in whole.tensors.items():
        np.testing.assert_allclose(resumed.tensors[name], values, rtol=5e-3, atol=5e-3, err_msg=name)


def test_other_workers_go_on_from_the_same_checkpoint(shop_panel, tmp_path):
    whole = read_records(nf.train(shop_panel, tmp_path / "whole", settings()).path)
    interrupt(shop_panel, tmp_path / "model", "item", 11)
    two = read_records(nf.train(shop_panel, tmp_path / "model", settings(workers=2), resume=True).path)
    assert two[:3] == whole[:3]
    # One pass could not have brought households that were lost back to this score.
    assert whole[3]["validation"] - whole[0]["validation"] > 0.02
    np.testing.assert_allclose(two[3]["validation"], whole[3]["validation"], atol=0.003)
    np.testing.assert_allclose(two[-1]["validation"], whole[-1]["validation"], atol=0.02)


def cut_short(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"\x93NUMPY") + 200] ^= 1
    path.write_bytes(data)


def from_the_future(path):
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 99}))


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("*.npz", cut_short, "missing or damaged.*Leave out --resume"),
        ("*.npz", flip_a_bit, "missing or damaged: Bad CRC"),
        ("*.npz", Path.unlink, "missing or damaged"),
        (MANIFEST, cut_short, "its manifest cannot be read"),
        (MANIFEST, from_the_future, "checkpoint format 99.*Upgrade"),
    ],
)
def test_a_corrupt_checkpoint_is_named_and_the_earlier_model_survives(
    small_panel, small_model, tmp_path, pattern, damage, message
):
    out = shutil.copytree(small_model.path, tmp_path / "model")
    damage(next(interrupt(small_panel, out, "item", 2).glob(pattern)))
    with pytest.raises(nf.NFSparkError, match=message):
        nf.train(small_panel, out, settings(), resume=True)
    assert files_in(out) == files_in(small_model.path)


def test_a_checkpoint_of_another_fit_is_not_resumed(small_panel, shop_panel, tmp_path):
    interrupt(small_panel, tmp_path / "model", "item", 2)
    with pytest.raises(nf.NFSparkError, match=r"another fit: its train\.seed is 0, not 1"):
        nf.train(small_panel, tmp_path / "model", settings(seed=1), resume=True)
    with pytest.raises(nf.NFSparkError, match="another fit: its panel is"):
        nf.train(shop_panel, tmp_path / "model", settings(), resume=True)


def test_a_users_folder_is_not_taken_for_checkpoints(small_panel, tmp_path):
    (tmp_path / "model.checkpoint").mkdir()
    (tmp_path / "model.checkpoint/notes").write_text("mine")
    with pytest.raises(nf.NFSparkError, match="holds other files"):
        nf.train(small_panel, tmp_path / "model", settings())
    assert files_in(tmp_path) == {"model.checkpoint/notes": b"mine"}


@pytest.mark.parametrize("part", ["trips/part-00001.parquet", "households/part-00001.parquet", "prices.parquet"])
def test_a_truncated_shard_is_named_and_the_earlier_model_survives(small_panel, small_model, tmp_path, part):
    panel, out = (shutil.copytree(one.path, tmp_path / one.path.name) for one in (small_panel, small_model))
    cut_short(panel / part)
    with pytest.raises(nf.NFSparkError, match=f"{part} is missing or damaged"):
        nf.train(panel, out, settings())
    assert files_in(out) == files_in(small_model.path)


@pytest.mark.parametrize("part", ["households/part-00001.parquet", "shared.safetensors", "design.json"])
def test_a_truncated_model_is_named(small_panel, small_model, tmp_path, part):
    cut_short(shutil.copytree(small_model.path, tmp_path / "model") / part)
    with pytest.raises(nf.NFSparkError, match="damaged"):
        nf.predict(tmp_path / "model", small_panel, tmp_path / "predictions")


def test_a_model_is_not_scored_on_the_wrong_panel(small_model, shop_panel, tmp_path):
    for step in (nf.predict, nf.evaluate, nf.elasticities):
        with pytest.raises(nf.NFSparkError, match="was trained on other items than the panel"):
            step(small_model, shop_panel, tmp_path / "out", UNTRACKED)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("seconds", [0, 300], ids=["a checkpoint", "the model"])
def test_a_full_disk_is_named_and_the_earlier_model_survives(small_panel, small_model, tmp_path, seconds):
    import resource

    out, limits = shutil.copytree(small_model.path, tmp_path / "model"), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))
    try:
        with pytest.raises(nf.NFSparkError, match=r"no room to write the model .* Earlier outputs are as they were"):
            nf.train(small_panel, out, settings(checkpoint_seconds=seconds))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert files_in(tmp_path) == {f"model/{name}": data for name, data in files_in(small_model.path).items()}
