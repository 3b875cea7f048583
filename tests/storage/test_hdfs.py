"""Storage on the stand-in for HDFS."""

import itertools

import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.storage import MANIFEST, place_of, write_text
from nf_spark.storage.files import files_under, move_file
from tests.helpers import QUICK, UNTRACKED, files_in, fitted_files
from tests.storage.hdfs import mounted
from tests.storage.test_object_store import read, write

OUT = "hdfs://namenode:8020/shop/out"


class Killed(BaseException):
    pass


@pytest.fixture
def hdfs(monkeypatch, tmp_path):
    return mounted(monkeypatch, tmp_path / "hdfs")


def test_missing_files_and_folders_behave_as_on_a_disk(hdfs):
    (path := place_of(OUT) / "file").unlink(missing_ok=True)
    for use in (path.unlink, path.read_bytes):
        with pytest.raises(FileNotFoundError):
            use()
    write_text(path, "text")
    move_file(path, place_of(OUT) / "new/folder/file")
    assert files_in(hdfs.root) == {"shop/out/new/folder/file": b"text"}


@pytest.mark.parametrize("out", [OUT, "hdfs://namenode/top"])
def test_at_every_moment_of_a_replacement_a_reader_finds_one_whole_folder(hdfs, out):
    old, new, seen = {"first": "old", "gone": "old"}, {"first": "new", "inner/second": "new"}, []
    write(out, **old)
    hdfs.after = lambda: seen.append(read(out))
    write(out, **new)
    assert [found for found, _ in itertools.groupby(seen)] == [old, new]
    assert len(files_in(hdfs.root)) == 3


def test_a_writer_that_is_killed_at_any_moment_leaves_the_old_text_or_the_new(hdfs):
    path, found = place_of(OUT) / MANIFEST, []
    for moment in range(4):
        write_text(path, "old")
        changes = itertools.count()

        def kill(moment=moment, changes=changes):
            if next(changes) == moment:
                raise Killed

        hdfs.after = kill
        with pytest.raises(Killed):
            write_text(path, "new")
        found.append(path.read_bytes())
        assert path.exists()
        assert files_under(path.parent)[MANIFEST].size == 3
    assert found == [b"old", b"old", b"new", b"new"]


def test_a_model_is_fitted_with_checkpoints_and_used(hdfs, small_panel, small_model, in_process):
    for name in files_under(small_panel.path):
        (place_of("hdfs://namenode/panel") / name).write_bytes((small_panel.path / name).read_bytes())
    settings = QUICK | {"train": QUICK["train"] | {"checkpoint_seconds": 0}}
    model = nf.train("hdfs://namenode/panel", "hdfs://namenode/model", settings)
    assert fitted_files(model.path) == fitted_files(small_model.path)
    found = nf.evaluate(model, "hdfs://namenode/panel", "hdfs://namenode/scores", UNTRACKED)["fit"]
    assert pd.read_csv(hdfs.root / "scores/fit.csv").total_ll.tolist() == pytest.approx(found.total_ll.tolist(), 1e-5)
    assert sorted(path.name for path in hdfs.root.iterdir()) == ["model", "panel", "scores"]
