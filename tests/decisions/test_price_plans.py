"""Which prices move, the rule that each row names, and the messages for bad rules."""

import os

import numpy as np
import pandas as pd
import pytest

from nf_spark import load_settings
from nf_spark.cli.receipts import Receipt
from nf_spark.decisions.pricing.plan import best_plan, read_rules
from nf_spark.errors import NFSparkError
from nf_spark.settings.optimise import OptimiseSettings
from nf_spark.settings.sources import FileSettings
from tests.decisions.price_shop import Shop, shelf_of

GAPS = [{"brand": "own", "below": "top", "at_least": 0.2}]


def apart(price, **columns):
    """Each item has a category to itself and a constant elasticity, of -2 unless `slope` says otherwise."""
    return Shop(shelf_of(price, category=list("abcdefghij")[: len(price)], appeal=-12.0, **columns), nesting=1)


def rows(plan):
    return list(zip(plan.price.tolist(), plan.rule, strict=True))


def test_a_free_price_follows_the_inverse_elasticity_rule():
    plan = apart([2.1, 2.9], cost=[1.0, 2.0], slope=[-2, -3]).plan()
    assert rows(plan) == [(2.0, ""), (3.0, "")]
    assert plan.notes == []


def test_each_row_names_the_bound_that_binds(tmp_path):
    shop = apart([2.0] * 7, cost=[1.5] * 4 + [0.5, 1.5, np.nan], highest_seen=[4, 4, 4, 2, 4, 4, 4])
    facts = {"locked": [None, True] + [None] * 5, "max_price": [None, None, 2.05] + [None] * 4}
    facts |= {"min_margin": [None] * 4 + [0.74, None, 0.9], "competitor_price": [None] * 5 + [1.9, None]}
    plan = shop.plan(tmp_path, facts, beyond_seen=0.04, competitor_band={"above": 0})
    assert rows(plan) == [
        (2.2, "max_change"),
        (2.0, "locked"),
        (2.05, "max_price"),
        (2.08, "beyond_seen"),
        (1.93, "min_margin"),
        (1.9, "competitor_band"),
        (2.0, "no cost"),
    ]
    assert "without a cost (1 of 7) move only where a rule forces them, and have no margin floor" in plan.notes[0]


@pytest.mark.parametrize(
    ("today", "rules", "expected"),
    [
        (2.0, {"endings": [9]}, (2.19, "max_change")),
        (2.3, {"endings": [49, 99]}, (2.49, "max_change")),
        (2.0137, {"endings": [49]}, (2.0137, "endings")),
        (1.95, {"endings": ["05"]}, (2.05, "max_change")),
        (float(np.float32(2.3)), {}, (2.53, "max_change")),
        (200, {"endings": [8], "price_step": 1}, (218, "max_change")),
        (2.0, {"max_change": 0}, (2.0, "max_change")),
    ],
)
def test_a_new_price_has_a_permitted_ending_and_an_old_one_need_not(today, rules, expected):
    assert rows(apart([today]).plan(**rules)) == [expected]


def test_a_move_below_the_least_is_not_made():
    assert rows(apart([2.02], cost=1.0).plan(min_change=0.05)) == [(2.02, "min_change")]


def test_an_uncertain_price_stays_unless_a_rule_forces_it(tmp_path):
    plan = apart([2.0] * 3).plan(tmp_path, {"min_price": [None, 2.04, None]}, error=[np.inf, np.inf, 0])
    assert rows(plan) == [(2.0, "uncertain gain"), (2.04, "min_price"), (2.2, "max_change")]


def test_a_family_pools_its_gains_and_its_errors(tmp_path):
    shop, family = apart([2.0, 2.0]), {"family": "f"}
    slope = shop.gain([2.2, 2.0]) / np.log(1.1)
    assert shop.plan(error=[1.5 * slope, 0]).price.tolist() == [2.0, 2.2]
    assert shop.plan(tmp_path, family, error=[1.5 * slope, 0]).price.tolist() == [2.2, 2.2]
    assert shop.plan(tmp_path, family, error=[3 * slope, 0]).price.tolist() == [2.0, 2.0]


@pytest.mark.parametrize("limit", [{"max_average_change": 0}, {"min_volume": 1}])
def test_an_uncertain_item_may_be_cut_to_pay_for_a_rise_but_one_without_a_cost_may_not(limit):
    plan = apart([2.0] * 3, cost=[1.8, 1.0, np.nan]).plan(error=[0, np.inf, 0], **limit)
    assert plan.price[0] > 2.1
    assert plan.price[1] < 1.9
    assert rows(plan)[2] == (2.0, "no cost")


def test_the_few_changes_allowed_go_to_the_largest_gains():
    plan = apart([2.0] * 3, cost=[1.4, 1.8, 1.6]).plan(max_changed_prices=1)
    assert rows(plan) == [(2.0, "max_changed_prices"), (2.2, "max_change"), (2.0, "max_changed_prices")]


def test_a_ladder_holds_a_price_back(tmp_path):
    shop, locked = apart([1.55, 2.0]), {"locked": [False, True]}
    brands = locked | {"brand": ["own", "top"], "peers": "p"}
    assert rows(shop.plan(tmp_path, brands, brand_gaps=GAPS))[0] == (1.6, "brand_gaps")
    packs = {"locked": [True, False], "line": "l", "size": [300, 400]}
    assert rows(shop.plan(tmp_path, packs, pack_discount=0.05))[1] == (1.96, "pack_discount")


def test_a_plan_that_mostly_goes_to_the_cap_says_so():
    (note,) = apart([2.0, 2.0, 2.1], cost=[1.5, 1.5, 1.0]).plan().notes
    assert note.startswith("2 of 3 changed prices go to the cap")


@pytest.mark.parametrize(
    ("facts", "rules", "named"),
    [
        ({}, {"min_margin": 0.5}, "min_margin needs item 'a' to be at least 2.8, and max_change needs item 'a'"),
        ({"locked": True, "min_price": 2.1}, {}, "min_price needs item 'a' .* locked needs item 'a' to be at most 2"),
        ({"family": "f"}, {}, "max_change needs item 'b' of family 'f' .* item 'a' of family 'f'"),
        ({"min_price": 2.05}, {"endings": [99]}, r"No new price in that range fits endings \(99\)"),
        (
            {"brand": ["top", "own"], "peers": "p"},
            {"brand_gaps": GAPS},
            "brand_gaps needs item 'a' to be at least 3.375, given item 'b'; max_change needs item 'b'",
        ),
        ({"line": "l", "size": [1, 1.1]}, {"pack_discount": 0}, "pack_discount needs item 'a'"),
        (
            {"min_price": [2.1, 3.1]},
            {"max_changed_prices": 1},
            "is 1, and at least 2 prices must change.\n  min_price forces a move of item 'a', item 'b'",
        ),
        ({}, {"max_average_change": -0.2}, "max_average_change is -0.2, .* -10.00% at the lowest, given max_change"),
        ({}, {"min_volume": 1.3}, "min_volume is 1.3, and the best plan found sells 1.2346 times"),
        ({}, {"min_volume": 1.2, "max_changed_prices": 1}, r"min_volume .* given max_changed_prices \(1\)"),
    ],
)
def test_a_conflict_names_its_rules_and_items(tmp_path, facts, rules, named):
    with pytest.raises(NFSparkError, match=named):
        apart([2.0, 3.0]).plan(tmp_path, facts, **rules)


ITEMS = pd.DataFrame({"item_id": ["a", "b", "007"], "category": "tea", "maker": ["own", "top", None], "g": [1, 1, 0]})


def rules_from(folder, text, shop=None, **settings):
    (folder / "rules.csv").write_text(text)
    settings = OptimiseSettings(path=str(folder / "rules.csv"), **settings)
    return read_rules(settings, (shop or apart([2.0, 3.0])).shelf, ITEMS, FileSettings())


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("item_id,min_price\na,1\nTotal,1", {}, r"line 3 of rules.csv \(a row of totals.* no item 'Total'"),
        ("item_id,locked\n7,yes", {}, "line 2 .* It has '007': were leading zeros lost"),
        ("item_id,locked\na,perhaps", {}, "line 2 of rules.csv: locked 'perhaps'"),
        ("item_id,lokced\na,yes", {}, "unknown column 'lokced'. Did you mean 'locked'"),
        ("item_id,min_price,max_price\na,1,3\nb,3,2", {}, "line 3 .* min_price is above max_price"),
        ("item_id,size\na,0", {}, "line 2 .* size must be above zero"),
        ("item_id,min_margin\na,20", {}, "line 2 .* For 20%, it is 0.2"),
        ("item_id,family\na,f\na,g", {}, "line 3 .* 'a' appears again"),
        ("item_id,zone,locked\na,north,yes", {}, "line 2 .* Set optimise.by_zone"),
        ("item_id,zone,locked\na,north,yes", {"by_zone": True}, "line 2 .* no zone 'north'"),
        ("item_id,line\na,l\nb,l", {"pack_discount": 0}, "needs a size for item 'a', in line 'l'"),
        ("item_id,locked\na,no", {"competitor_band": {"above": 0}}, "no item has a competitor_price"),
        ("item_id,brand\na,own\nb,Top", {"brand_gaps": GAPS}, "no item has the brand 'top'. Did you mean 'Top'"),
        ("item_id,brand,peers,size\na,own,p,1\nb,top,p,", {"brand_gaps": GAPS}, "item 'b', which has none"),
        ("item_id,locked\na,no", {"columns": {"brand": "makr"}}, "Did you mean 'maker'"),
        ("item_id,locked\na,no", {"columns": {"size": "g"}}, "item '007': g '0' must be above zero"),
    ],
)
def test_a_bad_rule_is_refused_by_its_row(tmp_path, text, settings, message):
    with pytest.raises(NFSparkError, match=message):
        rules_from(tmp_path, text, **settings)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("endings=[0.99]", "For 2.49 write 9 or 49"),
        ("max_change=10", "optimise.max_change: should be less than 1"),
        ("min_change=0.2", r"min_change \(0.2\) is above max_change"),
        ("profit_weight=0.8", "only with objective: blend"),
        ("brand_gaps=[{brand: a, below: b, at_least: 0.2, at_most: 0.1}]", "brand_gaps.0: at_most"),
        ("price_step=0.05 endings=[9]", "no multiple of price_step"),
    ],
)
def test_bad_settings_are_refused(override, message):
    with pytest.raises(NFSparkError, match=message):
        load_settings(None, [f"optimise.{one}" for one in override.replace(" end", "\nend").splitlines()])


def test_a_zones_row_overrides_the_items_and_that_the_product_table(tmp_path):
    shop = Shop(shelf_of([2.0, 2.5] * 2, item_id=["a", "b"] * 2, zone=["n", "n", "s", "s"]))
    text = "item_id,zone,max_price,family\nb,,2.6,f\nb,s,2.5,\n007,,1,f"
    rules = rules_from(tmp_path, text, shop, by_zone=True, columns={"brand": "maker"}, brand_gaps=GAPS)
    plan = best_plan(shop.shelf, rules, shop.respond, np.zeros((3, 4)))
    assert plan.price.tolist() == [2.08, 2.6, 2.0, 2.5]
    assert plan.notes == ["Items outside the plan (1) do not bind the others of their family, such as '007' in 'f'."]


def test_the_table_lies_beside_the_settings_and_a_change_to_it_outdates_the_plan_alone(tmp_path):
    (tmp_path / "conf.yaml").write_text("optimise: {path: rules.csv, endings: [09]}\ntracking: {enabled: false}")
    settings, receipts = load_settings(tmp_path / "conf.yaml"), []
    assert (settings.optimise.path, settings.optimise.endings) == (os.fspath(tmp_path / "rules.csv"), ["09"])
    for text in ("item_id\n", "item_id,locked\na,yes\n"):
        (tmp_path / "rules.csv").write_text(text)
        receipts.append([Receipt.of(command, {"out": "out"}, settings) for command in ("optimise", "train")])
    assert [before == after for before, after in zip(*receipts, strict=True)] == [False, True]
