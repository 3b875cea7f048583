"""What the panel's record of prices does to elasticities and what-ifs."""

import json

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.storage import MANIFEST
from tests.helpers import QUICK
from tests.panels import plain_panel


@pytest.fixture(scope="module")
def doubtful(tables, tmp_path_factory):
    panel = plain_panel(tables, tmp_path_factory.mktemp("doubtful") / "panel").path
    rows = [("000", 0.5, False, False), ("001", 0.0, True, False), ("002", 0.9, False, False)]
    rows += [(item, 1.0, False, True) for item in ("012", "013")]
    record = pd.DataFrame(rows, columns=["item_id", "prices_known", "two_prices", "always_bought"])
    record.to_parquet(panel / "price_record.parquet")
    manifest = json.loads((panel / MANIFEST).read_bytes())
    manifest["contents"].append("price_record.parquet")
    (panel / MANIFEST).write_text(json.dumps(manifest))
    return panel


def test_doubtful_prices_flag_an_elasticity_and_widen_its_interval(small_model, small_panel, doubtful, tmp_path):
    given, found = (
        nf.elasticities(small_model, panel, tmp_path / name, QUICK)
        for name, panel in {"given": small_panel, "found": doubtful}.items()
    )
    before, after = (tables["own"].set_index("item_id") for tables in (given, found))
    flagged = {flag: list(after.index[after[flag]]) for flag in ("uncertain_prices", "two_prices", "always_bought")}
    assert flagged == {"uncertain_prices": ["000", "001"], "two_prices": ["001"], "always_bought": ["012", "013"]}
    assert found["categories"].query("always_bought").category.tolist() == ["tea"]
    np.testing.assert_allclose(after.elasticity, before.elasticity)
    wider = (after.upper - after.lower) - (before.upper - before.lower) > 1e-9
    assert sorted(after.index[wider]) == ["000", "001", "002", "012", "013"]
    assert after.lower["001"] < after.elasticity["001"] - 2
    assert (after.upper[before.upper < 0] <= 0).all()


def test_a_whatif_says_that_nobody_is_seen_to_walk_away(small_model, doubtful, tmp_path, caplog):
    nf.whatif(small_model, doubtful, pd.DataFrame({"item_id": ["012"], "price_factor": 1.5}), tmp_path / "out", QUICK)
    *_, note = json.loads((tmp_path / "out" / MANIFEST).read_bytes())["notes"]
    assert "'012'" in note
    assert "walk away" in note
    assert note in caplog.text
