"""The contracts are in pyproject.toml."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.helpers import ROOT


def lint_imports(folder):
    command = [Path(sys.executable).with_name("lint-imports"), "--no-cache"]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def test_a_package_imports_only_those_below_it():
    done = lint_imports(ROOT)
    assert done.returncode == 0, done.stdout + done.stderr


def test_an_import_from_above_breaks_the_contract(tmp_path):
    shutil.copytree(ROOT / "nf_spark", tmp_path / "nf_spark", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    (tmp_path / "nf_spark/panel/upward.py").write_text("import nf_spark.training.plan\n")
    done = lint_imports(tmp_path)
    assert done.returncode == 1
    assert "nf_spark.panel.upward -> nf_spark.training.plan" in done.stdout
