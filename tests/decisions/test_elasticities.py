import logging

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.decisions import study
from tests.decisions.answers import predicted, units
from tests.helpers import LOGITS, QUICK, UNTRACKED, day, shelves, with_offers
from tests.panels import plain_panel

STEP = 1e-4


@pytest.fixture(scope="module")
def found(small_model, small_panel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("elasticities") / "out"
    return folder, nf.elasticities(small_model, small_panel, folder, UNTRACKED, households="h20")


def derivative(model, tables, items, by="item_id"):
    up, down = (units(model, tables, by, factor=dict.fromkeys(items, np.exp(step))) for step in (STEP, -STEP))
    return (up - down) / (2 * STEP)


@pytest.mark.parametrize("name", ["default", "paper", "linear", "linear-nested", "population", *LOGITS])
def test_elasticities_and_diversion_are_finite_differences_of_predict(priced, name, small_panel, tables, tmp_path):
    model = priced[name]
    result, base = nf.elasticities(model, small_panel, tmp_path / "out", UNTRACKED), units(model, tables)
    own = pd.read_parquet(tmp_path / "out/own.parquet").set_index("item_id")
    assert not own.isna().any(axis=None)
    assert ((own.lower <= own.elasticity) & (own.elasticity <= own.upper)).all()
    # One that launches late, one with a stock-out, one that the logits pool, and one alone in its category.
    pooled = model.items.item_id[priced["mnl"].pooled].iloc[-1]
    for item in ("001", "008", pooled, "014"):
        change, cross = derivative(model, tables, [item]), result["cross"].query("item_id == @item")
        others = change[cross.other_item_id].to_numpy()
        assert own.elasticity[item] == pytest.approx(change[item] / base[item], abs=1e-5)
        np.testing.assert_allclose(cross.elasticity, others / base[cross.other_item_id], atol=1e-5)
        if change[item]:
            np.testing.assert_allclose(cross.diversion, -others / change[item], rtol=1e-3, atol=1e-5)
            assert own.diversion_outside[item] + cross.diversion.sum() == pytest.approx(1)


def test_a_wide_category_keeps_each_items_top_rivals_among_its_best_sellers(
    found, small_model, small_panel, tables, tmp_path
):
    narrow = UNTRACKED | {"elasticities": {"full_width": 5, "rivals": 2}}
    whole, cut = found[1], nf.elasticities(small_model, small_panel, tmp_path / "out", narrow)
    for name in ("own", "categories"):
        pd.testing.assert_frame_equal(cut[name], whole[name])
    bought = tables["choices"].merge(tables["trips"]).merge(tables["items"]).query("split == 'train'")
    best = bought.query("category == 'dairy'").groupby("item_id").size().nlargest(5).index
    pairs = whole["cross"]
    top = pairs[pairs.other_item_id.isin(best)].sort_values("diversion").groupby("item_id").tail(2)
    expected = pd.concat([pairs.query("category != 'dairy'"), top]).sort_index().reset_index(drop=True)
    pd.testing.assert_frame_equal(cut["cross"], expected)
    assert len(top) == 14


def test_households_have_their_own_and_the_summary_is_the_papers(found, small_model, tables):
    folder, result = found
    keys, written = ["household_id", "item_id"], pd.read_parquet(folder / "households.parquet")
    base = units(small_model, tables, keys)
    change = derivative(small_model, tables, ["002"], keys) / base
    rows = written.set_index(keys).elasticity.xs("002", level="item_id")
    np.testing.assert_allclose(rows, change.xs("002", level="item_id")[rows.index], atol=1e-5)
    assert len(written) == (base > 0).sum()
    cross = result["household_cross"].query("item_id == '002'")
    np.testing.assert_allclose(cross.elasticity, change["h20"][cross.other_item_id], atol=1e-5)
    assert len(cross) == 6

    by_item, summary = written.groupby("item_id").elasticity, result["summary"].iloc[0]
    assert summary["median"] == pytest.approx(written.elasticity.quantile(0.5, "lower"), abs=1e-3)
    assert summary.sd_of_mean == pytest.approx(by_item.mean().std(ddof=0))
    assert summary.mean_of_sd == pytest.approx(by_item.std(ddof=0).mean())


def test_a_category_responds_to_all_its_prices_together(found, small_model, tables):
    expected = derivative(small_model, tables, ["012", "013"], "category") / units(small_model, tables, "category")
    assert found[1]["categories"].set_index("category").elasticity["tea"] == pytest.approx(expected["tea"], abs=1e-6)


def test_terciles_count_the_test_purchases_around_each_price_change(found, small_model, tables):
    folder, result = found
    ranks = pd.read_parquet(folder / "households.parquet")
    grid = ranks.pivot(index="household_id", columns="item_id", values="elasticity").fillna(0)
    tercile = ((grid.rank(method="first") - 1) * 3 // len(grid) + 1).stack().rename("tercile")
    rows = shelves(tables).query("split == 'test'").join(tercile, on=["household_id", "item_id"])
    rows = rows.assign(place=[(date - day(2)).days % 7 for date in rows.date]).query("place < 2")
    eve = rows.date - pd.to_timedelta(rows.place, "D").dt.to_pytimedelta()
    before, after = (with_offers(rows.assign(date=eve + (day(n) - day(0))), tables) for n in (0, 1))
    change = (after.price / before.price - 1).round(6)
    rows = rows.assign(bin=np.digitize(change, [-0.25, -0.1, -1e-6, 1e-6, 0.1, 0.25]))
    sums = (
        rows[before.available & after.available]
        .groupby(["tercile", "bin", "place"])
        .bought.agg(["sum", "mean"])
        .unstack()
    )
    sums = sums[(sums["sum"] > 0).all(axis=1)]
    table = result["terciles"]
    assert len(table) == len(sums) > 1
    assert (table.bin == "no change").tolist() == (sums.index.get_level_values("bin") == 3).tolist()
    np.testing.assert_array_equal(table[["purchases_before", "purchases_after"]], sums["sum"])
    np.testing.assert_allclose(table.demand_change, sums["mean"][1] / sums["mean"][0] - 1)


def test_the_sums_do_not_depend_on_how_households_are_grouped(found, small_model, small_panel, tmp_path, monkeypatch):
    monkeypatch.setattr(study, "_GROUP_TRIPS", 1)
    apart = nf.elasticities(small_model, small_panel, tmp_path / "out", UNTRACKED)
    for name in ("own", "cross", "summary"):
        pd.testing.assert_frame_equal(*(one[name].filter(regex="^(?!lower|upper)") for one in (apart, found[1])))


def test_flags_classes_and_unknown_households(tables, small_model, tmp_path, caplog):
    """The price of 003 never moves, 013 is never on offer, and the model has not met h99."""
    prices = tables["prices"].assign(price=lambda rows: rows.price.where(rows.item_id != "003", 2.5))
    prices = prices.assign(date=prices.date.where(prices.item_id != "013", day(99))).drop_duplicates(
        ["item_id", "zone", "date"]
    )
    items = tables["items"].assign(**{"class": list("aaaabbb") + [None] * 8, "subclass": list("xxyy") + [None] * 11})
    changed = {name: table.replace({"h23": "h99"}) for name, table in tables.items()}
    changed |= {"prices": prices, "items": items, "choices": changed["choices"].query("item_id != '013'")}
    with caplog.at_level(logging.WARNING):
        result = nf.elasticities(small_model, plain_panel(changed, tmp_path / "panel"), tmp_path / "out", QUICK)
    own = result["own"].set_index("item_id")
    assert own.index[own.borrowed].tolist() == ["003"]
    assert "013" not in own.index
    assert "'013', are on offer on no trip" in caplog.text

    change = derivative(small_model, changed, ["002"], ["household_id", "item_id"]).xs("002", level=1)
    base = predicted(small_model, changed).query("item_id == '002'").groupby("household_id").probability.sum()
    stranger = pd.read_parquet(tmp_path / "out/households.parquet").query("not known_household").set_index("item_id")
    assert set(stranger.household_id) == {"h99"}
    assert stranger.elasticity["002"] == pytest.approx(change["h99"] / base["h99"], abs=1e-5)
    assert own.elasticity["002"] == pytest.approx(change.sum() / base.sum(), abs=1e-5)

    cross = result["cross"].set_index(["item_id", "other_item_id"]).elasticity
    classes = result["classes"].set_index("level")
    assert classes[["inside_pairs", "outside_pairs"]].to_numpy().tolist() == [[4 * 3 + 3 * 2, 2 * 4 * 3], [4, 8]]
    inside = cross[[("000", "001"), ("001", "000"), ("002", "003"), ("003", "002")]].mean()
    assert classes.inside["subclass"] == pytest.approx(inside)


def test_the_simulated_shops_elasticities_are_recovered(shop_model, shop_panel, truth, tmp_path):
    fitted, true = (
        nf.elasticities(model, shop_panel, tmp_path / "out", {**UNTRACKED, "intervals": {"draws": draws}})
        for model, draws in ((shop_model, 32), (truth, 2))
    )
    own, expected = fitted["own"], true["own"].elasticity
    assert (own.elasticity / expected - 1).abs().median() < 0.10
    assert expected.between(own.lower, own.upper).mean() > 0.6
    assert ((own.upper - own.lower) / -expected).median() < 0.4
    assert fitted["classes"].excess[0] == pytest.approx(true["classes"].excess[0], abs=0.1)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ("counting", {}, "has no price term"),
        ("hpf", {}, "has no price term"),
        ("default", {"households": ["h77"]}, "no household 'h77'"),
        ("default", {"settings": {"elasticities": {"categories": ["diary"]}}}, "Did you mean 'dairy'"),
    ],
)
def test_mistakes_are_named(priced, small_panel, tmp_path, model, arguments, message):
    with pytest.raises(nf.NFSparkError, match=message):
        nf.elasticities(priced[model], small_panel, tmp_path / "out", **arguments)
    assert list(tmp_path.iterdir()) == []
