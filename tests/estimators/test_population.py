"""Households that a model does not know."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pyarrow.parquet as pq
import pytest

import nf_spark as nf
from nf_spark.estimators import estimator
from nf_spark.estimators.population import SIZE, candidates, representatives
from nf_spark.panel import shard
from tests.helpers import ROOT, TRIP, UNTRACKED

STORED = ROOT / "tests/formats/v1"
COLUMNS = [*TRIP, "item_id", "category_probability", "probability"]


def prices_of(model):
    """Every price rises on 12 January."""
    before = model.items[["item_id"]].assign(date="2024-01-01", price=2.0)
    return pd.concat([before, before.assign(date="2024-01-12", price=2 + np.arange(len(before)) / 10)])


def renamed(folder, old, new):
    """A copy of the stored model in which one household has another id."""
    shutil.copytree(STORED / "model", folder)
    for path in (folder / "households").iterdir():
        table = pq.read_table(path)
        ids = pc.if_else(pc.equal(table["household_id"], old), new, table["household_id"])
        pq.write_table(table.set_column(0, "household_id", ids), path)
    manifest = json.loads((folder / "_nf-spark.json").read_text())
    manifest["panel"]["fingerprint"] = "another"
    (folder / "_nf-spark.json").write_text(json.dumps(manifest))
    return nf.load_model(folder)


@pytest.mark.parametrize("cells", [shard.BLOCK_CELLS, 100])
@pytest.mark.parametrize("name", ["model", "counting", "hpf", "nested-hpf", "mixed-intercepts"])
def test_an_unknown_household_gets_the_mean_prediction_and_is_marked(name, cells, monkeypatch, caplog):
    monkeypatch.setattr(shard, "BLOCK_CELLS", cells)
    monkeypatch.setattr(estimator, "_CACHED_CELLS", cells // 4)
    model, dates = nf.load_model(STORED / name), pd.DataFrame({"date": ["2024-01-10", "2024-01-11", "2024-01-13"]})
    everyone = pd.DataFrame({"household_id": [f"h{n:02d}" for n in range(24)]})
    known = model.predict(everyone.merge(dates, how="cross"), prices_of(model))
    assert list(known.columns) == COLUMNS
    assert not caplog.text

    trips = pd.DataFrame({"household_id": ["stranger", "h03", "other"]}).merge(dates, how="cross")
    found = model.predict(trips, prices_of(model))
    assert list(found.columns) == [*COLUMNS, "known_household"]
    assert (found.known_household == (found.household_id == "h03")).all()
    assert "does not know 2 of the households, such as 'other'" in caplog.text
    mean = known.groupby(["date", "item_id"], sort=False)[COLUMNS[3:]].mean()
    for household, expected in [("stranger", mean), ("other", mean), ("h03", known.query("household_id == 'h03'"))]:
        np.testing.assert_allclose(found[found.household_id == household][COLUMNS[3:]], expected[COLUMNS[3:]])


def test_lost_leading_zeros_are_pointed_out(tmp_path, caplog):
    model = renamed(tmp_path / "model", "h03", "007")
    model.predict(pd.DataFrame({"household_id": [5, 7], "date": "2024-01-10"}), prices_of(model))
    assert "such as '7'" in caplog.text
    assert "It knows '007': were leading zeros lost?" in caplog.text


def test_the_steps_mark_and_report_a_panels_unknown_household(tmp_path, caplog):
    model = renamed(tmp_path / "model", "h20", "gone")
    out = nf.predict(model, STORED / "panel", tmp_path / "predictions")
    assert {tuple(pq.read_schema(part).names) for part in out.glob("*.parquet")} == {(*COLUMNS, "known_household")}
    assert set(pd.read_parquet(out).query("not known_household").household_id) == {"h20"}
    caplog.clear()
    fit = nf.evaluate(model, STORED / "panel", tmp_path / "scores", UNTRACKED)["fit"]
    assert np.isfinite(fit.total_ll).all()
    assert "does not know 1 of the households, such as 'h20'" in caplog.text


def test_the_sample_ignores_order_and_households_without_trips():
    ids, trips = np.array([f"h{n}" for n in range(5000)], object), np.arange(5000) % 3
    chosen = ids[candidates(ids, trips)]
    assert list(chosen) == list(ids[::-1][candidates(ids[::-1], trips[::-1])])
    assert all(int(one[1:]) % 3 for one in chosen)


def test_the_sample_stands_for_the_average_trip_and_not_the_average_household():
    random = np.random.default_rng(0)
    trips = random.choice([2.0, 50.0], 2000)
    profiles = random.gamma(1, 1, (2000, 10)) * np.where(trips > 2, 0.01, 0.05)[:, None]
    chosen = representatives(profiles, trips)
    assert len(set(chosen)) == SIZE
    np.testing.assert_allclose(profiles[chosen].mean(0), np.average(profiles, 0, trips), rtol=0.03)
