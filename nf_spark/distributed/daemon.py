"""Spark's Python daemon, for the sessions that we start on one machine. It must not import PySpark at the top.

Spark puts its own archives first on a worker's path. They hold no bytecode, so every worker, and every process that a
worker starts, would spend a second or two compiling PySpark, though the same files lie installed around them.
"""

import os
import sys
from importlib.machinery import PathFinder
from pathlib import Path


def archives_of_installed_spark(paths: list[str]) -> set[str]:
    """Those of `paths` that lie inside the PySpark to which the others lead. Any other Spark's archives are needed."""
    archives = {path for path in paths if path.endswith((".zip", ".jar"))}
    installed = PathFinder.find_spec("pyspark", [path for path in paths if path not in archives])
    if installed is None or installed.origin is None:
        return set()
    home = Path(installed.origin).resolve().parent
    return {path for path in archives if Path(path).resolve().is_relative_to(home)}


def prefer_installed_spark() -> None:
    """In this process, and in those that it starts."""
    needless = archives_of_installed_spark(sys.path)
    sys.path[:] = [path for path in sys.path if path not in needless]
    inherited = os.environ.get("PYTHONPATH", "").split(os.pathsep)
    os.environ["PYTHONPATH"] = os.pathsep.join(path for path in inherited if os.path.normpath(path) not in needless)


if __name__ == "__main__":
    prefer_installed_spark()
    from pyspark import daemon

    daemon.manager()
