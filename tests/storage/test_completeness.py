"""A staged folder with a missing or truncated file never replaces an earlier output."""

import shutil

import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.steps import train
from nf_spark.storage import MANIFEST, details_of, place_of, read_manifest, staged_folder, write_manifest
from nf_spark.storage.completeness import REQUIRED_FILES
from nf_spark.storage.files import copy_file, files_under
from nf_spark.storage.manifests import FORMAT_VERSIONS
from tests.helpers import ROOT, UNTRACKED, files_in

PANEL, MODEL = (ROOT / "tests/formats/v1" / name for name in ("panel", "model"))
CUT = pd.DataFrame({"item_id": ["000"], "price_factor": [0.8]})
COSTED = {**UNTRACKED, "costs": {"margin": 0.4}, "intervals": {"draws": 2}}


def write_run(out):
    for part in ("panel", "model", "evaluation"):
        WRITERS[part](out / part)
    write_manifest(out, "run")


WRITERS = {
    "panel": lambda out: shutil.copytree(PANEL, out),
    "model": lambda out: shutil.copytree(MODEL, out),
    "tables": lambda out: nf.export(PANEL, out),
    "predictions": lambda out: nf.predict(MODEL, PANEL, out),
    "evaluation": lambda out: nf.evaluate(MODEL, PANEL, out, UNTRACKED),
    "placebo": lambda out: nf.placebo(PANEL, out, UNTRACKED),
    "elasticities": lambda out: nf.elasticities(MODEL, PANEL, out, UNTRACKED),
    "whatif": lambda out: nf.whatif(MODEL, PANEL, CUT, out, UNTRACKED),
    "target": lambda out: nf.target(MODEL, PANEL, out, UNTRACKED),
    "forecast": lambda out: nf.forecast(MODEL, PANEL, out, COSTED),
    "optimise": lambda out: nf.optimise(MODEL, PANEL, out, COSTED),
    "coupons": lambda out: nf.coupons(MODEL, PANEL, out, COSTED, budget=10),
    "delist": lambda out: nf.delist(MODEL, PANEL, out, COSTED),
    "simulation": lambda out: nf.simulate(out, households=20, items=8, categories=2, lines=2000),
    "run": write_run,
}
NEEDED = {
    "panel": ["trips/part-00001.parquet", "households/part-00000.parquet", "prices.parquet"],
    "model": ["households/part-00001.parquet", "shared.safetensors", "design.json"],
    "tables": ["choices.parquet/part-00001.parquet"],
    "predictions": ["part-00001.parquet"],
    "evaluation": ["fit.csv"],
    "placebo": ["placebo.csv"],
    "elasticities": ["own.parquet"],
    "whatif": ["items.parquet"],
    "target": ["send_to.csv"],
    "forecast": ["items.parquet"],
    "optimise": ["plan.csv"],
    "promotions": ["events.csv"],
    "coupons": ["send.csv"],
    "delist": ["curve.csv"],
    "simulation": ["lines.csv"],
    "run": ["model/households/part-00001.parquet", f"evaluation/{MANIFEST}"],
}


def publish_copy(source, out, kind, damage=lambda folder: None):
    with staged_folder(out, kind) as folder:
        for name in files_under(source).keys() - {MANIFEST}:
            copy_file(source / name, folder / name)
        damage(folder)
        write_manifest(folder, kind, **details_of(read_manifest(source, kind)))


def assert_damage_is_refused(source, out, kind):
    def content():
        return {name: (out.parent / name).read_bytes() for name in files_under(out.parent)}

    publish_copy(source, out, kind)
    before = content()
    for name in NEEDED[kind]:
        for kept in (None, 0, 5, -3):

            def damage(folder, name=name, kept=kept):
                path = folder / name
                path.unlink() if kept is None else path.write_bytes(path.read_bytes()[:kept])

            with pytest.raises(nf.NFSparkError, match=rf"new {kind} is incomplete.*({name}| of its .* rows)"):
                publish_copy(source, out, kind, damage)
    assert content() == before


def test_every_kind_of_output_lists_its_files():
    """A checkpoint is not staged, and a search starts empty."""
    assert REQUIRED_FILES.keys() == FORMAT_VERSIONS.keys() - {"checkpoint"} == {*WRITERS, "promotions", "search"}


@pytest.mark.parametrize("kind", WRITERS)
def test_an_incomplete_output_leaves_the_earlier_one(kind, tmp_path):
    WRITERS[kind](tmp_path / "source")
    assert_damage_is_refused(tmp_path / "source", tmp_path / "home/out", kind)


def test_so_does_a_review_of_promotions(tiny_store_model, tiny_store_panel, tmp_path):
    nf.promotions(tiny_store_model, tiny_store_panel, tmp_path / "source", UNTRACKED)
    assert_damage_is_refused(tmp_path / "source", tmp_path / "home/out", "promotions")


def test_so_it_does_in_an_object_store(s3):
    assert_damage_is_refused(MODEL, place_of(s3("incomplete/model")), "model")


def test_a_folder_without_a_manifest_is_not_published(tmp_path):
    with pytest.raises(nf.NFSparkError, match=f"{MANIFEST} is missing"), staged_folder(tmp_path / "out", "search"):
        pass
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("preset", ["default", "hpf"])
def test_a_fit_whose_workers_wrote_nothing_leaves_the_earlier_model(preset, tmp_path, monkeypatch):
    shutil.copytree(MODEL, tmp_path / "model")
    before = files_in(tmp_path)
    monkeypatch.setattr(train, "launch", lambda *arguments, **options: None)
    with pytest.raises(nf.NFSparkError, match="incomplete"):
        nf.train(PANEL, tmp_path / "model", {**UNTRACKED, "model": {"preset": preset}})
    assert files_in(tmp_path) == before
