"""Writing a decision's tables, and recording them in MLflow."""

from collections.abc import Collection, Mapping

from nf_spark.estimators.estimator import Estimator
from nf_spark.evaluation.tables import Tables
from nf_spark.panel.read import Panel
from nf_spark.settings.schema import TrackingSettings
from nf_spark.storage import Place
from nf_spark.storage.parquet import write_parquet
from nf_spark.tables.csv_files import write_csv
from nf_spark.tracking.runs import tracked


def write_tables(folder: Place, tables: Tables, exact: Collection[str], sheets: Collection[str]) -> None:
    """The `exact` tables go to Parquet, which keeps ids as they are. The others, and the `sheets` too, go to CSV."""
    for name, table in tables.items():
        if name in exact:
            write_parquet(table, folder / f"{name}.parquet")
        if name in sheets or name not in exact:
            write_csv(table, folder / f"{name}.csv")


def described(model: Estimator) -> dict[str, object]:
    """What a manifest says of the model behind its tables."""
    design = getattr(model, "design", None)
    return {"model": model.path.name, "model_id": model.manifest["id"], "preset": design and design.settings.preset}


def track(
    settings: TrackingSettings, step: str, model: Estimator, panel: Panel, metrics: Mapping[str, float], folder: Place
) -> None:
    """The results are logged to the run that trained the model, unless they are for another panel."""
    own_panel = model.manifest["panel"]["fingerprint"] == panel.fingerprint
    with tracked(settings, f"{step} {model.path.name}", model.manifest["mlflow_run"] if own_panel else None) as run:
        run.log_metrics(metrics)
        run.log_tables(folder, step)
