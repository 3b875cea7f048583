import json
import os
import re
import subprocess

import pandas as pd
import typer
import yaml
from pydantic import BaseModel

import nf_spark as nf
from nf_spark.cli import app
from nf_spark.settings.schema import Settings
from tests.helpers import ROOT


def blocks(page, language):
    found = re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)
    assert found
    return found


def test_the_readmes_python_runs(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks("README.md", "python")), {})
    printed = capsys.readouterr().out
    assert "[100 rows x 5 columns]" in printed
    before, after = map(float, re.search(r"00000003 +(\S+) +(\S+)", printed).groups())
    assert after > before > 0
    assert pd.read_csv("runs/scores/fit.csv").predicted_over_actual.between(0.95, 1.05).all()


def test_the_documented_settings_are_valid():
    (smallest,), sections = (map(yaml.safe_load, blocks(page, "yaml")) for page in ("README.md", "docs/data.md"))
    settings = nf.load_settings(smallest | {name: keys for block in sections for name, keys in block.items()})
    assert settings.households.features["age"].buckets == [45, 55]


def test_every_setting_and_public_name_is_documented():
    def keys(section):
        for name, field in section.model_fields.items():
            yield field.alias or name
            for kind in (field.annotation, *getattr(field.annotation, "__args__", ())):
                if isinstance(kind, type) and issubclass(kind, BaseModel):
                    yield from keys(kind)

    def words(*pages):
        text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in pages)
        return set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))))

    pages = "configuration.md", "data.md", "receipts.md", "shelf-prices.md"
    assert set(keys(Settings)) - words(*pages) == set()
    assert {name for name in nf.__all__ if getattr(nf, name)} - words("usage.md") == set()


def test_every_documented_command_parses():
    manual = "".join(page.read_text(encoding="utf-8") for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")))
    text = "".join(re.findall(r"```sh\n(.*?)```", manual, re.DOTALL)).replace("\\\n", "")
    lines = re.findall(r"^(?:nf-spark |spark-submit .*jobs/)([\w-]+)(?:\.py)?([^#&\n]*)", text, re.MULTILINE)
    commands = typer.main.get_command(app).commands
    assert {name for name, _ in lines} >= commands.keys()
    for name, arguments in lines:
        known = {flag for parameter in commands[name.replace("_", "-")].params for flag in parameter.opts}
        assert set(re.findall(r"--[\w-]+", arguments)) <= known
        nf.load_settings(None, re.findall(r"--set (\w+\.[\w.]+=[\w.]+)", arguments))


def test_the_databricks_job_has_only_fields_that_its_sdk_knows():
    from databricks.sdk.service.jobs import JobSettings

    job = json.loads((ROOT / "conf/clusters/databricks.json").read_text(encoding="utf-8"))
    assert JobSettings.from_dict(job).as_dict() == job


def test_the_discovery_script_lists_gpus_as_spark_expects(tmp_path):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 0; echo 1\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    path = {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
    printed = subprocess.check_output(ROOT / "conf/clusters/find-gpus.sh", env=path)
    assert json.loads(printed) == {"name": "gpu", "addresses": ["0", "1"]}
