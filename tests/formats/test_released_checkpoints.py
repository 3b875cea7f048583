"""Each checkpoint here was written by the release that introduced its format. Never rewrite one.

Those under `interrupted` were stopped after pass 4 of 15 of the stage in their name. `resumed.parquet` has the
predictions of the model with which that release ended when it resumed them.
"""

import shutil

import pandas as pd
import pytest

import nf_spark as nf
from tests.formats.questions import sample_name, samples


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
def test_an_interrupted_fit_ends_as_it_did_under_its_release(fit, tmp_path):
    found = resumed_predictions(fit / "model.checkpoint", fit.parents[1] / "panel", fit / "conf.yaml", tmp_path)
    pd.testing.assert_frame_equal(found, pd.read_parquet(fit / "resumed.parquet"), rtol=1e-4)
