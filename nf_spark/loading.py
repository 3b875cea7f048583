"""Opening a model folder as the estimator that wrote it."""

from importlib import import_module

from nf_spark.errors import NFSparkError
from nf_spark.estimators.estimator import Estimator
from nf_spark.storage import PathLike, Place, read_manifest
from nf_spark.storage.reading import open_whole

# Each is imported when it is needed, so that a baseline opens without waiting for PyTorch.
_CLASSES = {
    "nested-factorization": ("model.fitted", "NestedFactorization"),
    "logit": ("baselines.logit.fitted", "Logit"),
    "hpf": ("baselines.hpf.fitted", "PoissonFactorization"),
    "counting": ("baselines.counting", "Counting"),
}


def load_model(path: PathLike) -> Estimator:
    """Open a model folder. No JVM is needed, however many workers trained it."""
    return open_whole(path, _open)


def _open(folder: Place) -> Estimator:
    estimator = read_manifest(folder, "model").get("estimator")
    if estimator not in _CLASSES:
        raise NFSparkError(f"{folder} holds a '{estimator}' model, which this release cannot open. Upgrade nf-spark.")
    module, name = _CLASSES[estimator]
    return getattr(import_module(f"nf_spark.{module}"), name)(folder)
