import numpy as np
import pytest

from nf_spark.reporting.page import findings, write_report
from tests.reporting import made_up


@pytest.fixture
def run(tmp_path):
    made_up.model(tmp_path / "model")
    return tmp_path


@pytest.mark.parametrize(
    ("difference", "answer"),
    [
        (0.2, "Nested Factorization predicts held-out trips better than Counting and Nested logit."),
        (0.19, "Nested Factorization is not clearly better than Counting on held-out trips."),
        (-0.19, "Nested Factorization is not clearly better than Counting on held-out trips."),
        (-0.2, "Nested Factorization predicts held-out trips worse than Counting."),
    ],
)
def test_the_verdict_on_fit_follows_the_standard_error(run, difference, answer):
    made_up.evaluation(run / "comparison", [("model", "nested", 1.0, 0.1), ("model", "counting", difference, 0.1)])
    (said,) = findings(run)
    assert said.startswith(answer)
    assert f"{abs(difference):.2f} ± 0.20" in said
    assert ("It does clearly beat Nested logit." in said) == (difference < 0.2)


def test_a_main_model_that_is_listed_second_is_still_the_one_judged(run):
    made_up.evaluation(run / "scores", [("counting", "model", np.log(2), 0.01)])
    (said,) = findings(run)
    assert said.startswith("Nested Factorization predicts held-out trips worse than Counting.")
    assert "50.0% less probability" in said


def test_a_model_alone_is_not_called_better(run):
    made_up.evaluation(run / "evaluation")
    (said,) = findings(run)
    assert said.startswith("Nested Factorization was not compared with a baseline.")
    assert "97% of actual purchases" in said


def test_two_fits_of_one_preset_are_told_apart(run):
    made_up.model(run / "default")
    made_up.evaluation(run / "scores", [("model", "default", 1.0, 0.1)])
    assert findings(run)[0].startswith(
        "Nested Factorization [model] predicts held-out trips better than Nested Factorization [default]."
    )


@pytest.mark.parametrize(
    ("failures", "expected"),
    [
        (0, ["No category fails the placebo tests, of 50 tested"]),
        (2, ["2 of 50 categories fail", "could be chance", "Failing: c1 and c0."]),
        (9, ["9 of 50 categories fail", "more than chance explains", "c8, c7, c6, c5, c4, c3 and 3 more."]),
    ],
)
def test_placebo_failures_are_set_against_chance(run, failures, expected):
    p_values = {f"c{n}": 0.001 / (n + 1) if n < failures else 0.3 for n in range(50)}
    made_up.placebo(run / "placebo", p_values | {"untested": np.nan})
    (said,) = findings(run)
    # 50 (1 - 0.99^4) is 1.97.
    for words in [*expected, "chance alone would fail about 2.0"]:
        assert words in said


def test_placebo_tests_that_could_not_run_are_no_pass(run):
    made_up.placebo(run / "placebo", {"tea": np.nan})
    assert findings(run) == ["No placebo test could be run, so the price effects are unchecked."]
    assert "4 tests could not be run. 4: no quiet week." in made_up.words(write_report(run, "run"))


def test_the_most_elastic_items_are_named_and_have_figures_of_their_own(tmp_path):
    ids, categories = ["01", "02", "03", "04", "05"], ["tea", "tea", "jam", "tea", "tea"]
    items = {"item_id": ids, "category": categories, "class": ["green", "black", None, "x", "y"]}
    made_up.model(tmp_path / "model", items=items | {"name": ["Sencha", " ", None, "Borrowed", "Pooled"]})
    flags = {"borrowed": np.arange(5) == 3, "pooled": np.arange(5) == 4}
    own = {"item_id": ids, "category": categories, "elasticity": [-1.0, -4.0, -2.0, -9.0, -8.0], **flags}
    made_up.elasticities(tmp_path / "elasticities", own)
    made_up.elasticities(tmp_path / "a-baseline", own | {"elasticity": -7.0}, "nested", "nested")
    made_up.placebo(tmp_path / "placebo", {"tea": 0.5, "jam": 0.001})
    assert findings(tmp_path)[1].replace("\N{MINUS SIGN}", "-") == (
        "A 1% price rise changes sales by -4.0% for the most elastic item, and by -2.0% for the median one. "
        "Most elastic: black [02] in tea at -4.0; jam [03] in jam at -2.0 (fails placebo); Sencha [01] in tea at -1.0."
    )


@pytest.mark.parametrize(
    ("held_out", "answer"),
    [
        ((0.5, 0.1), "earn more than one price for all."),
        ((0.1, 0.1), "do not clearly beat one price for all."),
        ((-0.5, 0.1), "earn less than one price for all."),
        (None, "so it is only a prediction."),
    ],
)
def test_targeting_is_judged_on_held_out_trips_whatever_the_model_predicts(run, held_out, answer):
    made_up.target(run / "target", held_out)
    (said,) = findings(run)
    verdict, rest = said.split(" Predicted by the model: ")
    predicted, _, seen = rest.partition("Seen on held-out trips: ")
    assert verdict.endswith(answer)
    assert all(words in predicted for words in ("20% off", "40% of households", "+25.0%", "+4.0%"))
    assert ("+2.00 ± 0.20 against the other price" in seen) == bool(held_out)
    assert "no coupon" not in said


@pytest.mark.parametrize(
    ("sources", "sentence"),
    [
        (["product table"], "Costs come from the product table."),
        (["minimum price"], "each item's lowest price stands in for its cost"),
        (
            ["product table", "minimum price", "minimum price"],
            "for 1 item, and the lowest price stands in for the other 2",
        ),
    ],
)
def test_targeting_says_where_costs_came_from_and_when_coupons_lose_money(run, sources, sentence):
    made_up.target(run / "target", no_coupon=130.0, sources=sources)
    (said,) = findings(run)
    assert sentence in said
    assert "sending no coupon at all would earn more" in said
