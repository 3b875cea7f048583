"""Retail demand estimation with Nested Factorization.

The names in `__all__` are the public API. Everything in the subpackages may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nf_spark.decisions.campaign.coupons import coupons
    from nf_spark.decisions.delisting.delist import delist
    from nf_spark.decisions.elasticities import elasticities
    from nf_spark.decisions.forecasting.forecast import forecast
    from nf_spark.decisions.pricing.optimise import optimise, optimize
    from nf_spark.decisions.recommend import recommend
    from nf_spark.decisions.review.promotions import promotions
    from nf_spark.decisions.similar import similar_items
    from nf_spark.decisions.target import target
    from nf_spark.decisions.whatif import whatif
    from nf_spark.errors import NFSparkError
    from nf_spark.estimators.estimator import Estimator
    from nf_spark.evaluation.evaluate import evaluate
    from nf_spark.evaluation.placebo import placebo
    from nf_spark.evaluation.predict import predict
    from nf_spark.loading import load_model
    from nf_spark.newcomers.households import fold_in
    from nf_spark.newcomers.items import add_items
    from nf_spark.panel.export import export
    from nf_spark.panel.read import Panel
    from nf_spark.preparation.prepare import prepare, prepare_tables
    from nf_spark.reporting.page import report
    from nf_spark.settings.load import load_settings
    from nf_spark.simulation.simulate import simulate
    from nf_spark.steps.log_model import log_model
    from nf_spark.steps.run import run
    from nf_spark.steps.train import train
    from nf_spark.steps.update import update
    from nf_spark.tuning.search import search

__all__ = [
    "Estimator",
    "NFSparkError",
    "Panel",
    "add_items",
    "coupons",
    "delist",
    "elasticities",
    "evaluate",
    "export",
    "fold_in",
    "forecast",
    "load_model",
    "load_settings",
    "log_model",
    "optimise",
    "optimize",
    "placebo",
    "predict",
    "prepare",
    "prepare_tables",
    "promotions",
    "recommend",
    "report",
    "run",
    "search",
    "similar_items",
    "simulate",
    "target",
    "train",
    "update",
    "whatif",
]

# Names load on first use, so that `--help` waits for neither PyTorch nor Spark.
_HOMES = {
    "Estimator": "estimators.estimator",
    "NFSparkError": "errors",
    "Panel": "panel.read",
    "add_items": "newcomers.items",
    "coupons": "decisions.campaign.coupons",
    "delist": "decisions.delisting.delist",
    "elasticities": "decisions.elasticities",
    "evaluate": "evaluation.evaluate",
    "export": "panel.export",
    "fold_in": "newcomers.households",
    "forecast": "decisions.forecasting.forecast",
    "load_model": "loading",
    "load_settings": "settings.load",
    "log_model": "steps.log_model",
    "optimise": "decisions.pricing.optimise",
    "optimize": "decisions.pricing.optimise",
    "placebo": "evaluation.placebo",
    "predict": "evaluation.predict",
    "prepare": "preparation.prepare",
    "prepare_tables": "preparation.prepare",
    "promotions": "decisions.review.promotions",
    "recommend": "decisions.recommend",
    "report": "reporting.page",
    "run": "steps.run",
    "search": "tuning.search",
    "similar_items": "decisions.similar",
    "simulate": "simulation.simulate",
    "target": "decisions.target",
    "train": "steps.train",
    "update": "steps.update",
    "whatif": "decisions.whatif",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nf_spark' has no attribute '{name}'")
    return getattr(import_module(f"nf_spark.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
