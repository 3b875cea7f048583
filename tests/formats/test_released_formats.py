"""Each folder here was written by the release that introduced its format, from `small_tables`. Never rewrite one."""

from pathlib import Path

import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.storage import FORMAT_VERSIONS

HERE = Path(__file__).parent


@pytest.mark.parametrize("version", range(1, max(FORMAT_VERSIONS.values()) + 1))
def test_stored_panels_models_and_settings_still_work(version, tmp_path):
    stored = HERE / f"v{version}"
    found = pd.read_parquet(nf.predict(stored / "model", stored / "panel", tmp_path / "predictions"))
    pd.testing.assert_frame_equal(found, pd.read_parquet(stored / "expected.parquet"), rtol=1e-6)
    assert nf.train(stored / "panel", tmp_path / "model", stored / "conf.yaml").items.equals(
        nf.Panel(stored / "panel").items
    )
