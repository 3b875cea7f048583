"""One writer at a time, and readers beside it."""

import errno
import fcntl
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

import nf_spark as nf
from nf_spark.estimators import folder as model_folder
from nf_spark.storage import locks, place_of, staged_folder, swap, write_manifest
from nf_spark.storage.files import files_beside
from nf_spark.storage.locks import locked
from tests.helpers import QUICK
from tests.storage.hdfs import mounted
from tests.storage.test_object_store import read, write

HOLD = "import sys; from nf_spark.storage.locks import locked\nwith locked(sys.argv[1]): print(flush=True); input()"


@pytest.fixture(params=["disk", "disk without flock", "s3", "hdfs"])
def out(request, tmp_path, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(locks, "RENEWAL_SECONDS", 0.3)
    monkeypatch.setattr(locks, "GRACE_SECONDS", 0.1)
    if request.param == "s3":
        return request.getfixturevalue("s3")(f"{tmp_path.name}/out")
    if request.param == "hdfs":
        mounted(monkeypatch, tmp_path / "hdfs")
        return "hdfs://namenode/shop/out"
    if request.param != "disk":
        monkeypatch.setattr(fcntl, "flock", no_locks)
    return tmp_path / "out"


def in_another_thread(work, *arguments, **named):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work, *arguments, **named).result()


def locks_beside(out):
    return list(files_beside(place_of(out), ".out"))


def test_a_second_writer_is_refused_until_the_first_has_ended(out):
    with staged_folder(out, "search") as folder:
        with pytest.raises(nf.NFSparkError, match="Another job is writing"):
            in_another_thread(write, out, data="second")
        (folder / "data").write_bytes(b"first")
        write_manifest(folder, "search")
    assert read(out) == {"data": "first"}
    in_another_thread(write, out, data="third")
    assert (read(out), locks_beside(out)) == ({"data": "third"}, [])


def test_writers_that_start_together_never_overlap(out):
    inside, counts, start = [], [], threading.Barrier(4)

    def enter(_):
        start.wait()
        with suppress(nf.NFSparkError), locked(out):
            inside.append(None)
            time.sleep(0.2)
            counts.append(len(inside))
            inside.pop()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(enter, range(4)))
    assert set(counts) == {1}


def test_the_lock_of_a_killed_process_is_free_at_once(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, tmp_path / "out"], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(nf.NFSparkError, match="Another job is writing"):
            write(tmp_path / "out", data="early")
        holder.kill()
    write(tmp_path / "out", data="late")
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_a_lease_that_is_not_renewed_is_taken_over_and_its_holder_cannot_publish(s3, monkeypatch):
    out = s3("silent/out")
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1)
    monkeypatch.setattr(locks, "RENEWAL_SECONDS", 1000)

    def silent():
        with staged_folder(out, "search") as folder:
            time.sleep(0.1)
            monkeypatch.setattr(locks, "RENEWAL_SECONDS", 0.3)
            in_another_thread(write, out, data="successor")
            write_manifest(folder, "search")

    with pytest.raises(nf.NFSparkError, match="another has taken over"):
        silent()
    assert read(out) == {"data": "successor"}


def test_a_second_fit_cannot_touch_the_first_ones_checkpoint_or_staging(small_panel, tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "GRACE_SECONDS", 0)
    with staged_folder(tmp_path / "model", "search") as folder:
        with pytest.raises(nf.NFSparkError, match="Another job is writing"):
            in_another_thread(nf.train, small_panel, tmp_path / "model", QUICK, resume=True)
        assert folder.is_dir()
        write_manifest(folder, "search")


@pytest.mark.skipif(sys.platform not in ("linux", "darwin"), reason="Other systems cannot exchange two folders.")
def test_a_replaced_folder_is_never_missing(tmp_path, monkeypatch):
    write(out := tmp_path / "out", data="old")
    rename, seen = Path.rename, []

    def rename_and_look(self, target):
        renamed = rename(self, target)
        seen.append((out / "data").read_text())
        return renamed

    monkeypatch.setattr(Path, "rename", rename_and_look)
    write(out, data="new")
    assert set(seen) == {"new"}


def test_without_an_exchange_a_reader_waits_for_the_second_rename(small_model, tmp_path, monkeypatch):
    shutil.copytree(small_model.path, tmp_path / "run/model")
    write_manifest(tmp_path / "run", "search")
    rename, readers = Path.rename, []
    with ThreadPoolExecutor(1) as pool:

        def rename_slowly(self, target):
            renamed = rename(self, target)
            if not os.path.lexists(tmp_path / "run"):
                readers.append(pool.submit(nf.load_model, tmp_path / "run/model"))
                time.sleep(0.3)
            return renamed

        monkeypatch.setattr(swap, "exchange", lambda *names: False)
        monkeypatch.setattr(Path, "rename", rename_slowly)
        with staged_folder(tmp_path / "run", "search") as folder:
            shutil.copytree(small_model.path, folder / "model")
            write_manifest(folder, "search")
        assert [reader.result().manifest["id"] for reader in readers] == [small_model.manifest["id"]]


def test_a_model_that_is_replaced_while_it_is_opened_is_not_a_mixture(small_panel, small_model, tmp_path, monkeypatch):
    shutil.copytree(small_model.path, out := tmp_path / "model")
    read_shared, newer = model_folder._read_shared, []

    def replace_first(*arguments):
        monkeypatch.undo()
        newer.append(nf.train(small_panel, out, QUICK | {"train": {"max_passes": 1}}))
        return read_shared(*arguments)

    monkeypatch.setattr(model_folder, "_read_shared", replace_first)
    assert nf.load_model(out).manifest["id"] == newer[0].manifest["id"] != small_model.manifest["id"]
