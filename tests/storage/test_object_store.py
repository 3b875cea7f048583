"""Folders behind a URI, on an S3-compatible server."""

import io

import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.errors import without_secrets
from nf_spark.storage import MANIFEST, locate, place_of, read_manifest, remote_commit, staged_folder, write_manifest
from nf_spark.storage.files import files_under
from nf_spark.storage.places import Remote
from tests.helpers import QUICK, UNTRACKED
from tests.servers import SECRET


class Killed(BaseException):
    pass


def write(out, **files):
    with staged_folder(out, "search") as folder:
        for name, text in files.items():
            (folder / name).write_bytes(text.encode())
        write_manifest(folder, "search")


def read(out):
    folder = locate(out)
    return {name: (folder / name).read_bytes().decode() for name in read_manifest(folder, "search")["contents"]}


@pytest.mark.parametrize("copies", [0, 1, 2])
def test_a_move_that_is_cut_short_shows_one_whole_folder_and_is_finished_later(s3, monkeypatch, copies):
    out, copy, done = s3(f"cut{copies}/model"), remote_commit.copy_file, []
    write(out, first="old", gone="old")
    (place_of(out) / "notes").write_bytes(b"mine")

    def copy_a_few(source, target):
        if len(done) == copies:
            raise Killed
        done.append(copy(source, target))

    def die_before_the_manifest(path, data, put=Remote.write_bytes):
        if len(done) == 2:
            raise Killed
        return put(path, data)

    with monkeypatch.context() as patch, pytest.raises(Killed):  # noqa: PT012
        patch.setattr(remote_commit, "copy_file", copy_a_few)
        patch.setattr(Remote, "write_bytes", die_before_the_manifest)
        write(out, first="new", second="new")
    assert read(out) == {"first": "new", "second": "new"}
    write(out, third="newest")
    assert read(out) == {"third": "newest"}
    assert set(files_under(place_of(out).parent)) == {"model/third", "model/notes", f"model/{MANIFEST}"}


def test_a_prefix_that_we_did_not_write_is_never_replaced(s3):
    (place_of(s3("theirs")) / "thesis.tex").write_bytes(b"years of work")
    with pytest.raises(nf.NFSparkError, match=r"Refusing to overwrite s3://bucket/theirs\.") as refusal:
        write(s3("theirs"), data="model")
    assert SECRET not in str(refusal.value)
    assert list(files_under(place_of(s3("theirs")))) == ["thesis.tex"]


def test_tables_panels_models_and_results_go_through_uris(s3, prepared_panel, tmp_path):
    nf.export(prepared_panel, s3("all/tables"))
    panel = nf.prepare_tables(s3("all/tables"), s3("all/panel"), {"panel": {"shards": 3}})
    # Two JVMs may list a column's encodings in different orders, so the bytes cannot be compared.
    assert panel.manifest == prepared_panel.manifest
    for name in panel.manifest["contents"]:
        read = pd.read_csv if name.endswith(".csv") else pd.read_parquet
        again = read(io.BytesIO((panel.path / name).read_bytes()))
        pd.testing.assert_frame_equal(again, read(prepared_panel.path / name), check_exact=True)
    nf.train(s3("all/panel"), s3("all/model"), QUICK | {"train": QUICK["train"] | {"checkpoint_seconds": 0}})
    place_of(s3("all/cut.csv")).write_bytes(b"item_id,price_factor\n000,0.8\n")
    cut = pd.DataFrame({"item_id": ["000"], "price_factor": [0.8]})
    found = nf.whatif(s3("all/model"), panel, s3("all/cut.csv"), s3("all/whatif"), UNTRACKED)
    local = nf.train(prepared_panel, tmp_path / "model", QUICK)
    pd.testing.assert_frame_equal(found["items"], nf.whatif(local, prepared_panel, cut, None, UNTRACKED)["items"])
    stored = files_under(everything := place_of(s3("all")))
    assert {name.partition("/")[0] for name in stored} == {"tables", "panel", "model", "whatif", "cut.csv"}
    assert not any(SECRET.encode() in (everything / name).read_bytes() for name in stored)


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("see s3://key:a/b+c@bucket/x now", "see s3://***@bucket/x now"),
        ("postgresql://me:p@ss@host:5432/db", "postgresql://***@host:5432/db"),
        ("https://token@host/x", "https://***@host/x"),
        ("abfs://box@account.dfs.core.windows.net/x?sig=abc&se=1", "abfs://box@account.dfs.core.windows.net/x?***"),
        ("hdfs://host:8020/mail/me@example", "hdfs://host:8020/mail/me@example"),
    ],
)
def test_only_the_secret_parts_of_a_uri_are_masked(text, shown):
    assert without_secrets(text) == shown
