import os
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from tests.helpers import QUICK, TRIP, day, shelves

TRIPS = pd.DataFrame({"household_id": ["h20", "h03", "h20"], "date": ["2024-01-10", "2024-01-10", "2030-06-01"]})
PRICES = pd.DataFrame({"item_id": [f"{n:03d}" for n in range(15)], "price": 2.0})


def probabilities(model, prices=PRICES, availability=None):
    rows = model.predict(TRIPS, prices, availability)
    return rows.pivot(index=TRIP, columns="item_id", values="probability")


def test_predictions_cover_every_trip_and_item_and_add_up(small_model, small_panel, tables, tmp_path):
    written = pd.read_parquet(nf.predict(small_model, small_panel, tmp_path / "predictions"))
    assert list(written.columns) == ["household_id", "date", "item_id", "category_probability", "probability"]
    rows = shelves(tables).query("split == 'test'").merge(written, how="outer", validate="1:1")
    assert not rows.available.all()
    assert ((rows.probability > 0) == rows.available).all()
    np.testing.assert_allclose(
        rows.groupby([*TRIP, "category"]).probability.transform("sum"), rows.category_probability
    )
    assert rows.category_probability.max() < 1

    trips = tables["trips"].query("split == 'test'")
    pd.testing.assert_frame_equal(
        *(
            frame.sort_values([*TRIP, "item_id"], ignore_index=True)
            for frame in (small_model.predict(trips, tables["prices"], tables["availability"]), written)
        )
    )


@pytest.mark.parametrize("change", ["dearer", "out of stock"])
def test_lost_demand_goes_to_the_same_category_and_to_not_buying(small_model, change):
    before = probabilities(small_model)
    if change == "dearer":
        after = probabilities(small_model, PRICES.assign(price=[3.0, *[2.0] * 14]))
    else:
        after = probabilities(small_model, PRICES, pd.DataFrame({"item_id": ["000"], "available": [False]}))
    gain = (after - before).to_numpy()
    assert (gain[:, 0] < 0).all()
    assert (gain[:, 1:7] > 0).all()
    assert (gain[:, :7].sum(1) < 0).all()
    assert (gain[:, 7:] == 0).all()


def test_extreme_prices_and_an_empty_category_give_no_nan(small_model):
    found = probabilities(small_model, PRICES.assign(price=[1e-9, 1e12, *[2.0] * 13]).head(12))
    assert np.isfinite(found.to_numpy()).all()
    assert (found[["012", "013", "014"]] == 0).all(axis=None)


@pytest.mark.parametrize(
    ("trips", "prices", "message"),
    [
        (TRIPS.assign(date="10/01/2024"), PRICES, "'10/01/2024' is not a date"),
        (TRIPS, PRICES.assign(item_id=range(15)), "does not know the item '0'"),
        (TRIPS, PRICES.assign(price=0), "above zero"),
        (TRIPS, pd.concat([PRICES, PRICES]).assign(date=day(1)), "several rows for the item '000'"),
        (TRIPS, PRICES.assign(zone="north"), "trips has no column 'zone'"),
    ],
)
def test_a_bad_scenario_is_named(small_model, trips, prices, message):
    with pytest.raises(nf.NFSparkError, match=message):
        small_model.predict(trips, prices)


def test_a_model_is_plain_data_and_predicts_without_java(small_model, small_panel, tmp_path):
    assert {path.suffix for path in small_model.path.rglob("*.*")} == {".json", ".jsonl", ".parquet", ".safetensors"}
    command = [
        "-m",
        "nf_spark",
        "predict",
        "--model",
        small_model.path,
        "--panel",
        small_panel.path,
        "--out",
        tmp_path / "alone",
    ]
    subprocess.run([sys.executable, *command], env=os.environ | {"PATH": "", "JAVA_HOME": str(tmp_path)}, check=True)
    on_spark = nf.predict(small_model, small_panel, tmp_path / "on_spark")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "alone"), pd.read_parquet(on_spark))


@pytest.mark.parametrize("damaged", ["shared.safetensors", "households/part-00001.parquet"])
def test_a_truncated_model_is_reported(small_model, small_panel, tmp_path, damaged):
    shutil.copytree(small_model.path, tmp_path / "model")
    os.truncate(tmp_path / "model" / damaged, 100)
    with pytest.raises(nf.NFSparkError, match="damaged"):
        nf.predict(tmp_path / "model", small_panel, tmp_path / "predictions")
    assert [path.name for path in tmp_path.iterdir()] == ["model"]


def test_a_model_is_not_paired_with_another_shops_panel(small_model, shop_panel, tmp_path):
    with pytest.raises(nf.NFSparkError, match="trained on other items"):
        nf.predict(small_model, shop_panel, tmp_path / "predictions")


def test_a_model_whose_folder_was_retrained_does_not_mix_the_two_fits(small_panel, tmp_path):
    first, _ = (nf.train(small_panel, tmp_path / "model", nf.load_settings(QUICK, [f"train.seed={n}"])) for n in (0, 1))
    with pytest.raises(nf.NFSparkError, match="replaced after it was opened"):
        first.predict(TRIPS, PRICES)
