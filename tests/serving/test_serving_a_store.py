"""A served model with promotions, cuts, quantities and purchase history."""

import json

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.serving.scorer import Scorer, write_scorer
from tests.helpers import ROOT, TRIP, value_on
from tests.stores import receipts, with_values

ITEM, OTHER, SCORES = "00000001", "00000000", ["probability", "category_probability", "units"]


@pytest.fixture(scope="module")
def scorer(tiny_store_model, tiny_store_panel, tmp_path_factory):
    write_scorer(tiny_store_model, tiny_store_panel, folder := tmp_path_factory.mktemp("scorer"))
    return Scorer(folder)


@pytest.fixture(scope="module")
def row(tiny_store_tables):
    """On the last training day, when the model's own history is the panel's."""
    date = tiny_store_tables["trips"].query("split == 'train'").date.max()
    return {"household_id": "0000001", "date": str(date), "zone": "Z1", "item_id": ITEM}


@pytest.fixture(scope="module")
def test_rows(tiny_store_model, tiny_store_panel, tiny_store_tables, tmp_path_factory):
    found = pd.read_parquet(nf.predict(tiny_store_model, tiny_store_panel, tmp_path_factory.mktemp("test") / "out"))
    return found.merge(tiny_store_tables["trips"][[*TRIP, "zone"]])


def test_rows_score_as_the_panels_trips_do(scorer, test_rows):
    np.testing.assert_allclose(scorer.predict(test_rows.drop(columns=SCORES))[SCORES], test_rows[SCORES], rtol=1e-6)


def test_overrides_score_as_predict_does(scorer, row, tiny_store_model, tiny_store_tables):
    regular = value_on(pd.DataFrame([row]), tiny_store_tables["prices"], "regular_price").item()
    cases = [
        ({}, ITEM, {}, {}),
        ({"price": 0.5}, ITEM, {"price": 0.5}, {}),
        ({"price": 0.5, "regular_price": 0.5}, ITEM, {"price": 0.5, "regular_price": 0.5}, {}),
        ({"price": 2 * regular}, ITEM, {"price": 2 * regular, "regular_price": 2 * regular}, {}),
        ({"regular_price": 2 * regular}, ITEM, {"regular_price": 2 * regular}, {}),
        ({"display": 1, "mailer": "back"}, ITEM, {}, {"display": 1, "mailer=back": 1, "mailer=front": 0}),
        ({"other_promotions": {OTHER: {"mailer": "front"}}}, OTHER, {}, {"mailer=back": 0, "mailer=front": 1}),
        ({"other_regular_prices": {OTHER: 30}}, OTHER, {"regular_price": 30.0}, {}),
    ]
    rows = pd.DataFrame([row | said for said, *_ in cases])
    for found, (_, item, *values) in zip(scorer.predict(rows)[SCORES].to_numpy(), cases, strict=True):
        names = "prices", "promotions"
        offers = {name: with_values(tiny_store_tables[name], item, **own) for name, own in zip(names, values)}  # noqa: B905
        expected = tiny_store_model.predict(pd.DataFrame([row]), **offers, items=ITEM)
        np.testing.assert_allclose(found, expected[SCORES].iloc[0], rtol=1e-6)


def as_json(lines):
    return json.dumps(
        lines[["date", "item_id", "quantity"]].astype(object).where(pd.notna, None).to_dict("records"), default=str
    )


def test_purchases_join_the_panels_for_their_own_row_alone(scorer, test_rows, tiny_store_tables):
    asked = test_rows[test_rows.item_id == ITEM].sort_values("date").tail(1)
    lines = receipts(tiny_store_tables).merge(asked.household_id).sort_values("date")
    lines = lines[lines.date >= lines.date.unique()[-4]]
    lists = [None, as_json(lines), as_json(lines.assign(item_id=ITEM, quantity=4.0)), "[]"]
    rows = pd.concat([asked.drop(columns=SCORES)] * 4, ignore_index=True).assign(purchases=lists)
    found = scorer.predict(rows)
    np.testing.assert_allclose(found.units[[0, 1, 3]], asked.units.item(), rtol=1e-6)
    assert found.units[2] != pytest.approx(asked.units.item(), rel=1e-3)
    pd.testing.assert_frame_equal(found, pd.concat(scorer.predict(rows[n : n + 1]) for n in range(4)))


def test_the_history_is_frozen_after_the_panel_unless_a_row_brings_it_up_to_date(scorer, row):
    rows = pd.DataFrame([row] * 4).assign(date=["2030-01-01", "2030-03-05"] * 2, purchases=[None, None, "[]", "[]"])
    units = scorer.predict(rows).units
    assert units[0] == pytest.approx(units[1], rel=1e-9)
    assert units[0] != pytest.approx(units[2], rel=1e-3)


@pytest.mark.parametrize(
    ("said", "message"),
    [
        ({"mailer": "middle"}, "Row 2: mailer 'middle' is not a level"),
        ({"price": 3.0, "regular_price": 2.0}, "Row 2 puts the regular price"),
        ({"other_promotions": {OTHER: {"dispaly": 1}}}, "Did you mean 'display'"),
        ({"other_promotions": {OTHER: 1}}, "not a JSON object"),
        ({"purchases": {"item_id": ITEM}}, "not a JSON list"),
        ({"purchases": [{"item_id": ITEM}]}, "without a date"),
        ({"purchases": [{"date": "2030-01-01", "qty": 2}]}, "a line with 'qty'"),
        ({"purchases": [{"date": "2030-01-01", "item_id": ITEM, "quantity": 0}]}, "quantity '0' is not a number above"),
    ],
)
def test_a_bad_row_is_named(scorer, row, said, message):
    from mlflow.exceptions import MlflowException

    with pytest.raises(MlflowException, match=message):
        scorer.predict(pd.DataFrame([row, row | said]))


@pytest.mark.parametrize("said", [{"regular_price": 9.0}, {"purchases": "[]"}, {"other_promotions": {"002": {"a": 1}}}])
def test_a_released_model_refuses_what_it_cannot_read(said, tmp_path):
    from mlflow.exceptions import MlflowException

    write_scorer(nf.load_model(ROOT / "tests/formats/v1/model"), nf.Panel(ROOT / "tests/formats/v1/panel"), tmp_path)
    row = {"household_id": "h02", "date": "2024-01-10", "zone": "north", "item_id": "002"}
    with pytest.raises(MlflowException, match="cannot be used"):
        Scorer(tmp_path).predict(pd.DataFrame([row | said]))


@pytest.mark.slow
def test_the_logged_signature_lets_the_new_inputs_through(scorer, row, tiny_store_model, tiny_store_panel):
    import mlflow.pyfunc
    from mlflow.pyfunc.scoring_server import invocations

    said = {"display": 0.5, "mailer": "front", "regular_price": 9.0, "purchases": '[{"date": "2029-12-30"}]'}
    rows = pd.DataFrame([row | {"date": "2030-01-01"} | one for one in ({}, *({key: said[key]} for key in said))])
    loaded = mlflow.pyfunc.load_model(nf.log_model(tiny_store_model, tiny_store_panel))
    found = loaded.predict(rows)
    pd.testing.assert_frame_equal(found, scorer.predict(rows))
    assert found.units.nunique() == len(rows)

    # The server's own parsing, of a list in place of its text.
    records = [one.dropna().to_dict() for _, one in rows.iterrows()]
    records[-1]["purchases"] = json.loads(said["purchases"])
    body = json.dumps({"dataframe_records": records})
    answer = invocations(body, "application/json", loaded, loaded.metadata.get_input_schema())
    np.testing.assert_allclose(pd.DataFrame(json.loads(answer.response)["predictions"]).units, found.units)
