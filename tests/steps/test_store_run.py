"""`run` with the store preset, from raw logs to the report."""

import json

import pandas as pd
import pytest

import nf_spark as nf
from tests.reporting.made_up import words


@pytest.mark.slow
def test_a_stores_run_takes_every_step_and_its_bridge_starts_from_the_receipts(spark, tmp_path):
    conf = nf.simulate(tmp_path / "shop", households=60, items=8, categories=4, lines=8000, store=True)
    changes = ["tracking.enabled=false", "train.max_passes=6", "panel.shards=2"]
    tables = nf.run(nf.load_settings(conf, changes), tmp_path / "run")
    assert json.loads((tmp_path / "run/_nf-spark.json").read_text())["skipped"] == {}

    lines = pd.read_csv(tmp_path / "shop/lines.csv", parse_dates=["time"], dtype={"item_id": str})
    late = lines[lines.time > lines.time.max() - pd.Timedelta(weeks=8)]
    goods = late[late.item_id != "bag"]
    bridge, summary = tables["bridge"].set_index("step"), tables["reconciliation"].iloc[0]
    assert bridge.revenue[["receipts", "modelled"]].tolist() == pytest.approx([late.amount.sum(), goods.amount.sum()])
    assert bridge.units[["modelled", "shelf_prices"]].tolist() == pytest.approx([goods.quantity.sum()] * 2)
    assert abs(summary.units_error) < 0.2
    page = words(tmp_path / "run/report.html")
    assert f"The model covers {goods.amount.sum() / late.amount.sum():.1%} of the revenue" in page
    assert "Regression, with promotions" in page
    assert "For a temporary cut" in page
    assert "include the effect of displays" not in page
