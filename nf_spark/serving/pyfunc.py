"""Writing a model in MLflow's pyfunc format, with its code and without pickles."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import metadata, resources
from importlib.resources.abc import Traversable
from pathlib import Path

import pandas as pd
from mlflow.models import Model, ModelSignature
from mlflow.pyfunc import save_model
from mlflow.types.schema import ColSpec, Schema

from nf_spark.estimators.estimator import Estimator
from nf_spark.panel.read import Panel
from nf_spark.serving import scorer
from nf_spark.serving.requests import LOADER
from nf_spark.serving.rows import INPUTS, OTHERS, Scope
from nf_spark.stopping import temporary_folder

_INPUTS = [
    ColSpec("string", "household_id"),
    # For a datetime, MLflow would guess the order of day and month.
    ColSpec("string", "date"),
    ColSpec("string", "item_id"),
    ColSpec("string", "zone", required=False),
    ColSpec("double", "price", required=False),
    ColSpec("double", "regular_price", required=False),
    # For a boolean, MLflow's server would take the text "false" to be true.
    *(ColSpec("string", name, required=False) for name in ("available", *OTHERS, "purchases")),
]
_OUTPUTS = [
    ColSpec("double", "probability"),
    ColSpec("double", "category_probability"),
    ColSpec("boolean", "known_household"),
]
# Never nf-spark itself: it is not on PyPI, where anyone could take the name.
_REQUIREMENTS = (
    "mlflow",
    "numba",
    "numpy",
    "pandas",
    "psutil",
    "pyarrow",
    "pydantic",
    "pyyaml",
    "safetensors",
    "scipy",
)
_FURTHER_REQUIREMENTS = {"nested-factorization": ("torch",)}


def save_pyfunc(model: Estimator, panel: Panel, out: Path, description: Model | None = None) -> None:
    """Write the new folder `out`. `description` carries the ids of the run and of the logged model."""
    with temporary_folder() as scratch, _without_uv_project():
        data, code = scratch / "scorer", scratch / "nf_spark"
        scope = scorer.write_scorer(model, panel, data)
        _copy_package(resources.files("nf_spark"), code)
        last_date = panel.table("days")["date"].to_numpy().max()
        example = {"household_id": "anyone", "date": str(last_date), "item_id": scope.item_ids[0]}
        names = sorted((*_REQUIREMENTS, *_FURTHER_REQUIREMENTS.get(model.manifest["estimator"], ())))
        save_model(
            str(out),
            loader_module=LOADER,
            data_path=str(data),
            code_paths=[str(code)],
            mlflow_model=description,
            signature=_signature(model, scope),
            input_example=pd.DataFrame([example | ({"zone": scope.zones[0]} if scope.zones else {})]),
            # PyPI has no local versions, such as torch's +cpu.
            pip_requirements=[f"{name}=={metadata.version(name).partition('+')[0]}" for name in names],
        )


def _signature(model: Estimator, scope: Scope) -> ModelSignature:
    kinds = {name: "string" if name in scope.promotions.levels else "double" for name in scope.promotions.names}
    features = [ColSpec(kind, name, required=False) for name, kind in kinds.items() if name not in INPUTS]
    units = [ColSpec("double", "units")] if model.has_quantities else []
    return ModelSignature(Schema([*_INPUTS, *features]), Schema([*_OUTPUTS, *units]))


def _copy_package(source: Traversable, target: Path) -> None:
    """Also from a zip file, as spark-submit ships it."""
    target.mkdir()
    for entry in source.iterdir():
        if entry.is_file():
            (target / entry.name).write_bytes(entry.read_bytes())
        elif entry.name != "__pycache__":
            _copy_package(entry, target / entry.name)


@contextmanager
def _without_uv_project() -> Iterator[None]:
    """MLflow would pack the working directory's uv.lock, and restore that in place of our requirements."""
    name = "MLFLOW_UV_AUTO_DETECT"
    before, os.environ[name] = os.environ.get(name), "false"
    try:
        yield
    finally:
        if before is None:
            del os.environ[name]
        else:
            os.environ[name] = before
