"""Say in one sentence each what `make setup` lacks. This runs before anything is installed, on any Python 3."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path


def java_version() -> int:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which(str(Path(home) / "bin" / "java") if home else "java")
    if java is None:
        return 0
    said = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
    found = re.search(r'version "(\d+)', said)
    return int(found.group(1)) if found else 0


def main() -> None:
    needs = [
        (
            sys.version_info >= (3, 11),
            "Python 3.11 or newer is needed: get it from python.org, then run make with PYTHON=path/to/python3.",
        ),
        (
            importlib.util.find_spec("ensurepip") is not None,
            "Python's venv module is needed: install it with `apt install python3-venv`.",
        ),
        (
            Path(sysconfig.get_path("include"), "Python.h").exists(),
            "Python's C headers are needed to build Horovod: install them with `apt install python3-dev`.",
        ),
        (
            java_version() >= 17,
            "Java 17 or newer is needed, on PATH or at JAVA_HOME: install it with "
            "`apt install openjdk-17-jre-headless` or `brew install openjdk@17`.",
        ),
        (
            shutil.which(os.environ.get("CXX", "c++").split()[0]) is not None,
            "A C++ compiler is needed to build Horovod: install it with `apt install g++` or `xcode-select --install`.",
        ),
    ]
    missing = [sentence for met, sentence in needs if not met]
    if missing:
        sys.exit("\n".join(missing))


if __name__ == "__main__":
    main()
