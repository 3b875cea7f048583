"""The cores and RAM that this process may use: the machine's, within the quotas of its cgroups, v1 or v2."""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")
# The variables from which OpenMP, OpenBLAS and MKL take the size of their thread pools.
_POOLS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def usable_cores() -> int:
    """A fractional quota is rounded up, as the JVM does."""
    return max(1, math.ceil(min(_visible_cores(), cpu_quota(_PROCESS))))


def usable_ram() -> int:
    """In bytes."""
    import psutil

    return int(min(psutil.virtual_memory().total, ram_quota(_PROCESS)))


def thread_pool_defaults() -> dict[str, str]:
    """Environment variables for libraries that would start a thread for each of the host's cores."""
    return dict.fromkeys(_POOLS, str(usable_cores())) if usable_cores() < _visible_cores() else {}


def _visible_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def cpu_quota(process: Path) -> float:
    """In cores. `process` is a folder of /proc."""
    quotas = [math.inf]
    for group in _groups(process, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            if len(found := _numbers(group, names)) == 2 and min(found) > 0:
                quotas.append(found[0] / found[1])
    return min(quotas)


@cache
def ram_quota(process: Path) -> float:
    """Beyond memory.high a process is throttled, so that counts as a limit."""
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    found = (size for group in _groups(process, "memory") for name in names for size in _numbers(group, [name]))
    return min((size for size in found if size > 0), default=math.inf)


def _numbers(group: Path, names: list[str]) -> list[int]:
    """Empty if a file is missing, or says "max"."""
    with suppress(OSError, ValueError):
        return [int(word) for name in names for word in (group / name).read_bytes().split()]
    return []


def _groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's cgroup and of its visible ancestors, whose limits all apply."""
    try:
        memberships, mounts = (os.fsdecode((process / name).read_bytes()) for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    # A line is ID:CONTROLLERS:PATH, and that of v2 names no controller.
    lines = (line.split(":", 2) for line in memberships.splitlines())
    paths = {name: PurePosixPath(path) for _, names, path in lines for name in names.split(",")}
    for line in mounts.splitlines():
        place, _, kind = (part.split() for part in line.partition(" - "))
        in_v1 = kind[0] == "cgroup" and controller in kind[-1].split(",")
        if path := paths.get(controller if in_v1 else "") if in_v1 or kind[0] == "cgroup2" else None:
            root, point = (re.sub(r"\\(\d{3})", lambda code: chr(int(code[1], 8)), text) for text in place[3:5])
            # A container may have mounted only its own part of the tree.
            own = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            yield from (Path(point, part) for part in (own, *own.parents))
