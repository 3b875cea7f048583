"""The promotions, regular prices and purchases that `Estimator.predict` takes."""

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from tests.helpers import ROOT, TRIP, UNTRACKED
from tests.panels import plain_panel
from tests.stores import predicted, receipts

ITEM, HOUSEHOLD = "00000000", "0000001"
TRIPS = pd.DataFrame({"household_id": [HOUSEHOLD, "0000002"], "date": "2030-01-20"})


@pytest.fixture
def ask(tiny_store_model):
    prices = tiny_store_model.items[["item_id"]].assign(price=2.0)
    return lambda **given: tiny_store_model.predict(given.pop("trips", TRIPS), given.pop("prices", prices), **given)


def promotion(**features):
    return pd.DataFrame([{"item_id": ITEM, **features}])


def purchase(**changes):
    return pd.DataFrame([{"household_id": HOUSEHOLD, "date": "2030-01-18", "item_id": ITEM, **changes}])


def test_the_tables_give_what_the_panel_does(tiny_store_model, tiny_store_panel, tiny_store_tables, tmp_path):
    """On the first test day, after which only the panel knows everyone's recent demand."""
    keys, model = [*TRIP, "item_id"], tiny_store_model
    stored = pd.read_parquet(nf.predict(model, tiny_store_panel, tmp_path / "out"))
    first = tiny_store_tables["trips"].query("split in ('test', 'unscored')").date.min()
    both = stored[stored.date == first].merge(predicted(model, tiny_store_tables), on=keys)
    assert len(both)
    np.testing.assert_allclose(both[["probability_x", "units_x"]], both[["probability_y", "units_y"]], rtol=1e-5)


def test_a_categorical_feature_is_given_by_its_level(ask):
    by_level, plain = ask(promotions=promotion(mailer="Front", display=True)), ask()
    pd.testing.assert_frame_equal(by_level, ask(promotions=promotion(**{"mailer=front": 1, "display": 1})))
    pd.testing.assert_frame_equal(plain, ask(promotions=promotion(mailer="none", display=None)))
    assert by_level.units[0] > plain.units[0]


def test_a_purchase_counts_from_the_next_day_and_for_its_own_household(ask):
    trips = pd.DataFrame({"date": ["2030-01-17", "2030-01-18", "2030-01-19"]}).merge(TRIPS.household_id, how="cross")
    without, after = (ask(trips=trips, purchases=given) for given in (purchase()[:0], purchase(quantity=3)))
    moved = after[~np.isclose(after.units, without.units, rtol=1e-9, atol=0)]
    assert set(zip(moved.household_id, moved.date.astype(str), strict=True)) == {(HOUSEHOLD, "2030-01-19")}


def test_receipts_that_the_model_has_seen_do_not_count_twice(tiny_store_model, tiny_store_tables):
    tables, lines = tiny_store_tables, receipts(tiny_store_tables)
    late = lines.merge(tables["trips"]).split.isin(["test", "unscored"]).to_numpy()
    trips, offers = tables["trips"].query("split == 'test'"), {name: tables[name] for name in ("prices", "promotions")}
    whole, newer = (tiny_store_model.predict(trips, **offers, purchases=given) for given in (lines, lines[late]))
    np.testing.assert_allclose(whole.units, newer.units, rtol=1e-5)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"promotions": promotion(dispaly=1)}, "'dispaly', which the model cannot use. Did you mean 'display'"),
        ({"promotions": promotion(mailer="frnt")}, "row 1 of promotions: mailer 'frnt' is not a level"),
        ({"promotions": promotion(display="big")}, "row 1 of promotions: display 'big'"),
        ({"promotions": promotion(display=1, end="2030-01-01")}, "holds from its date"),
        ({"promotions": promotion(mailer="back", **{"mailer=back": 1})}, "given twice"),
        ({"promotions": promotion()}, "no column with a feature"),
        ({"prices": promotion(price=2.0, display=1)}, "Pass it in promotions="),
        ({"prices": promotion(price=2.0, regular_price=1.5)}, "regular_price '1.5' is below the price"),
        ({"purchases": purchase(quantity=-1)}, "row 1 of purchases: quantity '-1' must be a number above zero"),
    ],
)
def test_an_input_that_cannot_be_used_is_named(ask, given, message):
    with pytest.raises(nf.NFSparkError, match=message):
        ask(**given)


def test_purchases_of_unknown_items_or_households_get_a_warning(ask, caplog):
    found = ask(purchases=pd.concat([purchase(item_id="bag"), purchase(household_id="new")]))
    assert "such as 'bag', and count only as a visit" in caplog.text
    assert "such as 'new', and are not used" in caplog.text
    pd.testing.assert_frame_equal(found, ask(purchases=purchase(item_id=None)))


@pytest.mark.parametrize("name", ["promotions", "purchases"])
def test_a_released_model_refuses_what_it_cannot_read(name):
    model = nf.load_model(ROOT / "tests/formats/v1/model")
    given = {"promotions": promotion(display=1), "purchases": purchase()}[name].assign(item_id="002")
    with pytest.raises(nf.NFSparkError, match=r"reads no promotion features|has no purchase history"):
        model.predict(TRIPS, model.items[["item_id"]].assign(price=2.0), **{name: given})


def test_a_panel_with_other_features_than_the_models_gets_a_warning(
    tiny_store_model, tiny_store_tables, tmp_path, caplog
):
    renamed = tiny_store_tables["promotions"].rename(columns={"display": "banner"})
    panel = plain_panel(tiny_store_tables | {"promotions": renamed}, tmp_path / "panel")
    nf.predict(tiny_store_model, panel, tmp_path / "out", UNTRACKED, top_k=1)
    assert "does not read the panel's promotion features banner" in caplog.text
    assert "reads the promotion features display, which the panel" in caplog.text
