"""What was stored keeps its meaning when a later release changes a preset or adds a setting."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
from pydantic import create_model

import nf_spark as nf
from nf_spark.estimators.design import design_for
from nf_spark.settings import model, stored
from nf_spark.settings.base import flattened, merged
from nf_spark.settings.schema import Settings
from nf_spark.tuning.trial import Trial
from tests.helpers import ROOT

RELEASED = ROOT / "tests/formats/v1"
RELEASED_KEYS = {path.stem for path in (RELEASED / "search/trials").glob("item-*.json")}


def extended(section, **fields):
    return create_model(section.__name__, __base__=section, **fields)


@pytest.fixture
def later_settings(monkeypatch):
    """The settings of a release that has added three switches, all on by default."""
    item = extended(model.ItemStageSettings, novelty=(bool, True))
    category = extended(model.CategoryStageSettings, novelty=(bool, True))
    whole = extended(model.ModelSettings, item=(item, ...), category=(category, ...))
    train = extended(model.TrainSettings, novelty=(bool, True))
    monkeypatch.setattr(stored, "ModelSettings", whole)
    for section in ("model.item", "model.category", "train"):
        monkeypatch.setitem(stored.ADDED, f"{section}.novelty", False)
    return extended(Settings, model=(whole, ...), train=(train, ...))


def test_every_setting_of_a_fit_says_what_its_absence_means():
    present = dict(flattened(Settings().model_dump(include={"model", "train"}))).keys()
    declared = {*dict(flattened(stored.VERSION_1)), *stored.ADDED, *stored.OPERATIONAL}
    assert present == declared, "Declare each new setting in nf_spark/settings/stored.py."


@pytest.mark.parametrize("name", ["model", "paper", "nested-hpf", "mixed-intercepts"])
def test_a_missing_key_has_its_released_value_whatever_the_preset_has_become(name, tmp_path, monkeypatch):
    expected = nf.load_model(RELEASED / name).design.settings
    folder = shutil.copytree(RELEASED / name, tmp_path / name)
    design = json.loads((folder / "design.json").read_text())
    for section, keys in {"item": ["price", "centre"], "logit": ["price", "form", "hpf_controls"]}.items():
        for key in keys:
            design["settings"].get(section, {}).pop(key, None)
    (folder / "design.json").write_text(json.dumps(design))
    price = "log" if name == "paper" else "linear"
    changes = {"item": {"price": price, "centre": name == "paper"}, "logit": {"price": price, "form": "mnl"}}
    monkeypatch.setitem(model.PRESETS, expected.preset, merged(model.PRESETS[expected.preset], changes))
    assert nf.load_model(folder).design.settings == expected


def test_a_model_from_before_a_setting_opens_without_its_effect(later_settings):
    settings = nf.load_model(RELEASED / "model").design.settings
    assert (settings.item.novelty, settings.category.novelty) == (False, False)


def test_a_checkpoint_from_before_a_setting_was_made_without_its_effect(later_settings):
    inputs = stored.stored_inputs({"model.item.novelty": "True"})
    assert (inputs["model.item.novelty"], inputs["train.novelty"]) == ("True", "False")


def item_keys(kind, changes):
    """Those of the released search's two trials of the item stage, with what version 1 lacked switched off."""
    panel, keys = nf.Panel(RELEASED / "panel"), set()
    released = nf.load_settings(RELEASED / "conf.yaml", [f"{key}={json.dumps(off)}" for key, off in BEFORE.items()])
    for factors in (1, 2):
        given = merged(released.model_dump(include={"model", "train"}), {"model": {"item": {"factors": factors}}})
        settings = kind.model_validate(merged(given, changes))
        keys.add(Trial("item", {}, settings, design_for(panel, settings.model), panel, Path()).key)
    return keys


BEFORE = dict(stored.ADDED)
OFF = {"model": {"item": {"novelty": False}}, "train": {"novelty": False}}


def test_a_new_setting_changes_a_trials_key_only_where_it_changes_the_fit(later_settings):
    assert len(RELEASED_KEYS) == (pd.read_csv(RELEASED / "search/trials.csv").stage == "item").sum()
    assert item_keys(later_settings, OFF) == RELEASED_KEYS
    for on in ({"model": {"item": {"novelty": True}}}, {"train": {"novelty": True}}):
        assert item_keys(later_settings, merged(OFF, on)).isdisjoint(RELEASED_KEYS)


def test_a_changed_default_does_not_reuse_trials_of_the_old_one():
    later = extended(Settings, train=(extended(model.TrainSettings, sampled_items=(int | str, 3)), ...))
    assert item_keys(later, {"train": {"sampled_items": "auto"}}) == RELEASED_KEYS
    assert item_keys(later, {"train": {"sampled_items": 3}}).isdisjoint(RELEASED_KEYS)
