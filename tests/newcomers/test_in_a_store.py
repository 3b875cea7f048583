"""New households and items in a model with promotions, purchase history and quantities."""

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from tests.helpers import TRIP, UNTRACKED
from tests.stores import predicted, receipts, with_values

KNOWN = ["0000001", "0000002", "0000004"]


@pytest.fixture(scope="module")
def early(tiny_store_tables):
    """Some known households' receipts from before the test weeks."""
    lines = receipts(tiny_store_tables).merge(tiny_store_tables["trips"][[*TRIP, "split"]])
    return lines[lines.household_id.isin(KNOWN) & lines.split.isin(["train", "validation"])].drop(columns="split")


def next_trips(model, tables, households):
    date = tables["trips"].query("split == 'test'").date.min()
    trips = pd.DataFrame({"household_id": households, "date": date, "zone": "Z0"})
    return model.predict(trips, tables["prices"], promotions=tables["promotions"])


def test_a_copy_of_a_household_gets_its_history_and_predictions(
    tiny_store_model, tiny_store_panel, tiny_store_tables, early, tmp_path
):
    features = tiny_store_tables["households"].query("household_id in @KNOWN")
    lines, features = (table.assign(household_id="new" + table.household_id) for table in (early, features))
    folded = nf.fold_in(tiny_store_model, tiny_store_panel, lines, tmp_path / "model", households=features)
    ids = np.array(KNOWN, object)
    new, old = folded.households.take("new" + ids), tiny_store_model.households.take(ids)
    for name in ("day", "size", "item", "facts", "until"):
        assert new[f"history.{name}"].to_pylist() == old[f"history.{name}"].to_pylist()
    own, copied, anyone = (next_trips(folded, tiny_store_tables, one) for one in (ids, "new" + ids, "x" + ids))
    error, without = (np.abs(np.log(one.units / own.units)).mean() for one in (copied, anyone))
    assert error < without / 3


def test_a_bulk_buyer_is_expected_to_buy_in_bulk(
    tiny_store_model, tiny_store_panel, tiny_store_tables, early, tmp_path
):
    lines = early[early.household_id == KNOWN[0]]
    both = pd.concat([lines.assign(household_id="few"), lines.assign(household_id="many", quantity=3 * lines.quantity)])
    folded = nf.fold_in(tiny_store_model, tiny_store_panel, both, tmp_path / "model")
    sums = (
        next_trips(folded, tiny_store_tables, ["few", "many"]).groupby("household_id")[["units", "probability"]].sum()
    )
    size = sums.units / sums.probability
    assert size["many"] > 1.3 * size["few"]
    with pytest.raises(nf.NFSparkError, match="quantity must be a number above zero"):
        nf.fold_in(tiny_store_model, tiny_store_panel, both.assign(quantity=-1), tmp_path / "model")


def test_a_refit_from_the_panel_keeps_the_history(tiny_store_model, tiny_store_panel, tmp_path):
    folded = nf.fold_in(tiny_store_model, tiny_store_panel, None, tmp_path / "model", refit=True)
    ids, names = tiny_store_model.households.ids.to_numpy(), ["history.day", "history.facts", "history.until"]
    assert folded.households.take(ids).select(names) == tiny_store_model.households.take(ids).select(names)


def test_a_new_item_changes_nothing_until_it_gets_its_share(tiny_store_model, tiny_store_tables, tmp_path):
    tables, model = tiny_store_tables, tiny_store_model
    before = predicted(model, tables)
    rivals = model.items.item_id[model.items.category == "C0000"]
    price = tables["prices"].query("item_id in @rivals").price.mean()
    # Its id sorts first, so every other item gets a new number.
    new = pd.DataFrame({"item_id": ["0"], "category": "C0000", "price": price})
    larger = nf.add_items(model, new, tmp_path / "model")
    unlaunched = predicted(larger, tables).query("item_id != '0'")
    np.testing.assert_allclose(unlaunched[["probability", "units"]], before[["probability", "units"]], rtol=1e-4)

    launch = tables["prices"].drop_duplicates("zone").assign(item_id="0", price=price, regular_price=price)
    prices, shown = pd.concat([tables["prices"], launch]), launch[["item_id", "zone", "date"]].assign(display=1)
    sums = predicted(larger, tables, prices=prices).groupby("item_id")[["probability", "units"]].sum()
    assert sums.probability["0"] / sums.probability[rivals].mean() == pytest.approx(1, abs=0.5)
    size = sums.units / sums.probability
    assert 0.9 * size[rivals].min() < size["0"] < 1.1 * size[rivals].max()
    displayed = predicted(larger, tables, prices=prices, promotions=pd.concat([tables["promotions"], shown]))
    assert displayed.query("item_id == '0'").units.sum() > sums.units["0"]


def test_a_logit_with_promotions_takes_newcomers_and_changes(tiny_store_panel, tiny_store_tables, early, tmp_path):
    model = nf.train(tiny_store_panel, tmp_path / "model", UNTRACKED | {"model": {"preset": "nested"}})
    new = pd.DataFrame({"item_id": ["0"], "category": "C0000", "price": 2.0})
    nf.add_items(model, new, tmp_path / "larger")
    features = tiny_store_tables["households"].query("household_id in @KNOWN")
    lines, features = (table.assign(household_id="new" + table.household_id) for table in (early, features))
    folded = nf.fold_in(tmp_path / "larger", tiny_store_panel, lines, tmp_path / "larger", households=features)
    copied = next_trips(folded, tiny_store_tables, ["new" + one for one in KNOWN]).query("item_id != '0'")
    np.testing.assert_allclose(copied.probability, next_trips(model, tiny_store_tables, KNOWN).probability, rtol=1e-5)

    shown = pd.DataFrame({"item_id": ["00000001"], "display": 1})
    found = nf.whatif(folded, tiny_store_panel, shown)["items"].set_index("item_id").units_after["00000001"]
    promotions = with_values(tiny_store_tables["promotions"], "00000001", display=1)
    expected = model.predict(tiny_store_tables["trips"], tiny_store_tables["prices"], promotions=promotions)
    assert found == pytest.approx(expected.query("item_id == '00000001'").probability.sum(), rel=1e-5)
