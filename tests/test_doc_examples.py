"""The manual's worked examples give the output that it shows."""

import doctest
import re
import shutil

import pandas as pd
import pytest

import nf_spark as nf
from tests.helpers import ROOT


@pytest.mark.parametrize(
    "page", ["decisions", "evaluation", "forecast", "new-households", "new-items", "recommendations"]
)
def test_a_worked_example_prints_what_its_page_shows(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "tests/formats/v1", tmp_path / "tests/formats/v1")
    monkeypatch.chdir(tmp_path)
    (text,) = re.findall(r"```pycon\n(.*?)```", (ROOT / f"docs/{page}.md").read_text(encoding="utf-8"), re.DOTALL)
    example = doctest.DocTestParser().get_doctest(text, {"nf": nf, "pd": pd}, page, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert attempted
    assert not failed
