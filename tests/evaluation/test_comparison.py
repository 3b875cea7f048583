"""The tables that compare models, against the same figures worked out in pandas."""

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.evaluation.personalisation import never_buyer_rows
from tests.helpers import TRIP, UNTRACKED, clustered, shelves
from tests.panels import plain_panel

NAMES = ["model", "mnl", "counting"]


@pytest.fixture(scope="module")
def models(small_model, small_baselines):
    return dict(zip(NAMES, [small_model, small_baselines["mnl"], small_baselines["counting"]], strict=True))


@pytest.fixture(scope="module")
def result(models, small_panel, tmp_path_factory):
    out = tmp_path_factory.mktemp("comparison") / "scores"
    tables = nf.evaluate(list(models.values()), small_panel, out, UNTRACKED)
    assert {path.stem for path in out.glob("*.csv")} == set(tables)
    return tables


@pytest.fixture(scope="module")
def rows(models, tables):
    """Test trips by model and item, with the items after each category's top three as the one item "rest"."""
    rows = shelves(tables)
    sold = rows[rows.split == "train"].groupby(["category", "item_id"]).bought.sum()
    top = sold.groupby("category").rank(method="first", ascending=False).droplevel(0) <= 3
    before = rows[rows.split == "train"].groupby("household_id").bought.sum()
    rows = pd.concat(
        rows[rows.split == "test"]
        .merge(model.predict(tables["trips"], tables["prices"], tables["availability"]))
        .assign(model=name)
        for name, model in models.items()
    )
    rows["item_id"] = rows.item_id.where(rows.item_id.map(top), "rest")
    rows = rows.groupby(["model", *TRIP, "category", "item_id"], as_index=False)[
        ["bought", "probability", "available"]
    ].sum()
    return rows.assign(
        error=(rows.bought - rows.probability) ** 2,
        chosen=rows.bought * rows.probability,
        sold=rows.item_id.map(sold.droplevel(0)),
        before=rows.household_id.map(before),
    )


@pytest.fixture(scope="module")
def occasions(rows):
    keys = ["model", *TRIP, "before", "category"]
    table = rows.groupby(keys, as_index=False)[["bought", "chosen", "probability", "error", "available"]].sum()
    return table.assign(score=np.log(table.chosen.where(table.bought > 0, 1 - table.probability)))


def test_all_models_are_scored_on_the_top_items_if_one_pools(result, occasions):
    fit, sums = (
        result["fit"].query("split == 'test'").set_index("model"),
        occasions.groupby("model")[["score", "bought"]].sum(),
    )
    assert fit.compared.eq("top").all()
    assert fit.total_ll[NAMES].tolist() == pytest.approx((sums.score / sums.bought)[NAMES].tolist())
    assert fit.predicts_from[NAMES].tolist() == ["history", "population", "history"]


def test_all_items_can_be_asked_for(models, small_panel, tmp_path):
    together, alone = (
        nf.evaluate(chosen, small_panel, tmp_path / "scores", {**UNTRACKED, "evaluate": {"items": "all"}})["fit"]
        for chosen in (list(models.values()), models["model"])
    )
    pd.testing.assert_frame_equal(together[together.model == "model"], alone)


def test_differences_have_errors_clustered_by_household(result, occasions):
    sums = occasions.groupby(["model", "household_id"])[["score", "bought"]].sum()
    found = result["fit_differences"].set_index(["model", "versus", "measure"]).loc["model", "counting", "total_ll"]
    expected = clustered(sums.score["model"] - sums.score["counting"], sums.bought["model"])
    assert (found.difference, found.standard_error) == pytest.approx(expected)


def test_counterfactual_differences_are_paired(result, rows):
    keys = ["event", "level", "items"]
    each = result["counterfactuals"].set_index(["model", *keys]).log_likelihood
    gaps = result["counterfactual_differences"].query("model == 'model' and versus == 'mnl'").set_index(keys)
    pd.testing.assert_series_equal(gaps.difference, each["model"] - each["mnl"], check_names=False)

    # This also counts the few items that are on offer on just one day of their pair.
    offered = result["counterfactuals"].query("event == 'all' and items == 'all'")
    assert offered.observations.nunique() == 1
    pair = rows[rows.date.map(lambda date: date.weekday() in (1, 2)) & (rows.item_id != "rest") & (rows.available > 0)]
    pair = pair.assign(score=np.log(pair.probability.where(pair.bought > 0, 1 - pair.probability)))
    sums = pair.groupby(["model", "household_id"]).score.agg(["sum", "size"])
    _, error = clustered(sums["sum"]["model"] - sums["sum"]["mnl"], sums["size"]["model"])
    assert offered.observations.iloc[0] == pytest.approx(len(pair) / 3, rel=0.05)
    assert gaps.standard_error["all", "individual", "all"] == pytest.approx(error, rel=0.1)


def test_models_are_ranked_within_each_category(result, occasions):
    sums = occasions.groupby(["category", "model"])[["score", "error", "bought"]].sum()
    found, ranks = (
        result["fit_by_category"].set_index(["category", "model"]).sort_index(),
        result["ranks"].set_index("model"),
    )
    for measure, loss in (("log_likelihood", -sums.score), ("squared_error", sums.error)):
        np.testing.assert_allclose(found[measure].abs(), loss / sums.bought)
        rank = loss.unstack()[NAMES].rank(axis=1)
        assert ranks[f"{measure}_rank"].tolist() == pytest.approx(rank.mean().tolist())
        assert ranks[f"{measure}_wins"].tolist() == pytest.approx((rank == 1).mean().tolist())


def decile(values):
    return (10 * (values.rank() - 0.5) / len(values)).astype(int) + 1


def test_fit_by_item_popularity_and_by_household_frequency(result, rows, occasions, tables):
    own = rows[(rows.model == "mnl") & (rows.item_id != "rest")]
    own = own.assign(score=np.log(own.probability.where(own.bought > 0, 1 - own.probability)))
    by_item = own.groupby(own.item_id.map(decile(own.groupby("item_id").sold.first())))
    trained = shelves(tables).query("split == 'train'").groupby("household_id").bought.sum()
    trained = trained.reindex(tables["households"].household_id, fill_value=0)
    own = occasions[occasions.model == "mnl"]
    by_household = own.groupby(own.household_id.map(decile(trained)))
    for table, groups in (("fit_by_item_popularity", by_item), ("fit_by_household_frequency", by_household)):
        sums, found = (
            groups[["score", "error", "bought"]].sum().query("bought > 0"),
            result[table].query("model == 'mnl'"),
        )
        assert found.decile.tolist() == sums.index.tolist()
        np.testing.assert_allclose(found.log_likelihood, sums.score / sums.bought)
        np.testing.assert_allclose(found.squared_error, sums.error / sums.bought)


@pytest.mark.parametrize(("level", "key"), [("item", "item_id"), ("category", "category")])
def test_personalisation_is_the_spread_of_rates_and_the_slope_of_actual_on_predicted(
    result, rows, occasions, level, key
):
    table = rows[rows.item_id != "rest"] if level == "item" else occasions
    table = table[(table.model == "counting") & (table.available > 0)]
    rates = table.groupby([key, "household_id"], as_index=False)[["probability", "bought"]].mean()
    regressors = np.column_stack([rates.probability, pd.get_dummies(rates[key])]).astype(float)
    by_option = rates.groupby(key).probability
    found = result["personalisation"].set_index(["model", "level"]).loc["counting", level]
    assert found.slope == pytest.approx(np.linalg.lstsq(regressors, rates.bought)[0][0], rel=1e-4)
    assert found.coefficient_of_variation == pytest.approx((by_option.std() / by_option.mean()).mean(), rel=1e-4)


def test_never_buyers_are_ranked_within_each_option():
    # The second option's rates are all above the first's. Its 10 likeliest households bought before, and one
    # household never saw the first on offer.
    rank = np.arange(31.0)[:, None].repeat(2, axis=1)
    offered, before = np.full((31, 2), 4.0), np.zeros((31, 2))
    offered[30, 0], before[20:, 1] = 0, 1
    table = pd.DataFrame(never_buyer_rows((1 + rank) * [1e-4, 1e-2], (rank >= 18).astype(float), offered, before))
    assert table.pairs.tolist() == [5] * 10
    assert table.purchase_rate.tolist() == pytest.approx([0] * 6 + [3 / 20] * 3 + [5 / 20])


def test_never_buyers_predicted_to_buy_more_do_so(shop_model, shop_panel, tmp_path):
    table = nf.evaluate(shop_model, shop_panel, tmp_path / "scores", UNTRACKED)["never_buyers"].query("level == 'item'")
    assert table.purchase_rate.iloc[-3:].mean() > 3 * table.purchase_rate.iloc[:3].mean()
    assert (table.predicted_rate * table.trips).sum() == pytest.approx(table.purchases.sum(), rel=0.2)


def test_households_without_trips_or_without_history_distort_no_table(tables, tmp_path):
    def scores(name, **changed):
        panel = plain_panel(tables | changed, tmp_path / name)
        model = nf.train(panel, tmp_path / "model", {**UNTRACKED, "model": {"preset": "counting"}})
        return nf.evaluate(model, panel, tmp_path / "scores", UNTRACKED)

    more = pd.concat([tables["households"], pd.DataFrame({"household_id": [f"new{n}" for n in range(40)]})])
    plain, absent = scores("plain"), scores("absent", households=more)
    pd.testing.assert_frame_equal(absent["fit_by_household_frequency"], plain["fit_by_household_frequency"])
    visits = more.tail(40)[["household_id"]].assign(date=tables["trips"].date.max(), zone="north", split="test")
    new = scores("new", trips=pd.concat([tables["trips"], visits]))
    assert new["never_buyers"].pairs.sum() == plain["never_buyers"].pairs.sum() > 0
