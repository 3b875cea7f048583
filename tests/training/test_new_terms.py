"""Terms that are declared outside the package, in `covariates.py`, on a shop with known coefficients."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pyspark import cloudpickle

import nf_spark as nf
from nf_spark.model.term import Axis, Covariate, Latent, Observed, Role, Term, TermKind
from nf_spark.model.terms import declared
from nf_spark.training.cpu.engine import CpuEngine
from nf_spark.training.torch.engine import TorchEngine
from tests.helpers import QUICK, UNTRACKED
from tests.test_docs import blocks
from tests.training.covariates import CURVATURE, DISPLAY, PAYDAY, is_payday, on_display
from tests.training.shops import USUAL_PRICES, WIDTH, KnownShop, elasticities
from tests.training.test_failures import interrupt
from tests.training.trainers import item_trainer, setup_of

# All start at zero.
TRUE_DISPLAY, TRUE_CURVATURE, TRUE_PAYDAY = np.array([1.2, -0.9, 0.6, 1.5]), 4.0, -0.8
SHORT = ["train.max_passes=45", "model.item.factors=4", "model.category.factors=4"]


@pytest.fixture(autouse=True)
def _terms():
    with declared(DISPLAY, CURVATURE, PAYDAY):
        yield


@pytest.fixture(scope="module")
def known():
    def item_shift(day, item, relative_price):
        return TRUE_DISPLAY[item // WIDTH] * on_display(day, item) + TRUE_CURVATURE * np.log(relative_price) ** 2

    return KnownShop(900, [0.8] * 4, item_shift=item_shift, category_shift=lambda day, _: TRUE_PAYDAY * is_payday(day))


@pytest.fixture(scope="module")
def panel(known, tmp_path_factory):
    return known.panel(tmp_path_factory.mktemp("shifted") / "panel")


@pytest.fixture(scope="module")
def model(panel, tmp_path_factory):
    with declared(DISPLAY, CURVATURE, PAYDAY):
        return nf.train(panel, tmp_path_factory.mktemp("shifted") / "model", nf.load_settings(UNTRACKED, SHORT))


def assert_recovered(model):
    mean = {name.split(".")[1]: values.squeeze() for name, values in model.tensors.items() if name.endswith(".mean")}
    np.testing.assert_allclose(mean["display_overall"] + mean["display_category"], TRUE_DISPLAY, atol=0.15)
    assert mean["curvature"] == pytest.approx(TRUE_CURVATURE, abs=1.0)
    assert mean["payday"] == pytest.approx(TRUE_PAYDAY, abs=0.1)


@pytest.mark.parametrize(
    "sample", [[], ["train.sampled_items=3", "train.sampled_categories=3"]], ids=["exact", "sampled"]
)
@pytest.mark.slow
def test_both_engines_recover_the_coefficients_and_the_elasticities(known, panel, tmp_path, kernels, sample):
    """Displays move the inclusive value more than prices do, so the nesting would be wrong if they did not reach it."""
    model = nf.train(
        panel, tmp_path / "model", nf.load_settings(UNTRACKED, [*SHORT, *sample, f"train.kernels={kernels}"])
    )
    assert_recovered(model)
    items, categories = elasticities(model, panel, tmp_path / "elasticities")
    assert np.abs(items / known.item_elasticities() - 1).mean() < 0.08
    assert np.abs(categories - known.category_elasticities()).mean() < 0.15


def test_gradient_steps_alone_find_a_coefficient(panel, kernels):
    """Without the Newton steps, so that it is the engine's own gradient that does it."""
    everyone = panel.read_shards(list(panel.shards))
    trainer = item_trainer(setup_of(panel, [everyone], kernels), [*SHORT, "model.item.learning_rate=0.05"])
    for _ in range(80):
        trainer.run_pass(learn_priors=False)
    overall, by_category = (
        trainer.shared.others[f"display_{tier}"].parameters[0, :, 0] for tier in ("overall", "category")
    )
    np.testing.assert_allclose(overall + by_category, TRUE_DISPLAY, atol=0.25)


def test_a_covariate_in_large_units_is_found_in_the_first_steps(panel, tmp_path):
    in_percent = Covariate(lambda rows: 100 * is_payday(rows.day), reference=300 / 14)
    with declared(replace(PAYDAY, left=in_percent)):
        model = nf.train(panel, tmp_path / "model", nf.load_settings(UNTRACKED, ["train.max_passes=1"]))
    assert 100 * model.tensors["category.payday.mean"].item() == pytest.approx(TRUE_PAYDAY, abs=0.15)


def test_a_fit_does_not_resume_without_its_terms(small_panel, tmp_path, monkeypatch):
    interrupt(small_panel, tmp_path / "model", "item", 2)
    monkeypatch.setattr("nf_spark.model.terms._DECLARED", {})
    with pytest.raises(nf.NFSparkError, match=r"another fit: its terms is \['display'"):
        nf.train(small_panel, tmp_path / "model", QUICK, resume=True)


def test_the_manuals_term_needs_only_its_declaration(small_panel, tmp_path):
    exec(*blocks("docs/architecture.md", "python"), names := {})
    with declared(names["ENDS_IN_NINE"]):
        model = nf.train(small_panel, tmp_path / "model", QUICK)
        assert np.isfinite(elasticities(model, small_panel, tmp_path / "elasticities")[0]).all()
    assert model.tensors["item.nine_category.mean"].shape == (4, 1)


def test_predictions_follow_the_shift_in_both_stages(known, model):
    tables = known.tables()
    rows = model.predict(tables["trips"], tables["prices"])
    buys, share = known.choice()
    found = rows.probability.to_numpy().reshape(share.shape)
    shown = on_display(known.day[:, None, None], np.arange(len(known.items)).reshape(-1, WIDTH))
    for cells in (shown, ~shown, shown & is_payday(known.day)[:, None, None]):
        np.testing.assert_allclose((found * cells).sum((0, 2)), (buys[..., None] * share * cells).sum((0, 2)), rtol=0.1)


def test_the_closed_form_elasticity_has_the_declared_derivative(model, panel, tmp_path):
    found = elasticities(model, panel, tmp_path / "elasticities")[0][1]
    raised = nf.whatif(model, panel, pd.DataFrame({"item_id": ["001"], "price_factor": [1.0001]}))["items"]
    before, after = raised.set_index("item_id").loc["001", ["units_before", "units_after"]]
    assert found == pytest.approx(np.log(after / before) / np.log(1.0001), rel=1e-3)


def test_a_whatif_follows_a_shift_that_depends_on_price(known, model, panel):
    """A cut of 15% on top of the usual ones, where the curvature adds a tenth to the lift."""
    found = nf.whatif(model, panel, pd.DataFrame({"item_id": ["001"], "price_factor": [0.85]}))["items"]
    before, after = found.set_index("item_id").loc["001", ["units_before", "units_after"]]
    true = known.units(np.where(np.arange(WIDTH) == 1, 0.85, 1))[0, 1] / known.units()[0, 1]
    assert after / before == pytest.approx(true, rel=0.05)


def test_fold_in_does_not_take_a_displays_sales_for_taste(known, model, panel, tmp_path, kernels):
    """Two newcomers buy the same item equally often: one only while it is on display, and one only while it is not."""
    days = np.unique(known.day)
    shown = on_display(days, 0)
    visits = {"tempted": days[shown][:30], "loyal": days[~shown][:30]}
    lines = [
        pd.DataFrame({"household_id": name, "date": own.astype("datetime64[D]"), "item_id": ["000", "001"] * 15})
        for name, own in visits.items()
    ]
    settings = {"train": {"kernels": kernels}}
    folded = nf.fold_in(model, panel, pd.concat(lines), tmp_path / "folded", settings)
    level = folded.tastes(np.array(list(visits), object))[0].level
    tempted, loyal = (level[:, 0] - level[:, 1]).tolist()
    assert loyal - tempted > 0.6 * TRUE_DISPLAY[0]


def test_a_served_model_has_the_shift(known, model, panel):
    import mlflow.pyfunc

    days = np.unique(known.day)[:28]
    asked = pd.DataFrame({"household_id": "h00003", "date": days.astype("datetime64[D]").astype(str), "item_id": "000"})
    served = mlflow.pyfunc.load_model(nf.log_model(model, panel)).predict(asked.assign(price=USUAL_PRICES[0]))
    share, shown = served.probability / served.category_probability, on_display(days, 0)
    assert share[shown].min() > 1.2 * share[~shown].max()


def test_the_terms_travel_to_workers_with_the_design_and_the_model(spark, panel, tmp_path):
    settings = nf.load_settings(UNTRACKED, [*SHORT, "train.workers=2"])
    assert_recovered(model := nf.train(panel, tmp_path / "model", settings))
    assert len(pd.read_parquet(nf.predict(model, panel, tmp_path / "predictions", top_k=1))) == panel.total(
        "test_trips"
    )


def test_a_model_keeps_the_terms_that_it_was_fitted_with(small_panel, tmp_path, monkeypatch):
    fitted = nf.train(small_panel, tmp_path / "model", QUICK)
    sent = cloudpickle.dumps(fitted)
    monkeypatch.setattr("nf_spark.model.terms._DECLARED", {})
    plain = nf.train(small_panel, tmp_path / "plain", QUICK)
    with pytest.raises(nf.NFSparkError, match="has the term 'display', which is not part of this release"):
        nf.load_model(fitted.path)
    assert "display_overall" in pickle.loads(sent).item_stage.formula.shared
    assert "display_overall" not in nf.load_model(plain.path).item_stage.formula.shared


@pytest.mark.parametrize(
    "term",
    [
        replace(DISPLAY, name="odd", role=Role.SLOPE, right=(Latent("odd", Axis.OVERALL),)),
        replace(DISPLAY, name="odd", right=(Latent("odd", Axis.HOUSEHOLD),)),
        replace(CURVATURE, name="odd", role=Role.LEVEL, right=(Latent("odd", Axis.OVERALL),)),
        Term("odd", Role.SHIFT, Observed.WEEKDAY, (Latent("odd", Axis.OPTION),), stages=("item",)),
        Term("odd", Role.LEVEL, Latent("odd", Axis.PAIR), Observed.FEATURES),
        Term("odd", Role.LEVEL, Latent("odd", Axis.HOUSEHOLD), Observed.ONE, columns=2),
    ],
    ids=[
        "a covariate in the slope",
        "a household's own coefficient",
        "a level that follows the price",
        "an item's weekdays",
        "another residual",
        "a wide constant",
    ],
)
def test_an_engine_refuses_a_term_that_it_cannot_handle(small_panel, tmp_path, kernels, term):
    title = {"fast": "CPU", "reference": "PyTorch"}[kernels]
    with declared(term), pytest.raises(nf.NFSparkError, match=f"The {title} engine cannot handle the term 'odd'"):
        nf.train(small_panel, tmp_path / "model", nf.load_settings(QUICK, [f"train.kernels={kernels}"]))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("engine", [CpuEngine, TorchEngine])
def test_an_engine_that_lacks_a_kind_of_term_does_not_leave_it_out(wide_panel, everyone, monkeypatch, engine):
    monkeypatch.setattr(engine, "kinds", engine.kinds - {TermKind.COVARIATE})
    with pytest.raises(nf.NFSparkError, match="cannot handle the term 'display'"):
        item_trainer(setup_of(wide_panel, [everyone], "fast" if engine is CpuEngine else "reference"))


@pytest.mark.parametrize(
    ("covariate", "message"),
    [
        (Covariate(lambda rows: rows.price), "may read the price only .* with a price_derivative"),
        (Covariate(lambda rows: np.where(rows.day % 2, np.nan, 1)), "must give 1 finite numbers"),
        (Covariate(lambda rows: rows.reference_price), "reference price only in the item stage"),
        (Covariate(lambda rows: [rows.day, rows.day]), "must give 1 finite numbers"),
    ],
)
def test_a_faulty_covariate_is_named(small_panel, tmp_path, covariate, message):
    with declared(replace(PAYDAY, left=covariate)), pytest.raises(nf.NFSparkError, match=message):
        nf.train(small_panel, tmp_path / "model", QUICK)
