import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.decisions import study
from nf_spark.decisions.coupons import allocate, demographic_groups
from tests.decisions.answers import predicted
from tests.helpers import UNTRACKED, day, shelves

SETTINGS = {**UNTRACKED, "target": {"discount": 0.1, "share": 0.25, "demographics": ["tenure"]}}


@pytest.fixture(scope="module")
def found(priced, small_panel, tmp_path_factory):
    """The logit chooses first, and Nested Factorization is the truth."""
    folder = tmp_path_factory.mktemp("target") / "out"
    return folder, nf.target([priced["mnl"], priced["default"]], small_panel, folder, SETTINGS, truth=priced["default"])


def test_groups_are_served_in_order_and_the_last_in_part():
    chance = allocate(np.array([9, -5, 3, 3, 1, 4.0]), np.array([7, 7, 1, 1, 0, 5]), coupons=4)
    assert chance.tolist() == [0.5, 0.5, 1, 1, 0, 1]


def test_numbers_are_cut_into_fifths_and_missing_is_a_group():
    households = pd.DataFrame({"income": [*range(10), None, None], "kids": [True] * 11 + [False]})
    assert pd.factorize(demographic_groups(households, "all"))[0].tolist() == [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 6]


def test_one_model_chooses_and_the_truth_scores(found, priced, tables):
    folder, result = found
    bought = shelves(tables).query("split == 'train' and category == 'dairy'")
    top, cost = bought.groupby("item_id").bought.sum().idxmax(), result["costs"].set_index("item_id").cost

    def profit(model, factor):
        rows = predicted(model, tables, {top: factor}).query("category == 'dairy'")
        return (rows.revenue - rows.probability * rows.item_id.map(cost)).groupby(rows.household_id).sum()

    believed, true = (profit(model, 0.9) - profit(model, 1) for model in (priced["mnl"], priced["default"]))
    listed = pd.read_parquet(folder / "send_to.parquet").query("category == 'dairy'")
    assert listed.household_id.tolist() == believed.nlargest(6).index.tolist()
    assert set(listed.item_id) == {top}

    rows = result["predicted_by_category"].query("model == 'mnl' and category == 'dairy'").set_index("strategy")
    without, tenure = (
        profit(priced["default"], 1).sum(),
        tables["households"].set_index("household_id").tenure.fillna(""),
    )
    best_tenure = believed.groupby(tenure).mean().idxmax()
    assert rows.profit["individual"] == pytest.approx(without + true[listed.household_id].sum())
    assert rows.profit["demographic"] == pytest.approx(without + 6 * true[tenure == best_tenure].mean())
    assert rows.uniform_profit["individual"] == pytest.approx(without + true.sum() / 4)
    counts = bought.groupby("household_id").bought.sum().reindex(believed.index, fill_value=0)
    place = believed.groupby(counts).transform("mean").sort_values(ascending=False)
    served = true.groupby(counts).transform("mean")[place.index[:6]].sum()
    assert rows.profit["behavioural"] == pytest.approx(without + served)
    assert rows.gain["individual"] == pytest.approx(rows.profit["individual"] / rows.uniform_profit["individual"] - 1)


def test_the_held_out_check_uses_only_what_test_trips_bought(found, small_model, tables):
    result, rows = found[1], shelves(tables)
    offered, cost = rows.query("available"), rows.query("available").groupby("item_id").price.min()
    usual = offered.groupby("item_id").price.agg(lambda price: price.mode()[0])
    everyone, expected = tables["households"][["household_id"]].assign(date=day(49)), 0
    for item, own in offered.groupby("item_id"):
        pair = own.price[own.price > cost[item]].value_counts().sort_index().nlargest(2).index
        profits = {
            price: small_model.predict(everyone, usual.mask(usual.index == item, price).reset_index())
            .query("item_id == @item")
            .set_index("household_id")
            .probability
            * (price - cost[item])
            for price in pair
        }
        met = own[(own.split == "test") & own.price.isin(pair)]
        met = met.assign(assigned=met.household_id.map(pd.DataFrame(profits).idxmax(axis=1)))
        met = met[met.groupby("assigned").price.transform("nunique") == 2]
        for assigned, group in met.groupby("assigned"):
            means = (group.bought * (group.price - cost[item])).groupby(group.price == assigned).mean()
            row = result["held_out_by_item"].query("model == 'model' and item_id == @item and price == @assigned")
            assert (row.profit_at_assigned.item(), row.profit_at_other.item()) == pytest.approx(
                (means[True], means[False])
            )
            expected += (means[True] - means[False]) * len(group) / len(met)
    assert expected != 0
    assert result["held_out_gains"].set_index("model").gain["model"] == pytest.approx(expected)


def test_results_do_not_depend_on_how_households_are_grouped(found, priced, small_panel, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "_GROUP_TRIPS", 1)
    apart = nf.target(
        [priced["mnl"], priced["default"]], small_panel, tmp_path / "out", SETTINGS, truth=priced["default"]
    )
    for name in ("predicted_by_category", "held_out_by_item", "send_to"):
        pd.testing.assert_frame_equal(apart[name], found[1][name])


def test_individual_targeting_beats_demographic_when_the_truth_scores_both(shop_model, shop_panel, truth, tmp_path):
    result = nf.target([shop_model, truth], shop_panel, tmp_path / "out", UNTRACKED, truth=truth)
    gain = result["predicted_gains"].set_index(["model", "strategy"]).gain
    assert gain["truth", "individual"] > gain["model", "individual"] > 1.5 * gain["model", "demographic"] > 0
    assert set(result["costs"].cost_source) == {"product table"}
    assert result["send_to"].groupby("category").household_id.nunique().tolist() == [180] * 6

    # A profit is a margin times a rare event, so its sampling error follows from the counts.
    held_out, cells = result["held_out_gains"].iloc[0], result["held_out_by_item"].query("model == 'model'")
    cost, trips = (
        cells.item_id.map(result["costs"].set_index("item_id").cost),
        cells.filter(like="trips_at").sum(axis=1),
    )
    variance = sum(
        cells[f"profit_at_{side}"] * (cells[price] - cost - cells[f"profit_at_{side}"]) / cells[f"trips_at_{side}"]
        for side, price in (("assigned", "price"), ("other", "other_price"))
    )
    share = trips / trips.groupby(cells.item_id).transform("sum")
    assert held_out.standard_error == pytest.approx(np.sqrt((share**2 * variance).sum()), rel=0.25)


def test_an_unknown_demographic_is_named(small_model, small_panel, tmp_path):
    with pytest.raises(nf.NFSparkError, match="Did you mean 'tenure'"):
        nf.target(small_model, small_panel, tmp_path / "out", {"target": {"demographics": ["tenur"]}})
