"""Scores from a sample, against those from everything."""

import json
import shutil

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import nf_spark as nf
from nf_spark.cli import console
from nf_spark.evaluation import sample, scoring
from nf_spark.evaluation.basis import Basis
from nf_spark.evaluation.fit import MEASURES
from nf_spark.panel.calendar import SPLITS
from tests.helpers import ROOT, UNTRACKED
from tests.reporting.made_up import words

STORED = ROOT / "tests/formats/v1"
MODELS = [STORED / "model", STORED / "counting"]


def scores(out, models=MODELS, panel=STORED / "panel", **settings):
    return nf.evaluate(models, panel, out, {**UNTRACKED, "evaluate": settings})


@pytest.fixture(scope="module")
def sampled(tmp_path_factory):
    """A run's folder, and the tables of its evaluation."""
    run = tmp_path_factory.mktemp("sampled")
    return run, scores(run / "evaluation", sample=0.2)


def test_a_large_panel_is_sampled_and_a_sample_with_every_unit_is_exact(tmp_path, monkeypatch):
    models = [*MODELS, STORED / "nested-hpf"]
    exact = scores(tmp_path / "exact", models)
    monkeypatch.setattr(sample, "_MAX_CELLS", 100)
    found = scores(tmp_path / "found", models)
    assert (exact["fit"].scored.iloc[0], found["fit"].scored.iloc[0]) == ("all", "sample")
    for name in exact.keys() - {"personalisation", "never_buyers"}:
        rows = exact[name].get("split", "test") == "test", exact[name].get("level") != "aggregate"
        rows = pd.Series(True, exact[name].index) & rows[0] & rows[1]
        left, right = (
            tables[name][rows].drop(columns=["scored", "note"], errors="ignore") for tables in (found, exact)
        )
        pd.testing.assert_frame_equal(left, right, rtol=1e-9)
    assert scores(tmp_path / "asked", MODELS[1], sample=1)["fit"].scored.eq("all").all()


def test_weighted_trips_and_purchases_are_unbiased():
    panel = nf.Panel(STORED / "panel")
    shard, basis = panel.read_shards(list(panel.shards)), Basis.of(panel, np.ones(15, bool))
    totals, cells = np.zeros((100, len(SPLITS), 2)), 0
    for seed, own in enumerate(totals):
        for categories, draws in sample.Sample(basis, list(SPLITS), 0.2, seed).draws(shard):
            for draw in draws:
                own[SPLITS.index(draw.split)] += draw.weight.sum(), draw.weight @ draw.trips.basket_size
                cells += len(draw.trips) * panel.catalogue.widths[categories].sum()
    expected = [(4 * panel.total(f"{split}_trips"), panel.total(f"{split}_purchases")) for split in SPLITS]
    assert (np.abs(totals.mean(0) - expected) < 3 * totals.std(0) / 10).all()
    assert cells / 100 == pytest.approx(0.2 * 15 * panel.sizes["trips"], rel=0.15)


def crowded(name, folder, copies=100):
    """A stored panel or model with each household many times over."""
    shutil.copytree(STORED / name, folder / name)
    for path in (folder / name).glob("*/part-*.parquet"):
        table = pq.read_table(path)
        place, ids = table.column_names.index("household_id"), table["household_id"].to_pylist()
        parts = (table.set_column(place, "household_id", [[f"{n}{one}" for one in ids]]) for n in range(copies))
        pq.write_table(pa.concat_tables(parts), path)
    manifest = json.loads((path := folder / name / "_nf-spark.json").read_text())
    for sizes in manifest["shards"] if name == "panel" else ():
        sizes |= {key: count * copies for key, count in sizes.items() if key != "shard"}
    path.write_text(json.dumps(manifest))
    return folder / name


def test_estimates_lie_within_their_standard_errors_of_the_exact_scores(tmp_path):
    *models, panel = (crowded(name, tmp_path) for name in ("model", "counting", "panel"))
    exact, found = (scores(tmp_path / "out", models, panel, sample=share) for share in (1, 0.03))
    cells = [("fit", measure, f"{measure}_se") for measure in MEASURES]
    cells += [
        ("fit_differences", "difference", "standard_error"),
        ("counterfactuals", "log_likelihood", "standard_error"),
    ]
    misses = pd.concat(((found[t][value] - exact[t][value]) / found[t][error]).dropna() for t, value, error in cells)
    assert len(misses) > 50
    assert misses.abs().max() < 3.5
    assert 0.4 < np.sqrt((misses**2).mean()) < 1.4
    assert (found["fit"].total_ll_se > exact["fit"].total_ll_se).all()
    # Both models see one sample, so their difference is far better known than either score.
    assert found["fit_differences"].standard_error.iloc[0] < found["fit"].total_ll_se.min() / 2


def test_the_sample_follows_the_seed_and_neither_the_tasks_nor_the_other_models(sampled, tmp_path, monkeypatch):
    together = sampled[1]["fit"].query("model == 'counting'").reset_index(drop=True)
    monkeypatch.setattr(scoring.Scoring, "groups", lambda _: [[1], [0]])
    alone, reseeded = (scores(tmp_path / "out", MODELS[1], sample=0.2, seed=seed)["fit"] for seed in (0, 1))
    pd.testing.assert_frame_equal(alone, together, rtol=1e-9)
    assert (reseeded.total_ll != together.total_ll).all()


def test_tables_manifest_console_and_report_say_that_scores_are_estimates(sampled, capsys):
    run, tables = sampled
    assert all(table.scored.eq("sample").all() for table in tables.values() if "model" in table)
    assert {name for name, table in tables.items() if table.empty} == {"personalisation", "never_buyers"}
    aggregate = tables["counterfactuals"].query("level == 'aggregate'")
    assert aggregate.log_likelihood.isna().all()
    assert aggregate.note.str.contains("sample").all()
    manifest, test = json.loads((run / "evaluation/_nf-spark.json").read_text()), tables["fit"].iloc[-1]
    assert manifest["scored"] == "sample"
    assert 0 < manifest["sample"]["purchases"]["test"] < test.purchases

    console.show_scores(tables)
    shown = capsys.readouterr().out
    assert "Estimated log-likelihood" in shown
    assert f"({test.total_ll_se:.4f})" in shown

    shutil.copytree(STORED / "panel", run / "panel")
    page = words(nf.report(run, UNTRACKED))
    assert manifest["notes"][0] in page
    assert "Personalisation is not scored on a sample" in page


@pytest.mark.parametrize(
    ("share", "message"), [(0, "above 0"), (2, "up to 1"), ("all", "must be auto"), (1e-9, "Raise evaluate.sample")]
)
def test_a_bad_share_is_refused(tmp_path, share, message):
    with pytest.raises(nf.NFSparkError, match=message):
        scores(tmp_path / "out", MODELS[1], sample=share)
