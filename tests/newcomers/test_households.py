import logging
import shutil

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from benchmarks.fold_in import scores, tenth_of, without
from nf_spark.newcomers.households import fold_in
from nf_spark.newcomers.items import add_items
from nf_spark.panel.read import Panel
from tests.helpers import QUICK, ROOT, UNTRACKED, files_in

STORED = ROOT / "tests/formats/v1"
PANEL = STORED / "panel"
KINDS = ["model", "counting", "hpf", "nested-hpf", "mixed-intercepts"]
COLUMNS = ["household_id", "date", "zone", "item_id"]
ONE = pd.DataFrame([("new", "2024-01-08", "north", "002")], columns=COLUMNS)


def receipts_of(*ids):
    """The training trips of the stored panel's households, under the ids new-ID."""
    items = pd.read_parquet(PANEL / "items.parquet").item_id
    trips = pd.read_parquet(PANEL / "trips").query("split == 'train' and household_id in @ids").explode("items")
    return trips.assign(household_id="new-" + trips.household_id, item_id=trips["items"].map(items))[COLUMNS]


def features_of(*ids):
    table = pd.read_parquet(PANEL / "households").query("household_id in @ids")
    return table.assign(household_id="new-" + table.household_id)


def predicted(model, household):
    assert model.knows(np.array([household], object)).all()
    prices = pd.DataFrame({"item_id": [f"{n:03d}" for n in range(15)], "price": 2.0 + np.arange(15) % 3 / 10})
    rows = model.predict(pd.DataFrame({"household_id": [household], "date": "2024-01-25"}), prices)
    return rows.set_index("item_id").probability[prices.item_id].to_numpy()


def test_a_folded_in_household_scores_within_two_hundredths_of_a_trained_one(shop_panel, shop_model, tmp_path):
    ids = tenth_of(shop_panel)
    others = nf.train(without(shop_panel, ids, tmp_path / "panel"), tmp_path / "others", UNTRACKED)
    models = {
        "trained": shop_model,
        "population": others,
        "folded": fold_in(others, shop_panel, None, tmp_path / "new"),
    }
    gap = scores(models, shop_panel, ids, "test").gap
    assert abs(gap["folded"]) < 0.02
    assert gap["population"] < -0.1


@pytest.mark.parametrize(
    ("name", "tolerance"), [("counting", 1e-12), ("hpf", 0.1), ("nested-hpf", 0.1), ("mixed-intercepts", 0.03)]
)
def test_a_baseline_gives_a_twin_what_it_gave_the_household(name, tolerance, tmp_path):
    model = fold_in(STORED / name, PANEL, receipts_of("h20"), tmp_path / "model", households=features_of("h20"))
    np.testing.assert_allclose(predicted(model, "new-h20"), predicted(model, "h20"), rtol=tolerance)


def test_so_does_a_mixed_logit_with_features_and_hpf_controls(tmp_path):
    model = nf.train(PANEL, tmp_path / "model", {**UNTRACKED, "model": {"preset": "mixed-hpf"}})
    model = fold_in(model, PANEL, receipts_of("h20"), model, households=features_of("h20"))
    np.testing.assert_allclose(predicted(model, "new-h20"), predicted(model, "h20"), rtol=0.1)


@pytest.mark.parametrize("name", KINDS)
def test_results_do_not_depend_on_batching_and_the_old_households_stay(name, tmp_path):
    alone = fold_in(STORED / name, PANEL, receipts_of("h20"), tmp_path / "alone")
    shutil.copytree(STORED / name, tmp_path / "own")
    together = fold_in(tmp_path / "own", PANEL, receipts_of("h07", "h20", "h23").iloc[::-1], tmp_path / "own")
    np.testing.assert_allclose(predicted(together, "new-h20"), predicted(alone, "new-h20"), rtol=5e-3)
    assert together.knows(np.array(["new-h07", "h07"], object)).all()
    before, after = files_in(STORED / name), files_in(together.path)
    assert {path for path in before if before[path] != after[path]} == {"_nf-spark.json"}
    assert together.manifest["id"] != nf.load_model(STORED / name).manifest["id"]


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_household_is_expected_to_buy_what_it_bought(preset, tmp_path):
    model = nf.train(PANEL, tmp_path / "model", {**QUICK, "model": {"preset": preset}})
    days = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=40), "zone": "north"})
    receipts = pd.concat([days.assign(household_id=f"buys {item}", item_id=item) for item in ("002", "005")])
    model = fold_in(model, PANEL, receipts, tmp_path / "model")
    first, second = (predicted(model, f"buys {item}") for item in ("002", "005"))
    assert first[2] / first[5] > second[2] / second[5]
    # With `paper` a newcomer can differ only as the trained households do, and these all buy at the same rates.
    if preset == "default":
        assert first[:7].sum() > predicted(model, "h20")[:7].sum()
        assert first[7:].sum() < predicted(model, "h20")[7:].sum()


def test_lines_become_trips_by_the_panels_rules(tmp_path, caplog):
    (tmp_path / "receipts.csv").write_text(
        "Household ID;Date;Zone;Item ID\n"
        "new;2024-01-08;north;002\nnew;2024-01-08;north;003\nnew;2024-01-08;south;008\n"  # two of dairy, one of bread
        "new;2024-01-09;south;\nnew;2024-01-10;north;wine\n"
        "new;2024-01-11;north;000\nnew;2024-01-11;north;005\n"  # the first is out of stock
        "new;2023-06-01;north;002\nearly;2023-06-01;north;002\n"
    )
    model = fold_in(STORED / "counting", PANEL, tmp_path / "receipts.csv", tmp_path / "model")
    (row,) = model.households.take(np.array(["new"], object)).to_pylist()
    assert row["counting.trips"] == [3, 1]
    assert row["counting.count"] == [1, 1, 1]
    assert set(model.items.item_id[row["counting.bought"]]) in ({"002", "005", "008"}, {"003", "005", "008"})
    for told in ("2 of 9 lines have no item", "1 of 9 lines buy an item", "2 of 9 lines are from days", "'early'"):
        assert told in caplog.text


def test_a_panels_own_households_are_folded_in_as_their_receipts_would_be(tmp_path, caplog):
    others = nf.train(without(Panel(PANEL), ["h07", "h20"], tmp_path / "panel"), tmp_path / "others", QUICK)
    caplog.clear()
    with caplog.at_level(logging.WARNING):
        own = fold_in(others, PANEL, None, tmp_path / "own")
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    given = fold_in(others, PANEL, receipts_of("h20"), tmp_path / "given", households=features_of("h20"))
    np.testing.assert_allclose(predicted(own, "h20"), predicted(given, "new-h20"), rtol=1e-3)


def test_items_go_by_id_when_the_model_has_more_than_the_panel(tmp_path):
    launch = pd.DataFrame({"item_id": ["00 new"], "category": "bread", "price": 2.0, "grams": 500.0, "brand": "own"})
    wider = add_items(STORED / "model", launch, tmp_path / "wider")
    assert wider.items.item_id[0] == "00 new"
    # The first is out of stock, and the new item has no price in the panel.
    receipts = pd.concat([ONE.assign(date="2024-01-11", item_id=item) for item in ("000", "00 new", "008", "014")])
    model = fold_in(wider, PANEL, receipts, tmp_path / "model")
    (row,) = model.households.take(np.array(["new"], object)).to_pylist()
    assert set(model.items.item_id[row["item.bought"]]) == {"008", "014"}


def test_a_refit_replaces_the_household_and_warns_of_lost_trips(tmp_path, caplog):
    model = fold_in(STORED / "counting", PANEL, ONE.assign(household_id="h20"), tmp_path / "model", refit=True)
    trips = pd.read_parquet(PANEL / "trips").query("household_id == 'h20' and split == 'train'")
    assert f"fewer trips, such as 'h20': {len(trips)} with 1." in caplog.text
    rows = pd.read_parquet(model.path / "households").set_index("household_id")
    assert len(rows) == 24
    assert rows.at["h20", "counting.trips"].tolist() == [1, 0]
    caplog.clear()
    everyone = fold_in(model, PANEL, None, model, refit=True)
    assert "fewer trips" not in caplog.text
    assert len(list((everyone.path / "households").iterdir())) == 1
    np.testing.assert_allclose(predicted(everyone, "h20"), predicted(nf.load_model(STORED / "counting"), "h20"))


def test_features_move_a_prediction_and_doubtful_ones_are_reported(tmp_path, caplog):
    model = nf.train(PANEL, tmp_path / "mnl", {**UNTRACKED, "model": {"preset": "mnl"}})
    tables = [pd.DataFrame({"household_id": ["new"], "tenure": tenure, "agee": 30}) for tenure in ("own", "rent")]
    owner, tenant = (
        predicted(fold_in(model, PANEL, ONE, tmp_path / "model", households=table), "new") for table in tables
    )
    assert np.abs(owner / tenant - 1).max() > 0.05
    twin = fold_in(model, PANEL, ONE.assign(household_id="new-h20"), tmp_path / "twin", households=features_of("h20"))
    np.testing.assert_allclose(predicted(twin, "new-h20"), predicted(model, "h20"))
    assert "count as missing: age." in caplog.text
    assert "does not use these columns of households: agee." in caplog.text


@pytest.mark.parametrize(
    ("receipts", "households", "message"),
    [
        (ONE.assign(household_id="h03"), None, "already knows 1 of these households, such as 'h03'"),
        (None, None, "already knows every household"),
        (ONE.head(0), None, "no rows"),
        (ONE.drop(columns="zone"), None, "no column 'zone'"),
        (ONE.assign(zone="nort"), None, "no zone 'nort'. Did you mean 'north'"),
        (ONE.assign(item_id="wine"), None, "no purchase to learn from. 1 of 1 lines have no item"),
        (ONE.assign(date="1999-01-01"), None, "no purchase to learn from. .* nothing on offer"),
        (ONE.assign(item_id=2), None, "'2' where the model has '002'"),
        (ONE, {"household_id": ["new"], "tenure": "Owns"}, "tenure 'Owns'. Did you mean 'own'"),
        (ONE, {"household_id": ["new"], "age": "old"}, "age 'old'"),
        (ONE, {"household_id": ["new", "new"], "age": [30, 40]}, "already has a row"),
        (ONE, {"household_id": ["other"], "age": 30}, "no row for any of the new households"),
        (ONE.assign(household_id="07"), {"household_id": [7], "age": 30}, "Leading zeros"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(receipts, households, message, tmp_path):
    with pytest.raises(nf.NFSparkError, match=message):
        fold_in(
            STORED / "model", PANEL, receipts, tmp_path / "model", households=households and pd.DataFrame(households)
        )
    assert not list(tmp_path.iterdir())
