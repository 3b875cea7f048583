"""No purchase may inform a prediction for its own day or an earlier one, and no test purchase a parameter."""

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from tests.helpers import QUICK, TRIP, fitted_files
from tests.panels import plain_panel

SCORES = ["category_probability", "probability", "units"]


def with_other_purchases(tables, changed):
    """The `changed` trips all buy five of the first item and one of the last, and nothing else."""
    trips, items = tables["trips"][changed][TRIP], tables["items"].item_id
    kept = tables["choices"].merge(tables["trips"][~changed][TRIP])
    new = trips.assign(item_id=items.iloc[0], quantity=5.0), trips.assign(item_id=items.iloc[-1], quantity=1.0)
    return tables | {"choices": pd.concat([kept, *new], ignore_index=True)}


def predictions(model, panel, folder):
    splits = (pd.read_parquet(nf.predict(model, panel, folder / one, split=one)) for one in ("train", "test"))
    return pd.concat(splits).sort_values([*TRIP, "item_id"], ignore_index=True)


@pytest.mark.parametrize("split", ["train", "test"])
def test_one_days_purchases_move_only_the_predictions_for_later_days(
    tiny_store_tables, tiny_store_panel, tiny_store_model, tmp_path, split
):
    trips = tiny_store_tables["trips"]
    dates = np.unique(trips.date[trips.split == split])
    date = dates[len(dates) // 2]
    other = plain_panel(with_other_purchases(tiny_store_tables, trips.date == date), tmp_path / "panel")
    before = predictions(tiny_store_model, tiny_store_panel, tmp_path / "before")
    after = predictions(tiny_store_model, other, tmp_path / "after")
    pd.testing.assert_frame_equal(after[after.date <= date], before[before.date <= date], rtol=1e-12)
    moved = ~np.isclose(after[SCORES], before[SCORES], rtol=1e-6).all(1)
    # Everyone's recent demand carries it to households that did not shop that day.
    assert moved[after.date == dates[len(dates) // 2 + 1]].mean() > 0.9


@pytest.mark.parametrize("train", [{}, {"sampled_items": 2, "sampled_categories": 2}], ids=["exact", "sampled"])
def test_no_test_purchase_moves_a_parameter(tiny_store_tables, tiny_store_panel, tmp_path, train):
    late = tiny_store_tables["trips"].split.isin(["test", "unscored"])
    other = plain_panel(with_other_purchases(tiny_store_tables, late), tmp_path / "panel")
    settings = QUICK | {"train": {"max_passes": 4, **train}}
    first, second = (nf.train(one, tmp_path / name, settings) for name, one in (("a", tiny_store_panel), ("b", other)))
    assert first.has_history
    assert fitted_files(first.path) == fitted_files(second.path)


def test_a_model_carries_the_history_of_its_last_day(tiny_store_tables, tiny_store_panel, tiny_store_model, tmp_path):
    tables = tiny_store_tables
    trips = tables["trips"][tables["trips"].split == "test"]
    first = trips[trips.date == trips.date.min()]
    with_panel = predictions(tiny_store_model, tiny_store_panel, tmp_path).merge(first[TRIP])
    alone = tiny_store_model.predict(first, tables["prices"], promotions=tables["promotions"])
    np.testing.assert_allclose(alone.sort_values([*TRIP, "item_id"])[SCORES], with_panel[SCORES], rtol=1e-6)

    # Without newer receipts it does not conclude that the household has stayed away.
    prices = tables["prices"].drop_duplicates("item_id")[["item_id", "price"]]
    soon, late = (
        tiny_store_model.predict(first.assign(date=first.date + pd.Timedelta(weeks=weeks)), prices) for weeks in (1, 50)
    )
    np.testing.assert_allclose(late[SCORES], soon[SCORES], rtol=1e-9)


def test_history_needs_a_split_by_time(small_panel, tmp_path):
    with pytest.raises(nf.NFSparkError, match=r"model\.item\.history needs a panel that is split by time"):
        nf.train(small_panel, tmp_path / "model", QUICK | {"model": {"item": {"history": True}}})
