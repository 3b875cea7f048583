"""Quotas, from made-up folders in the layout of /proc and of the cgroup file systems."""

import math
import os

import pytest

from nf_spark.distributed.sessions import _embedded_conf
from nf_spark.settings import limits
from nf_spark.training.threads import Threads
from tests.helpers import ROOT

GB = 2**30
V2 = "30 24 0:26 {root} {home}/my\\040groups rw - cgroup2 cgroup2 rw\n"
V1 = (
    "24 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n"
    "31 24 0:27 {root} {home}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
    "32 24 0:28 {root} {home}/memory rw - cgroup cgroup rw,memory\n"
)


def process(home, mounts, groups, files, root="/"):
    for name, text in (files | {"cgroup": groups, "mountinfo": mounts.format(home=home, root=root)}).items():
        (home / name).parent.mkdir(parents=True, exist_ok=True)
        (home / name).write_text(str(text))
    return home


def quotas(folder):
    return limits.cpu_quota(folder), limits.ram_quota(folder)


def test_in_version_2_the_tightest_ancestor_binds(tmp_path):
    files = {"pod/cpu.max": "150000 100000\n", "pod/job/cpu.max": "max 100000\n", "other/cpu.max": "1 100000"}
    files |= {"pod/memory.max": 8 * GB, "pod/job/memory.max": 3 * GB, "pod/job/memory.high": "max\n"}
    files = {f"my groups/{name}": text for name, text in files.items()}
    assert quotas(process(tmp_path, V2, "0::/pod/job\n", files)) == (1.5, 3 * GB)


@pytest.mark.parametrize(("root", "own"), [("/", "yarn/app/"), ("/yarn/app", "")])
def test_in_version_1_each_controller_has_its_mount_which_may_show_only_a_part(tmp_path, root, own):
    files = {f"cpu/{own}cpu.cfs_quota_us": 400000, f"cpu/{own}cpu.cfs_period_us": 100000}
    files |= {f"cpu/{own}task/cpu.cfs_quota_us": -1, f"cpu/{own}task/cpu.cfs_period_us": 100000}
    files |= {f"memory/{own}memory.limit_in_bytes": 2 * GB}
    groups = "4:memory:/yarn/app\n2:cpu,cpuacct:/yarn/app/task\n1:name=systemd:/\n0::/\n"
    assert quotas(process(tmp_path, V1, groups, files, root)) == (4, 2 * GB)


def test_without_cgroups_there_is_no_quota(tmp_path):
    assert quotas(tmp_path) == (math.inf, math.inf)


def test_spark_and_the_trainer_follow_the_quota(tmp_path, monkeypatch):
    files = {"my groups/cpu.max": "50000 100000", "my groups/memory.max": 6 * GB}
    monkeypatch.setattr(limits, "_PROCESS", process(tmp_path, V2, "0::/\n", files))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr("torch.get_num_threads", lambda: 64)
    assert (_embedded_conf()["spark.driver.memory"], _embedded_conf()["spark.sql.shuffle.partitions"]) == ("2048m", "2")
    assert Threads.usable().count == 1
    assert limits.thread_pool_defaults()["OMP_NUM_THREADS"] == "1"


def test_no_other_file_asks_the_host():
    asks = ("cpu_count", "virtual_memory", "sched_getaffinity", "/sys/fs/cgroup")
    files = [path for path in (ROOT / "nf_spark").rglob("*.py") if any(ask in path.read_text() for ask in asks)]
    assert [path.name for path in files] == ["limits.py"]
