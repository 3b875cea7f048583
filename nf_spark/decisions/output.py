"""Writing a decision's tables, and recording them in MLflow."""

from collections.abc import Collection, Mapping

from nf_spark.estimators.estimator import Estimator
from nf_spark.evaluation.tables import Tables
from nf_spark.panel.read import Panel
from nf_spark.settings.schema import TrackingSettings
from nf_spark.storage import Place
from nf_spark.storage.parquet import write_parquet
from nf_spark.tables.csv_files import write_csv
from nf_spark.tracking.runs import tracked_apart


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
    settings: TrackingSettings,
    step: str,
    model: Estimator,
    panel: Panel,
    metrics: Mapping[str, float],
    folder: Place,
    *,
    facts: Mapping[str, object] | None = None,
    of_model: bool = False,
) -> None:
    """Give a decision a run of its own, with the folder's CSV files. Within `run` it is a child.

    `facts` are its parameters, such as its settings and the dates that it covers. Results that are properties
    `of_model` also go to the run that trained it, unless they are for another panel.
    """
    trained = model.manifest["mlflow_run"]
    with tracked_apart(settings, step, model.path.name, panel.dataset) as run:
        identity = {"name": model.path.name, "id": model.manifest["id"], **({"run": trained} if trained else {})}
        run.log_settings({"model": identity}, mutable=True)
        run.log_settings({**(facts or {}), "panel": {"fingerprint": panel.fingerprint}})
        run.log_metrics(metrics)
        run.log_tables(folder, step)
        if of_model and model.manifest["panel"]["fingerprint"] == panel.fingerprint and (own := run.other(trained)):
            own.log_metrics(metrics)
            own.log_tables(folder, step)
