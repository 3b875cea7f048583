"""`pytest --quick` leaves out the tests that need a JVM, and those marked `slow`.

A test needs a JVM if it uses the fixture `spark`, directly or not, or is marked `jvm`. Any other test finds a stand-in
for Java, also from its subprocesses, and fails if it runs that.
"""

import os
import shlex
import tempfile
from pathlib import Path

import pytest

_ATTEMPT = pytest.StashKey[Path]()
_JVM_FIXTURES = {"spark", "cli_run"}


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run only the fast tests that need no JVM")


def pytest_configure(config):
    config.addinivalue_line("markers", "jvm: starts a JVM other than through the fixture `spark`")
    config.addinivalue_line("markers", "slow: needs no JVM, but takes too long for --quick")
    if config.getoption("quick"):
        home = tempfile.TemporaryDirectory()
        config.add_cleanup(home.cleanup)
        config.stash[_ATTEMPT] = attempt = Path(home.name, "attempt")
        (java := Path(home.name, "bin", "java")).parent.mkdir()
        java.write_text(f"#!/bin/sh\ntouch {shlex.quote(str(attempt))}\nexit 1\n")
        java.chmod(0o755)
        os.environ["JAVA_HOME"] = home.name


def _is_quick(item):
    return _JVM_FIXTURES.isdisjoint(item.fixturenames) and not any(map(item.get_closest_marker, ("jvm", "slow")))


def pytest_collection_modifyitems(config, items):
    if config.getoption("quick"):
        config.hook.pytest_deselected(items=[item for item in items if not _is_quick(item)])
        items[:] = filter(_is_quick, items)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if (attempt := item.config.stash.get(_ATTEMPT, None)) and attempt.exists():
        attempt.unlink()
        report.outcome, report.longrepr = "failed", "It started a JVM. Use the fixture `spark`, or mark it `jvm`."
    return report
