import re

import pandas as pd
import yaml
from pydantic import BaseModel

import nf_spark as nf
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
    (smallest,), (features,) = (map(yaml.safe_load, blocks(page, "yaml")) for page in ("README.md", "docs/data.md"))
    settings = nf.load_settings(smallest | features)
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

    assert set(keys(Settings)) - words("configuration.md", "data.md") == set()
    assert {name for name in nf.__all__ if getattr(nf, name)} - words("usage.md") == set()
