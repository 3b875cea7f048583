"""Logging a model to a run. MLflow is imported only if the run records."""

from pathlib import Path
from typing import Any

from nf_spark.estimators.estimator import Estimator
from nf_spark.panel.read import Panel
from nf_spark.tracking.runs import Run


def log_pyfunc(run: Run, model: Estimator, panel: Panel, child: str | None = None) -> str | None:
    """Log the model with the panel's prices and stock, on the run `child` if the store has it, and return its URI."""

    def save(out: Path, description: Any) -> None:
        from nf_spark.serving.pyfunc import save_pyfunc

        save_pyfunc(model, panel, out, description)

    return run.log_model(save, model.path, child)
