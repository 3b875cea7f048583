from shutil import copytree

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import nf_spark as nf
from nf_spark.estimators.design import design_for
from nf_spark.panel import aisle
from tests.helpers import ROOT, TRIP, day, shelves

PANEL = ROOT / "tests/formats/v1/panel"


@pytest.mark.parametrize("width", [3, 100])
def test_the_reference_is_the_mean_over_training_trips(small_panel, tables, width, monkeypatch):
    monkeypatch.setattr(aisle, "WIDTH", width)
    found, ids = design_for(small_panel, nf.load_settings().model).reference, small_panel.items.item_id
    rows = shelves(tables).query("split == 'train'")
    prices = rows[rows.available].set_index("item_id").price
    np.testing.assert_allclose(found.price, prices.groupby("item_id").mean()[ids], rtol=1e-12)
    np.testing.assert_allclose(found.log_price, np.log(prices).groupby("item_id").mean()[ids], rtol=1e-12)
    np.testing.assert_allclose(found.item_offered, rows.pivot_table("available", "zone", "item_id")[ids], rtol=1e-12)
    offered = rows.groupby([*TRIP, "zone", "category"], as_index=False).available.any()
    assert not offered.available.all()
    np.testing.assert_allclose(found.category_offered, offered.pivot_table("available", "zone", "category"), rtol=1e-12)


def test_an_item_that_no_training_trip_saw_is_referred_to_its_listed_prices(tmp_path):
    path = copytree(PANEL, tmp_path / "panel") / "prices.parquet"
    prices = pd.read_parquet(path)
    late = prices.item_id == "003"
    prices.loc[late, "date"] += day(400) - day(0)
    prices.to_parquet(path, schema=pq.read_schema(path), index=False)
    panel = nf.Panel(path.parent)
    found, item = design_for(panel, nf.load_settings().model).reference, (panel.items.item_id == "003").argmax()
    assert found.price[item] == pytest.approx(prices.price[late].mean())
    assert found.log_price[item] == pytest.approx(np.log(prices.price[late].mean()))
    assert not found.item_offered[:, item].any()
