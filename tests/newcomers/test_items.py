import shutil

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.newcomers.items import add_items
from tests.helpers import ROOT, UNTRACKED, day, files_in, small_tables
from tests.panels import plain_panel

STORED = ROOT / "tests/formats/v1"
# They sort before, among and after the old items. Dairy has a pooled option in the logits, and salt has one item.
NEW = pd.DataFrame(
    {
        "item_id": ["0", "0035", "zz", "a"],
        "category": ["bread", "dairy", "dairy", "salt"],
        "price": [2.1, 2.2, 2.0, 2.3],
        "grams": [300, 500, None, 200],
        "brand": ["own", "other", None, "own"],
    }
)
TRIPS = pd.DataFrame({"household_id": [*(f"h{n:02d}" for n in range(24)), "stranger"], "date": day(30)})


@pytest.fixture(scope="module", params=["model", "paper", "nested-hpf", "mixed-intercepts", "population"])
def before(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("before") / "model"
    if request.param == "paper":
        return nf.train(
            STORED / "panel", folder, {**UNTRACKED, "model": {"preset": "paper"}, "train": {"max_passes": 3}}
        )
    if request.param == "population":
        model = {"preset": "mixed-intercepts", "logit": {"predict_from": "population", "top_items": 2}}
        return nf.train(STORED / "panel", folder, {**UNTRACKED, "model": model})
    return nf.load_model(STORED / request.param)


@pytest.fixture(scope="module")
def after(before, tmp_path_factory):
    return add_items(before, NEW, tmp_path_factory.mktemp("after") / "model")


def predicted(model, new=NEW[:0], trips=TRIPS):
    """[households, items] with the old items at 2.1, and these `new` ones on offer."""
    prices = pd.DataFrame({"item_id": [f"{n:03d}" for n in range(15)], "price": 2.1})
    found = model.predict(trips, pd.concat([prices, new[["item_id", "price"]]]))
    return found.pivot(index="household_id", columns="item_id", values="probability")


def test_nothing_changes_while_the_new_items_are_off_sale(before, after):
    old, new = predicted(before), predicted(after)
    np.testing.assert_allclose(new[old.columns], old, rtol=2e-5)
    assert (new[NEW.item_id] == 0).all(axis=None)
    assert after.items.item_id[after.pooled].tolist() == before.items.item_id[before.pooled].tolist()


def test_the_catalogue_stays_sorted_and_the_fit_has_a_new_id(before, after):
    expected = pd.concat([before.items, NEW.drop(columns="price")]).sort_values(["category", "item_id"])
    pd.testing.assert_frame_equal(after.items, expected.reset_index(drop=True))
    assert after.manifest["id"] != before.manifest["id"]
    assert after.manifest["contents"] == before.manifest["contents"]


def test_a_launch_draws_from_its_own_category_alone(after):
    off, on = predicted(after).mean(), predicted(after, NEW[:1]).mean()
    bread = after.items.item_id[(after.items.category == "bread") & (after.items.item_id != "0")]
    assert (on[bread] < off[bread]).all()
    pd.testing.assert_series_equal(on.drop([*bread, "0"]), off.drop([*bread, "0"]))


@pytest.mark.parametrize("name", ["model", "mixed-intercepts"])
def test_a_launch_also_draws_from_not_buying(name, tmp_path):
    model = add_items(STORED / name, NEW, tmp_path / "model")
    assert (predicted(model, NEW[:1]).sum(axis=1) > predicted(model).sum(axis=1)).all()


def test_an_item_like_any_other_takes_an_equal_share(before, tmp_path):
    reference = before.items[["item_id", "category"]].assign(price=before.design.reference.price)
    new = pd.DataFrame({"item_id": ["d", "s"], "category": ["dairy", "salt"]})
    new["price"] = np.exp(np.log(reference.price).groupby(reference.category).mean())[new.category].to_numpy()
    model = add_items(before, new, tmp_path / "model")
    trips = pd.read_parquet(STORED / "panel/trips").query("split == 'train'")[["household_id", "date"]]
    sales = model.predict(trips, pd.concat([reference, new])).groupby("item_id").probability.sum()
    share = sales / sales.groupby(model.items.set_index("item_id").category).transform("sum")
    assert share[["d", "s"]].tolist() == pytest.approx([1 / 8, 1 / 2], rel=0.1)


def test_adding_one_by_one_in_place_is_adding_at_once(before, after, tmp_path):
    folder = shutil.copytree(before.path, tmp_path / "model")
    add_items(folder, NEW[2:], folder)
    model = add_items(folder, NEW[:2], folder)
    # A mixed logit's calibration and its population are simulated.
    simulated = model.design.settings.logit.predict_from == "population" and model.design.settings.logit.mixed
    np.testing.assert_allclose(predicted(model, NEW), predicted(after, NEW), rtol=0.1 if simulated else 1e-3)


def test_a_new_item_has_no_residual_from_exposure(tmp_path):
    model = add_items(STORED / "model", NEW, tmp_path / "model")
    new, rows = model.items.item_id.tolist().index("0035"), model.households.take(np.array(["h23"])).to_pylist()[0]
    term = {name: model.tensors[f"item.{name}.mean"][new] for name in ("intercept", "attributes", "demographic_effect")}
    features = [(500 - 491) / 251.612135, 1 - 11 / 15, -4 / 15]
    level = term["intercept"][0] + term["attributes"] @ rows["item.taste.mean"]
    level += term["demographic_effect"] @ rows["item.features"] + np.dot(features, rows["item.feature_taste.mean"])
    assert model.tastes(np.array(["h23"]))[0].level[0, new].item() == pytest.approx(level, abs=1e-5)


def test_a_file_keeps_its_leading_zeros_and_its_labels(tmp_path):
    (tmp_path / "new.csv").write_text("Item ID;Category;Price;Name;Cost\n0077;tea;2,50;Earl Grey;1,25\n")
    items = add_items(STORED / "model", tmp_path / "new.csv", tmp_path / "model").items.set_index("item_id")
    assert items.loc["0077", ["category", "name", "cost"]].tolist() == ["tea", "Earl Grey", 1.25]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"category": "diary"}, "'diary' is not one of the model's. Did you mean 'dairy'"),
        ({"item_id": ["x", "003"]}, "'003' is already in the model"),
        ({"item_id": "x"}, "'x' appears twice"),
        ({"price": [1, 0]}, "must be above zero"),
        ({"price": [1, None]}, "price is blank"),
        ({"cost": -1}, "cannot be negative"),
        ({"gram": 1}, "column 'gram'.*Did you mean 'grams'"),
        ({"brand": "Own"}, "'Own' is not a level.*Did you mean 'own'"),
        ({"grams": 500_000}, "Check its unit"),
    ],
)
def test_bad_items_are_refused_and_leave_the_model_alone(change, message, tmp_path):
    folder = shutil.copytree(STORED / "model", tmp_path / "model")
    with pytest.raises(nf.NFSparkError, match=message):
        add_items(folder, NEW[:2].assign(**change), folder)
    assert files_in(folder) == files_in(STORED / "model")


def test_what_cannot_be_done_is_refused(tmp_path):
    for name in ("counting", "hpf"):
        with pytest.raises(nf.NFSparkError, match="only by its purchases"):
            add_items(STORED / name, NEW, tmp_path / "model")
    with pytest.raises(nf.NFSparkError, match="no rows"):
        add_items(STORED / "model", NEW[:0], tmp_path / "model")
    with pytest.raises(nf.NFSparkError, match="has added items, such as '0'"):
        nf.predict(add_items(STORED / "model", NEW, tmp_path / "model"), STORED / "panel", tmp_path / "predictions")


def test_features_decide_how_much_a_new_item_sells_and_to_whom(tmp_path):
    """Big packs sell e times as well. Half of the households like organic items, and the others dislike them."""
    random, households = np.random.default_rng(0), np.arange(120)
    items = pd.DataFrame({"item_id": range(32), "category": np.arange(32) // 8})
    items = items.assign(big=items.item_id % 2 * 1.0, organic=np.where(items.item_id // 2 % 2, "yes", "no"))
    liking = np.where(households % 2, 1.0, -1.0)

    def utility(table):
        return table.big.to_numpy() + np.outer(liking, np.where(table.organic == "yes", 1, -1))

    trips = pd.DataFrame([(h, day(n)) for h in households for n in range(1, 21)], columns=["household_id", "date"])
    noisy = utility(items)[trips.household_id] + random.gumbel(size=(len(trips), 32))
    chosen = noisy.reshape(-1, 4, 8).argmax(2) + 8 * np.arange(4)
    choices = trips.loc[trips.index.repeat(4)].assign(item_id=chosen.ravel()).sample(frac=0.6, random_state=0)
    prices = items[["item_id"]].assign(date=day(1), price=2.0)
    trips["split"] = np.where(trips.date > day(17), "validation", "train")
    tables = {"trips": trips, "choices": choices, "items": items, "prices": prices}
    panel = plain_panel(tables, tmp_path / "panel", "monday", shards=1)
    sizes = {"batch_trips": 600, "item": {"factors": 3}, "category": {"factors": 1}}
    model = nf.train(panel, tmp_path / "model", {**UNTRACKED, "model": sizes, "train": {"max_passes": 45}})

    new = items[:4].assign(item_id=range(100, 104), price=2.0)
    truth = np.exp(utility(new)) / (np.exp(utility(new)) + np.exp(utility(items[:8])).sum(1, keepdims=True))

    def shares(table):
        added, columns = add_items(model, table, tmp_path / "added"), []
        for item in table.item_id:
            offer = pd.DataFrame({"item_id": [*items.item_id, item], "price": 2.0})
            found = added.predict(pd.DataFrame({"household_id": households, "date": day(9)}), offer)
            columns.append(found[found.item_id == str(item)].eval("probability / category_probability").to_numpy())
        return np.column_stack(columns)

    described, bare = shares(new), shares(new[["item_id", "category", "price"]])
    assert described.mean(0) == pytest.approx(truth.mean(0), rel=0.2)
    assert np.corrcoef(described.ravel(), truth.ravel())[0, 1] > 0.85
    assert np.abs(described - truth).mean() < 0.5 * np.abs(bare - truth).mean()


def test_a_what_if_launches_a_new_item(after):
    panel, launch = nf.Panel(STORED / "panel"), pd.DataFrame({"item_id": ["0035"], "price": 2.2, "available": True})
    result = nf.whatif(after, panel, launch)
    items, total = result["items"].set_index("item_id"), result["total"].iloc[0]
    tables = small_tables()
    prices = pd.concat([tables["prices"], *(launch.assign(zone=zone, date=day(1)) for zone in ("north", "south"))])
    expected = after.predict(tables["trips"], prices.drop(columns="available"), tables["availability"])
    np.testing.assert_allclose(items.units_after, expected.groupby("item_id").probability.sum()[items.index], rtol=1e-6)
    assert items.units_before["0035"] == 0 < items.units_after["0035"]
    assert items.units_change_lower["0035"] <= items.units_change["0035"] <= items.units_change_upper["0035"]
    assert total.surplus_change > 0
