"""Every baseline, through the public interface."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax

import nf_spark as nf
from tests.helpers import BASELINES, TRIP, UNTRACKED, day, shelves
from tests.panels import plain_panel


def train(panel, out, preset, *overrides):
    return nf.train(panel, out, nf.load_settings(UNTRACKED, [f"model.preset={preset}", *overrides]))


def predictions(model, tables):
    return shelves(tables).merge(model.predict(tables["trips"], tables["prices"], tables["availability"]))


@pytest.mark.parametrize("preset", BASELINES)
def test_every_baseline_gives_valid_probabilities_that_add_up_to_the_purchases(small_baselines, tables, preset):
    rows = predictions(small_baselines[preset], tables)
    assert ((rows.probability > 0) == rows.available).all()
    totals = rows.groupby([*TRIP, "category"]).probability.transform("sum")
    np.testing.assert_allclose(totals, rows.category_probability)
    assert totals.max() < 1
    training = rows[rows.split == "train"]
    assert training.probability.sum() == pytest.approx(training.bought.sum(), rel=0.06)


@pytest.mark.parametrize("preset", BASELINES)
def test_extreme_prices_an_empty_category_and_an_unseen_week_give_no_nan(small_baselines, preset):
    prices = pd.DataFrame({"item_id": [f"{n:03d}" for n in range(12)], "price": [1e-9, 1e12, *[2.0] * 10]})
    rows = small_baselines[preset].predict(pd.DataFrame({"household_id": ["h20"], "date": ["2030-06-01"]}), prices)
    assert rows.category_probability.between(0, 1 + 1e-9).all()
    assert rows.probability[~rows.item_id.isin(prices.item_id)].tolist() == [0, 0, 0]


def test_counting_shrinks_a_households_frequencies_toward_everyones(small_panel, tables, tmp_path):
    shrinkage = ["model.counting.item_pseudo_purchases=2", "model.counting.category_pseudo_trips=5"]
    rows = predictions(train(small_panel, tmp_path / "model", "counting", *shrinkage), tables)
    # Bread is never wholly out of stock.
    bread = rows[(rows.category == "bread") & (rows.split == "train")]
    own = bread[bread.household_id == "h20"]
    rate = bread.bought.sum() / bread.groupby(TRIP).ngroups
    buys = (own.bought.sum() + 5 * rate) / (own.date.nunique() + 5)
    share = bread.groupby("item_id").bought.sum() / bread.groupby("item_id").available.sum()
    weight = own.groupby("item_id").bought.sum() + 2 * share / share.sum()
    trip = own[own.date == own.date.min()].set_index("item_id")
    np.testing.assert_allclose(trip.probability, buys * weight / weight.sum(), rtol=0.02)


def test_the_pooled_option_is_split_by_training_shares(small_baselines, tables):
    rows = predictions(small_baselines["mnl"], tables).query("category == 'dairy'")
    sold = rows[rows.split == "train"].groupby("item_id")[["bought", "available"]].sum()
    pooled = sold.sort_values("bought", ascending=False, kind="stable").iloc[3:]
    trip = rows[(rows.household_id == "h20") & (rows.date == rows[rows.household_id == "h20"].date.max())]
    found, rate = trip.set_index("item_id").probability[pooled.index], pooled.bought / pooled.available
    np.testing.assert_allclose(found / found.sum(), rate / rate.sum(), rtol=0.05)


@pytest.fixture(scope="module")
def shop_baselines(shop_panel, tmp_path_factory):
    folder, sizes = tmp_path_factory.mktemp("baselines"), ("model.hpf.factors=20", "model.logit.draws=16")
    models = {preset: train(shop_panel, folder / preset, preset, *sizes) for preset in BASELINES}
    population = "model.logit.predict_from=population"
    return models | {"population": train(shop_panel, folder / "population", "mixed-intercepts", *sizes, population)}


def test_richer_baselines_score_higher_on_a_shop_with_varied_households(shop_baselines, shop_panel, tmp_path):
    fit = nf.evaluate(list(shop_baselines.values()), shop_panel, tmp_path / "scores", UNTRACKED)["fit"]
    fit = fit[fit.split == "test"].set_index("model")
    for order in (
        ["mnl", "nested", "nested-hpf"],
        ["mnl", "mixed-price", "mnl-hpf", "mixed-hpf"],
        ["population", "counting", "mixed-intercepts"],
        ["mnl", "hpf"],
    ):
        assert fit.total_ll[order].is_monotonic_increasing, fit.total_ll
    assert fit.predicts_from[["mixed-intercepts", "population"]].tolist() == ["history", "population"]


def test_the_nested_preset_finds_the_shops_nesting_coefficients(shop_baselines, shop):
    table = pd.read_csv(shop_baselines["nested"].path / "coefficients.csv").query("term == 'nesting'")
    both = table.merge(pd.read_parquet(shop / "truth/categories.parquet"))
    assert len(both) == 6
    assert ((both.coefficient - both.nesting).abs() < 0.05 + 3 * both.standard_error).all()
    assert (both.coefficient - both.nesting).abs().mean() < 0.15


def test_population_predictions_are_the_mixture_of_the_reported_coefficients(shop_baselines):
    model, random = shop_baselines["population"], np.random.default_rng(0)
    table = pd.read_csv(model.path / "coefficients.csv", dtype={"item_id": str}).query("category == 'C0005'")
    value = {term: rows.coefficient.to_numpy() for term, rows in table.groupby("term")}
    ids = table.query("term == 'intercept'").item_id
    usual = pd.Series(model.design.reference.log_price, model.items.item_id)[ids].to_numpy()
    price = np.exp(usual) * np.append(0.7, np.ones(len(ids) - 1))
    # A Monday in a week without training trips.
    trips = pd.DataFrame({"household_id": ["0000007"], "date": [day(1 + 7 * 200)]})
    found = model.predict(trips, pd.DataFrame({"item_id": ids, "price": price})).set_index("item_id").probability[ids]
    utility = value["intercept"] + value["price"] * (np.log(price) - usual) + value["weekday"][0]
    utility = utility + value["intercept_std"] * random.normal(size=(400_000, len(ids)))
    utility += value["price_std"] * random.normal(size=(400_000, 1)) * np.log(price)
    np.testing.assert_allclose(found, softmax(np.pad(utility, ((0, 0), (0, 1))), axis=1).mean(0)[:-1], rtol=0.03)


@pytest.fixture(scope="module")
def awkward_panel(tables, tmp_path_factory):
    """Bread never changes price, tea sells only on promotion, salt is one item, and nobody trains on soap."""
    prices, rows = tables["prices"].copy(), shelves(tables)
    prices.loc[prices.item_id.isin(rows.item_id[rows.category == "bread"]), "price"] = 2.0
    tea = prices.item_id.isin(["012", "013"])
    prices.loc[tea, "price"] = np.where(prices.price[tea] > 2, 3.0, 2.0)
    soap = pd.DataFrame({"item_id": "099", "zone": ["north", "south"], "date": day(1), "price": 1.0})
    changed = {
        "trips": tables["trips"],
        "choices": rows[rows.bought & ((rows.category != "tea") | (rows.price == 2))][[*TRIP, "item_id"]],
        "items": pd.concat(
            [tables["items"][["item_id", "category"]], pd.DataFrame({"item_id": ["099"], "category": "soap"})]
        ),
        "prices": pd.concat([prices, soap]),
    }
    return plain_panel(changed, tmp_path_factory.mktemp("awkward") / "panel")


@pytest.mark.parametrize(
    ("preset", "category", "reason", "model"),
    [
        ("nested", "bread", "collinear: price does not vary", "mnl without price"),
        ("nested", "salt", "collinear: price does not vary between the alternatives", "mnl"),
        ("mixed-price", "tea", "separated", "mnl without price"),
        ("mixed-intercepts", "bread", "collinear", "mixed-intercepts without price"),
        ("mixed-hpf", "soap", "no training purchases", "constants"),
    ],
)
def test_a_category_that_cannot_be_fitted_is_named_and_falls_back(
    awkward_panel, tmp_path, caplog, preset, category, reason, model
):
    fitted = train(awkward_panel, tmp_path / "model", preset)
    row = pd.read_csv(fitted.path / "category_fits.csv").set_index("category").loc[category]
    assert (row.model, reason in row.reason) == (model, True)
    assert f"{category}: {row.reason}. It falls back to {model}." in caplog.text
    rows = pd.read_parquet(nf.predict(fitted, awkward_panel, tmp_path / "predictions"))
    assert rows.category_probability.between(0, 1, inclusive="neither").all()
    assert rows.probability[rows.item_id == "099"].max() < 0.02


def test_a_fit_that_does_not_converge_falls_back(small_panel, tmp_path, monkeypatch):
    monkeypatch.setattr("nf_spark.baselines.logit.mixed._TOLERANCE", 0)
    monkeypatch.setattr("nf_spark.baselines.logit.mixed._ROUGH_TOLERANCE", 0)
    monkeypatch.setattr("nf_spark.distributed.tasks.active_context", lambda: None)
    fits = pd.read_csv(train(small_panel, tmp_path / "model", "mixed-price").path / "category_fits.csv")
    assert set(zip(fits.model, fits.reason, strict=True)) == {("mnl", "mixed-price did not converge")}


def test_settings_of_another_estimator_are_not_ignored_in_silence(small_panel, tmp_path, caplog):
    train(small_panel, tmp_path / "model", "counting", "model.item.price=linear")
    assert "The counting preset does not use model.item." in caplog.text


def test_test_purchases_reach_no_baseline(small_baselines, blind_panel, tables, tmp_path):
    for preset in ("counting", "mixed-hpf"):
        blind = train(blind_panel, tmp_path / preset, preset, "model.logit.top_items=3", "model.hpf.factors=4")
        pd.testing.assert_frame_equal(predictions(blind, tables), predictions(small_baselines[preset], tables))


@pytest.fixture(scope="module")
def gappy_panel(tables, tmp_path_factory):
    """Nobody trains on Sundays, h23 not at all, and never with 001 on offer. 011 is on offer, and never bought."""
    trips = tables["trips"]
    held_out = (trips.household_id == "h23") | (trips.date >= day(17)) | (pd.to_datetime(trips.date).dt.weekday == 6)
    changed = {
        "trips": trips.assign(split=np.where(held_out, "test", "train")),
        "choices": tables["choices"].query("item_id != '011'"),
    }
    return plain_panel(tables | changed, tmp_path_factory.mktemp("gappy") / "panel"), changed["trips"]


def test_hpf_gives_new_households_and_items_the_mean_of_their_peers(gappy_panel, tmp_path):
    (panel, trips), model = gappy_panel, train(gappy_panel[0], tmp_path / "model", "hpf")
    ids = np.append(trips.query("split == 'train'").household_id.unique(), "h23")
    rates = pd.DataFrame(model.rates.tastes(model.households.take(ids)) @ model.rates.attributes.T, ids)
    rates.columns = panel.items.item_id
    np.testing.assert_allclose(rates.loc["h23"], rates.drop("h23").mean(), rtol=1e-4)
    np.testing.assert_allclose(rates["001"], rates[["000", "002", "003", "004", "005", "006"]].mean(axis=1), rtol=1e-4)


def test_a_logit_keeps_to_its_priors_where_the_data_is_silent(gappy_panel, tables, tmp_path):
    model = train(gappy_panel[0], tmp_path / "model", "mnl")
    table = pd.read_csv(model.path / "coefficients.csv")
    assert table.query("feature == 'sunday'").standard_error.tolist() == pytest.approx([1] * 4)
    rows = predictions(model, tables | {"trips": gappy_panel[1]}).query("split == 'train' and item_id == '011'")
    assert 0.2 < rows.probability.sum() < 1.5
