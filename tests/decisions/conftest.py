import pytest

import nf_spark as nf
from nf_spark.simulation.truth import TrueDemand
from tests.helpers import QUICK


@pytest.fixture(scope="session")
def priced(small_panel, small_model, small_baselines, tmp_path_factory):
    """Every kind of estimator that has a price term, with log and linear prices."""
    folder = tmp_path_factory.mktemp("priced")
    further = {
        "paper": {"preset": "paper"},
        "linear": {"item": {"price": "linear"}},
        "linear-nested": {"preset": "nested", "logit": {"price": "linear", "top_items": 3}},
        "population": {"preset": "mixed-price", "logit": {"predict_from": "population"}},
    }
    trained = {name: nf.train(small_panel, folder / name, {**QUICK, "model": one}) for name, one in further.items()}
    return {"default": small_model, **trained, **small_baselines}


@pytest.fixture(scope="session")
def truth(shop):
    return TrueDemand(shop / "truth")
