"""Logging a model that `train` did not write, or logging one again with a later panel's prices."""

from nf_spark.errors import NFSparkError
from nf_spark.loading import load_model
from nf_spark.panel.read import Panel
from nf_spark.serving.logged import log_pyfunc
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.storage import PathLike
from nf_spark.tracking.runs import tracked


def log_model(model: PathLike, panel: PathLike, settings: SettingsLike = None) -> str:
    """Log the model as an MLflow pyfunc with the panel's prices and stock, on a new run, and return its URI."""
    estimator, opened = load_model(model), Panel(panel)
    tracking = load_settings(settings).tracking.model_copy(update={"enabled": True, "log_model": True})
    with tracked(tracking, f"package {estimator.path.name}", data=opened.dataset) as run:
        run.log_settings({"panel": {"fingerprint": opened.fingerprint}})
        if (uri := log_pyfunc(run, estimator, opened)) is None:
            raise NFSparkError(f"The model in {estimator.path} was not logged. The warning above says why.")
    return uri
