"""What `make test-quick` selects."""

import subprocess
import sys

from tests.helpers import ROOT

TESTS = """
import os, subprocess, pytest

@pytest.fixture
def spark(): raise AssertionError
@pytest.fixture
def panel(spark): ...

def test_through_another_fixture(panel): ...
@pytest.mark.jvm
def test_marked(): raise AssertionError
@pytest.mark.slow
def test_slow(): raise AssertionError
def test_unmarked(): subprocess.run([os.environ["JAVA_HOME"] + "/bin/java", "-version"])
def test_plain(): ...
"""


def test_tests_that_need_a_jvm_are_left_out_and_one_that_starts_it_unmarked_fails(tmp_path):
    (tmp_path / "test_sample.py").write_text(TESTS)
    command = [sys.executable, "-m", "pytest", "-p", "tests.quick", "--quick", "--rootdir", tmp_path, tmp_path]
    said = subprocess.run([*command, "-c", "/dev/null"], cwd=ROOT, capture_output=True, text=True).stdout
    assert "1 failed, 1 passed, 3 deselected" in said
    assert "test_unmarked" in said
    assert "It started a JVM" in said
