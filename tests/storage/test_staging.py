import json

import pytest

from nf_spark import NFSparkError
from nf_spark.storage import MANIFEST, read_manifest, staged_folder, write_manifest
from tests.helpers import files_in


def write(out, text, kind="search", name="data", fail=False):
    """A search is the one kind of folder that needs no particular file."""
    with staged_folder(out, kind) as folder:
        (folder / name).write_text(text)
        if fail:
            raise OSError("disk full")
        write_manifest(folder, kind)


def test_a_failure_leaves_the_earlier_output_and_nothing_else(tmp_path):
    write(tmp_path / "out", "first")
    before = files_in(tmp_path)
    with pytest.raises(OSError, match="disk full"):
        write(tmp_path / "out", "second", fail=True)
    assert files_in(tmp_path) == before
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_replacing_drops_our_old_files_and_keeps_the_users(tmp_path):
    write(tmp_path / "out", "first", name="old")
    (tmp_path / "out" / "notes.txt").write_text("mine")
    write(tmp_path / "out", "second")
    assert {path.name for path in (tmp_path / "out").iterdir()} == {"data", "notes.txt", MANIFEST}
    assert (tmp_path / "out" / "notes.txt").read_text() == "mine"
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_users_files_survive_inside_a_replaced_run(tmp_path):
    for text in ("first", "second"):
        with staged_folder(tmp_path / "run", "search") as folder:
            write(folder / "model", text)
            write_manifest(folder, "search")
        (tmp_path / "run" / "model" / f"{text}.txt").write_text("mine")
    assert (tmp_path / "run" / "model" / "first.txt").read_text() == "mine"
    assert (tmp_path / "run" / "model" / "data").read_text() == "second"


def test_a_folder_that_we_did_not_write_is_never_replaced(tmp_path):
    (tmp_path / "thesis.tex").write_text("years of work")
    for out in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(NFSparkError, match="Refusing to overwrite"):
            write(out, "model")
    assert files_in(tmp_path) == {"thesis.tex": b"years of work"}


def test_a_panel_is_not_replaced_by_a_model(tmp_path):
    write_manifest(tmp_path, "panel")
    with pytest.raises(NFSparkError, match="panel folder, not a model"):
        write(tmp_path, "model", kind="model")


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / MANIFEST).write_text(json.dumps({"kind": "model", "version": 99}))
    with pytest.raises(NFSparkError, match=r"format 99.*Upgrade"):
        read_manifest(tmp_path, "model")


def test_finished_work_is_kept_if_its_place_was_taken_meanwhile(tmp_path):
    def finish():
        with staged_folder(tmp_path / "out", "search") as folder:
            (folder / "data").write_text("finished")
            write_manifest(folder, "search")
            (tmp_path / "out").write_text("mine")

    with pytest.raises(NFSparkError, match=r"finished search is in .*out\.partial-"):
        finish()
    kept = [content for name, content in files_in(tmp_path).items() if not name.endswith(MANIFEST)]
    assert sorted(kept) == [b"finished", b"mine"]


@pytest.mark.parametrize("out", ["ftp://127.0.0.1/model", "s3:/bucket/model", "dbfs:/model"])
def test_a_uri_is_not_mistaken_for_a_local_folder(out):
    with pytest.raises(NFSparkError, match=r"cannot open ftp://|no full URI"):
        write(out, "model")


def test_a_kill_between_the_two_renames_loses_nothing(tmp_path):
    write(tmp_path / "out", "first")
    (tmp_path / "out").rename(tmp_path / "out.earlier-0123abcd")
    with pytest.raises(OSError, match="disk full"):
        write(tmp_path / "out", "second", fail=True)
    assert (tmp_path / "out/data").read_text() == "first"
