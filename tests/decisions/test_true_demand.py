"""The decisions on a confounded simulated store, scored by its true demand, and a campaign's rules."""

import numpy as np
import pandas as pd
import pytest

import nf_spark as nf
from benchmarks.simulated_week import Trial, promotion_errors
from nf_spark.decisions.campaign.budget import high_end_spend, within_budget
from nf_spark.simulation.store import simulate_store
from tests.decisions.week import settings
from tests.helpers import UNTRACKED
from tests.panels import plain_panel

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_process")]


@pytest.fixture(scope="module")
def trial(tmp_path_factory):
    store, folder = simulate_store(households=1000, items=30, categories=6, seed=7), tmp_path_factory.mktemp("store")
    nf.train(plain_panel(store.tables, folder / "panel"), folder / "model", UNTRACKED)
    return Trial(store, folder / "model", folder / "panel", runs=2)


@pytest.fixture
def coupons(trial):
    def tables(budget, **chosen):
        return nf.coupons(trial.model, trial.panel, None, settings(coupons=chosen), budget=budget)

    return tables


def test_a_forecast_at_regular_prices_is_near_the_truth(trial):
    future = trial.store.future
    true = future.sales(lambda _: future.regular(), 4, 2)[0].sum(0)
    ours = nf.forecast(trial.model, trial.panel, None, UNTRACKED)["items"].groupby("item_id").units.sum()
    assert ours.sum() == pytest.approx(true.sum(), rel=0.07)
    assert np.median(np.abs(ours / true - 1)) < 0.1


def test_a_promotions_lift_its_rivals_loss_and_its_dip_are_near_the_truth(trial):
    errors = promotion_errors(trial.promotion())
    assert abs(errors["lift"]) < 0.15
    assert abs(errors["rivals"]) < 0.25
    assert abs(errors["dip"]) < 0.5


def test_the_price_plan_earns_most_of_the_best_gain(trial):
    found = trial.prices()
    assert found["gain"] > 0.8 * found["best gain"] > 0
    assert found["predicted gain"] == pytest.approx(found["gain"], rel=0.25)


def test_the_coupons_earn_more_than_sending_none(trial):
    assert trial.coupons()["gain"] > 0


def test_the_delisting_loses_less_than_dropping_the_lowest_sellers(trial):
    found = trial.delisting()
    assert found["loss"] < found["lowest sellers' loss"]


def test_the_review_leaves_little_of_the_lift_unexplained_and_tells_displays_from_mailers(trial):
    events = nf.promotions(trial.model, trial.panel, None, UNTRACKED)["events"]
    assert abs(events.lift_unexplained.sum()) < 0.1 * events.lift_units.sum()
    # Alone in its category, an item's hazard is multiplied by 1 + display_lift, which its chance of a purchase damps.
    lone = events[(events.category == "C0005") & (events.lift_display > 0)]
    true = np.log1p(trial.store.categories.display_lift.iloc[-1])
    expected = lone.units - lone.lift_unexplained
    ours = (lone.lift_display / (expected - lone.baseline_units) * np.log(expected / lone.baseline_units)).mean()
    assert 0.5 * true < ours < 1.1 * true


def test_a_campaign_keeps_to_its_budget_its_cap_and_its_opt_outs(coupons, tmp_path):
    everyone = coupons(1000, per_household=1)["send"].household_id
    everyone[:50].to_csv(tmp_path / "no.csv", index=False)
    tables = coupons(20, per_household=2, control=0.3, days=10, contact_cost=0.001, opt_outs=str(tmp_path / "no.csv"))
    send, control, total = tables["send"], tables["control"], tables["total"].iloc[0]
    assert 5 < send.spend.sum() == pytest.approx(total.spend)
    assert total.spend < 15 < total.spend_high <= 20
    assert (tables["offers"].gain > 0).all()
    np.testing.assert_allclose(send.spend, send.units * send.price * send.discount + 0.001)
    assert send.groupby("household_id").size().max() == 2
    assert not send.duplicated(["household_id", "category"]).any()
    assert not tables["offers"].household_id.isin(everyone[:50]).any()
    assert set(send.household_id).isdisjoint(control.household_id)
    assert 0.2 < total.control_households / (total.control_households + total.households) < 0.4
    assert (send.end[0] - send.start[0]).days == 9


def test_a_coupon_gains_no_more_than_its_extra_units_earn(coupons, trial):
    send = coupons(1000)["send"]
    margin = send.price - send.item_id.map(trial.store.tables["items"].set_index("item_id").cost)
    assert len(send) > 100
    assert (send.gain + send.spend <= send.extra_units * margin + 1e-9).all()


def test_money_is_left_when_no_coupon_pays(coupons):
    tables = coupons(1000, contact_cost=50)
    assert tables["send"].empty
    assert tables["total"].spend[0] == 0


def test_an_opt_out_that_has_lost_its_zeros_is_refused(coupons, tmp_path):
    (tmp_path / "no.csv").write_text("household_id\n0000003\n17\n")
    with pytest.raises(nf.NFSparkError, match=r"line 3 .*leading zeros"):
        coupons(10, opt_outs=str(tmp_path / "no.csv"))


def test_a_small_budget_goes_to_the_offers_that_earn_most_for_their_money():
    offers = pd.DataFrame({"household_id": list("abcc"), "spend": [1, 1, 1, 4], "sure_gain": [0.5, 3, 2, 3]})
    offers = offers.assign(category=0, spend_variance=0.0, control=False)
    assert sorted(within_budget(offers, 100, 3).index) == [0, 1, 3]
    assert sorted((chosen := within_budget(offers, 2.5, 3)).index) == [1, 2]
    assert high_end_spend(chosen) <= 2.5
    assert within_budget(offers, 0, 3).empty
