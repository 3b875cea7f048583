import pandas as pd
import pytest

import nf_spark as nf
from nf_spark.decisions.recommend import recommend
from nf_spark.newcomers.items import add_items
from tests.helpers import ROOT, day

STORED = ROOT / "tests/formats/v1"
MODEL, PANEL = STORED / "model", STORED / "panel"


def expected(model, tables, zones, date):
    """Every item on offer, best first. `zones` goes by household."""
    trips = pd.DataFrame({"household_id": list(zones), "zone": list(zones.values()), "date": date})
    found = nf.load_model(model).predict(trips, tables["prices"], tables["availability"]).query("probability > 0")
    return found.sort_values(["household_id", "probability"], ascending=[True, False])


def assert_lists(found, wanted):
    assert found[["household_id", "item_id"]].values.tolist() == wanted[["household_id", "item_id"]].values.tolist()
    assert found.probability.tolist() == pytest.approx(wanted.probability.tolist())
    assert found["rank"].tolist() == (wanted.groupby("household_id").cumcount() + 1).tolist()


@pytest.mark.parametrize("name", ["model", "nested-hpf", "counting"])
def test_the_list_is_the_likeliest_items_on_the_last_day_in_the_usual_zone(name, tables):
    found = recommend(STORED / name, PANEL, ["h20", "h21"], top=4)
    wanted = expected(STORED / name, tables, {"h20": "north", "h21": "south"}, day(42))
    assert_lists(found, wanted.groupby("household_id").head(4))
    assert list(found) == ["household_id", "rank", "item_id", "category", "probability", "known_household"]


def test_date_zone_and_category_choose_the_shelf(tables):
    found = recommend(MODEL, PANEL, "h21", date="2024-01-10", zone="north", category="dairy")
    assert_lists(found, expected(MODEL, tables, {"h21": "north"}, day(10)).query("item_id < '007'"))
    # One item is out of stock there, and another has not been launched.
    assert sorted(found.item_id) == ["002", "003", "004", "005", "006"]


@pytest.mark.parametrize("name", ["model", "hpf"])
def test_never_bought_leaves_out_the_panels_purchases(name, tables):
    zones = {f"h{n:02d}": ("north", "south")[n % 2] for n in range(8)}
    wanted = expected(STORED / name, tables, zones, day(42))
    wanted = wanted.merge(tables["choices"], how="left", on=["household_id", "item_id"], indicator=True)
    found = recommend(STORED / name, PANEL, zones, top=99, never_bought=True)
    assert_lists(found, wanted.query("_merge == 'left_only'"))


def test_without_a_panel_never_bought_uses_the_training_purchases_of_everyone(tables):
    bought = tables["choices"].merge(tables["trips"]).query("split == 'train'")
    everything = {
        (household, item) for household in tables["households"].household_id for item in tables["items"].item_id
    }
    found = recommend(MODEL, top=99, never_bought=True)
    assert set(found.set_index(["household_id", "item_id"]).index) == everything - set(
        bought.set_index(["household_id", "item_id"]).index
    )


def test_an_unknown_household_is_marked_and_a_number_is_text():
    found = recommend(MODEL, PANEL, ["h03", 7, "h03"], top=1)
    assert found[["household_id", "known_household"]].values.tolist() == [["h03", True], ["7", False]]
    assert recommend(MODEL, PANEL, []).empty


def test_an_added_item_is_not_on_the_old_panels_shelf(tmp_path):
    new = pd.DataFrame({"item_id": ["0"], "category": "bread", "price": 2.0, "name": "Rye"})
    model = add_items(MODEL, new, tmp_path / "model")
    assert_lists(*(recommend(one, PANEL, "h04", never_bought=True) for one in (model, MODEL)))
    assert "Rye" in recommend(model, households="h04", category="bread").name.tolist()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"top": 0}, "at least 1"),
        ({"date": "3/4/2024"}, "not a date"),
        ({"date": "2020-01-01"}, "nothing on offer on 2020-01-01"),
        ({"zone": "nort"}, "Did you mean 'north'"),
        ({"zone": "north", "panel": None}, "Pass the panel"),
        ({"category": "diary"}, "Did you mean 'dairy'"),
        ({"model": STORED / "hpf", "panel": None, "never_bought": True}, "needs a panel"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(nf.NFSparkError, match=message):
        recommend(**{"model": MODEL, "panel": PANEL, "households": "h01", **arguments})
