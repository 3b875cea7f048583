"""Each checkpoint here was written by the release that introduced its format. Never rewrite one.

Those under `interrupted` were stopped after pass 4 of 15 of the stage in their name. `resumed.parquet` has the
predictions of the model with which that release ended when it resumed them.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.estimators.design import design_for
from nf_spark.model.item_stage import ItemStage
from nf_spark.training.curves import read_records
from nf_spark.training.newton import Newton
from nf_spark.training.snapshot_v1 import Version1
from tests.formats.questions import sample_name, samples

V1 = Path(__file__).with_name("v1")


def resumed_predictions(checkpoint, panel, conf, folder):
    shutil.copytree(checkpoint, folder / "model.checkpoint")
    model = nf.train(panel, folder / "model", nf.load_settings(conf), resume=True)
    return pd.read_parquet(nf.predict(model, panel, folder / "predictions"))


@pytest.mark.parametrize("checkpoint", samples("finished.checkpoint"), ids=sample_name)
def test_a_stored_checkpoint_resumes_to_the_model_that_it_held(checkpoint, tmp_path):
    stored = checkpoint.parent
    found = resumed_predictions(checkpoint, stored / "panel", stored / "conf.yaml", tmp_path)
    pd.testing.assert_frame_equal(found, pd.read_parquet(stored / "finished.parquet"), rtol=1e-5)


@pytest.mark.parametrize("fit", samples("interrupted/*"), ids=sample_name)
def test_an_interrupted_fit_ends_as_it_did_under_its_release(fit, tmp_path, monkeypatch):
    if fit.parents[1] == V1:
        # That release took no Newton steps, which correct its price effects.
        monkeypatch.setattr(Newton, "__init__", lambda self, trainer: setattr(self, "held", frozenset()))
    found = resumed_predictions(fit / "model.checkpoint", V1 / "panel", fit / "conf.yaml", tmp_path)
    expected = pd.read_parquet(fit / "resumed.parquet")
    if fit == V1 / "interrupted/reference-item":
        # Its category stage had not begun, and that release's PyTorch trainer drew other noise than the engines do.
        found, expected = (rows.eval("probability / category_probability").to_frame() for rows in (found, expected))
    # Newton steps stop at a tolerance, so their result follows the processor's rounding a little further.
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4 if fit.parents[1] == V1 else 1e-2)


@pytest.mark.parametrize("fit", samples("interrupted/*"), ids=sample_name)
@pytest.mark.slow
def test_an_interrupted_fit_goes_on_to_converged_slopes(fit, tmp_path):
    resumed_predictions(fit / "model.checkpoint", V1 / "panel", fit / "conf.yaml", tmp_path)
    assert read_records(tmp_path / "model")[-1]["unconverged"] == ["passes"]


def test_both_layouts_of_version_1_give_the_same_optimiser_state():
    """The two fits differ only in their noise, so a wrong sign or column would show as a lack of correlation."""
    design = design_for(nf.Panel(V1 / "panel"), nf.load_settings(V1 / "interrupted/fast-item/conf.yaml").model)
    found = []
    for kernels in ("fast", "reference"):
        with np.load(next((V1 / f"interrupted/{kernels}-item").rglob("*.npz"))) as arrays:
            named = Version1(arrays, kernels, ItemStage(design))
            pairs = np.concatenate([named[f"pairs.{block}"] for block in range(len(named["sizes"]))])
            shared = named["adam.intercept.mean.second"]
            found.append([pairs["adam.residual.mean.first"], pairs["current.residual.mean"], shared])
            assert (named["adam.intercept.updated"] == 4 * len(named["sizes"])).all()
    for fast, reference in zip(*found, strict=True):
        assert np.corrcoef(fast.ravel(), reference.ravel())[0, 1] > 3 / np.sqrt(fast.size)
