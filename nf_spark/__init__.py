"""Retail demand estimation with Nested Factorization.

The names in `__all__` are the public API. Everything in the subpackages may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from nf_spark.datasets.simulate import simulate
    from nf_spark.errors import NFSparkError
    from nf_spark.estimator import Estimator
    from nf_spark.evaluation.evaluate import evaluate
    from nf_spark.evaluation.placebo import placebo
    from nf_spark.evaluation.predict import predict
    from nf_spark.fitting import train
    from nf_spark.loading import load_model
    from nf_spark.panel.export import export
    from nf_spark.panel.prepare import prepare, prepare_tables
    from nf_spark.panel.read import Panel
    from nf_spark.pipeline import run
    from nf_spark.settings.load import load_settings
    from nf_spark.tuning.search import search

__all__ = [
    "Estimator",
    "NFSparkError",
    "Panel",
    "evaluate",
    "export",
    "load_model",
    "load_settings",
    "placebo",
    "predict",
    "prepare",
    "prepare_tables",
    "run",
    "search",
    "simulate",
    "train",
]

# Names load on first use, so that `--help` waits for neither PyTorch nor Spark.
_HOMES = {
    "Estimator": "estimator",
    "NFSparkError": "errors",
    "Panel": "panel.read",
    "evaluate": "evaluation.evaluate",
    "export": "panel.export",
    "load_model": "loading",
    "load_settings": "settings.load",
    "placebo": "evaluation.placebo",
    "predict": "evaluation.predict",
    "prepare": "panel.prepare",
    "prepare_tables": "panel.prepare",
    "run": "pipeline",
    "search": "tuning.search",
    "simulate": "datasets.simulate",
    "train": "fitting",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nf_spark' has no attribute '{name}'")
    return getattr(import_module(f"nf_spark.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
