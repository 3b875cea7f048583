"""MLflow runs. A failure to record is reported, and never fails the work that was being recorded."""

import logging
import os
import shlex
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from nf_spark.errors import without_secrets
from nf_spark.settings.base import flattened
from nf_spark.settings.process import environment_defaults
from nf_spark.settings.schema import TrackingSettings
from nf_spark.stopping import on_stop, temporary_folder
from nf_spark.storage import Place
from nf_spark.storage.files import downloaded, files_under
from nf_spark.tracking.datasets import Dataset

log = logging.getLogger(__name__)

# Writes an MLflow model to a new folder, given the description that carries its ids.
SaveModel = Callable[[Path, Any], None]

_MLFLOW_DEFAULTS = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


@contextmanager
def _mlflow_defaults() -> Iterator[None]:
    """Within the block MLflow sends no telemetry, retries briefly and logs only warnings, unless the user says so."""
    with environment_defaults(_MLFLOW_DEFAULTS):
        # The import sets the logger's level.
        import_module("mlflow")
        logger = logging.getLogger("mlflow")
        quieten = logger.level == logging.INFO and "MLFLOW_LOGGING_LEVEL" not in os.environ
        if quieten:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            if quieten:
                logger.setLevel(logging.INFO)


def tracking_uri() -> str:
    """MLFLOW_TRACKING_URI, or else an SQLite file in the working directory."""
    return os.environ.get("MLFLOW_TRACKING_URI") or _sqlite_uri(Path.cwd() / "mlflow.db")


def _sqlite_uri(path: Path) -> str:
    """SQLAlchemy decodes %20 in a URI since its version 2.1, and reads ? as the start of a query."""
    if not {"%", "?"} & set(str(path)):
        return f"sqlite:///{path}"
    from sqlalchemy import URL

    return URL.create("sqlite", database=str(path)).render_as_string()


def ui_hint(executable: str = "mlflow") -> str:
    """The command that opens the MLflow UI, or the server's address."""
    uri = without_secrets(tracking_uri())
    return uri if uri.startswith(("http", "databricks")) else shlex.join([executable, "ui", "--backend-store-uri", uri])


class Run:
    """One run. If tracking is off or has failed, `id` is None and the methods do nothing."""

    def __init__(
        self, settings: TrackingSettings, name: str, resume: str | None, parent: "Run | None" = None, age: float = 0
    ) -> None:
        """The work began `age` seconds ago. A new run starts with its parent's data set."""
        self.id: str | None = None
        self.resumed, self.children, self._settings = False, 0, settings
        self.data: Dataset | None = parent.data if parent else None
        if not settings.enabled:
            return
        with self._guard():
            from mlflow import MlflowClient

            self._client = MlflowClient(tracking_uri())
            if resume is not None and self._is_open(resume):
                self.id, self.resumed = resume, True
                return
            if parent is None or parent.id is None:
                experiment, tags = self._experiment(settings), {}
            else:
                experiment, tags = self._client.get_run(parent.id).info.experiment_id, {"mlflow.parentRunId": parent.id}
                parent.children += 1
            self.id = self._client.create_run(experiment, int(1000 * (time.time() - age)), tags, name).info.run_id

    def child(self, name: str, age: float) -> "Run":
        """A new run inside this one, for work that began `age` seconds ago. The caller ends it."""
        run = Run(self._settings, name, None, self, age)
        run.log_data(self.data)
        return run

    def other(self, run_id: str | None) -> "Run | None":
        """Another run to add to, unless the store lacks it or someone has deleted it."""
        if self.id is not None and run_id is not None:
            with self._guard():
                if self._is_open(run_id):
                    return Run(self._settings, "", run_id)
        return None

    def tag_child(self, run_id: str | None, key: str, value: str) -> None:
        if child := self.other(run_id):
            child.log_settings({key: value}, mutable=True)

    def _is_open(self, run_id: str) -> bool:
        from mlflow.exceptions import MlflowException

        try:
            return bool(self._client.get_run(run_id).info.lifecycle_stage == "active")
        except MlflowException as error:
            if error.error_code == "RESOURCE_DOES_NOT_EXIST":
                return False
            raise

    def _experiment(self, settings: TrackingSettings) -> str:
        if (found := self._client.get_experiment_by_name(settings.experiment)) is not None:
            return str(found.experiment_id)
        uri, artifacts = tracking_uri(), None
        if uri.startswith("sqlite:///"):
            from sqlalchemy import make_url

            artifacts = (Path(make_url(uri).database or "").resolve().parent / "mlartifacts").as_uri()
        # The tag tells the UI that this experiment holds training runs, and not traces.
        tags = {"mlflow.experimentKind": "custom_model_development"}
        return self._client.create_experiment(settings.experiment, artifacts, tags)

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            with _mlflow_defaults():
                yield
        except Exception as error:
            self.id = None
            reason = f"{without_secrets(tracking_uri())}: {without_secrets(str(error))[:300]}"
            log.warning("MLflow is not recording this run; the results are still written. Check %s", reason)

    def log_settings(self, settings: Mapping[str, Any], *, mutable: bool = False) -> None:
        """Record nested settings under dotted keys: as parameters, or as tags if a later step may change them."""
        if self.id is not None:
            from mlflow.entities import Param, RunTag

            flat = [(key, without_secrets(value)[:6000]) for key, value in flattened(settings)]
            with self._guard():
                if mutable:
                    self._client.log_batch(self.id, tags=[RunTag(*pair) for pair in flat])
                else:
                    self._client.log_batch(self.id, params=[Param(*pair) for pair in flat])

    def log_data(self, data: Dataset | None) -> None:
        """The dates are tags too, since the UI can sort and filter by those."""
        self.data = data
        if self.id is not None and data is not None:
            with self._guard():
                self._client.log_inputs(self.id, [data.as_input()])
            self.log_settings({"data": dict(data.dates)}, mutable=True)

    def log_metrics(self, metrics: Mapping[str, float], step: int = 0) -> None:
        if self.id is not None:
            from mlflow.entities import Metric

            now = int(time.time() * 1000)
            with self._guard():
                self._client.log_batch(
                    self.id, metrics=[Metric(key, value, now, step) for key, value in metrics.items()]
                )

    def log_tables(self, folder: Place, under: str) -> None:
        """Attach the folder's CSV files, except those that may quote raw data, and a campaign's households."""
        for name in files_under(folder) if self.id is not None else ():
            if (
                name.endswith(".csv")
                and "/" not in name
                and name not in ("rejects.csv", "findings.csv", "send.csv", "control.csv", "offers.csv")
            ):
                self.log_file(folder / name, under)

    def log_model(self, save: SaveModel, source: Place, child: str | None = None) -> str | None:
        """Log the model in `source`, on the run `child` if the store has it, and return its URI."""
        if self.id is None or not self._settings.log_model:
            return None
        try:
            with _mlflow_defaults():
                uri = self._log_model(save, child if child and self._is_open(child) else self.id)
        except Exception as error:
            # A store that refuses a large upload may still take the rest of the run.
            reason = without_secrets(str(error))[:300]
            log.warning("The model is in %s, but could not be logged to MLflow: %s", source, reason)
            return None
        log.info("Logged the model to MLflow as %s", uri)
        return uri

    def _log_model(self, save: SaveModel, run_id: str) -> str:
        """Through the client, since MLflow's own `log_model` works on the caller's global store and active run."""
        from mlflow.entities import LoggedModelOutput
        from mlflow.models import Model

        run = self._client.get_run(run_id)
        logged = self._client.create_logged_model(run.info.experiment_id, "model", run_id, params=run.data.params)
        model_id = logged.model_id
        try:
            with temporary_folder() as scratch:
                description = Model(run_id=run_id, model_uuid=model_id, model_id=model_id)
                save(scratch / "model", description)
                self._client.log_model_artifacts(model_id, str(scratch / "model"))
            self._client.finalize_logged_model(model_id, "READY")
        except BaseException:
            with suppress(Exception):
                self._client.delete_logged_model(model_id)
            raise
        self._client.log_outputs(run_id, [LoggedModelOutput(model_id, step=0)])
        return f"models:/{model_id}"

    def log_file(self, path: Place, under: str | None = None) -> None:
        if self.id is not None:
            with self._guard(), downloaded(path) as local:
                self._client.log_artifact(self.id, str(local), under)

    def end(self, status: str) -> None:
        if self.id is not None:
            with self._guard():
                self._client.set_terminated(self.id, status)


_parent: ContextVar[Run | None] = ContextVar("parent", default=None)


@contextmanager
def tracked(
    settings: TrackingSettings,
    name: str,
    resume: str | None = None,
    reopen: bool = False,
    *,
    data: Dataset | None = None,
    step: str | None = None,
    age: float = 0,
) -> Iterator[Run]:
    """Add to the run `resume` if the store has it, and otherwise to a new one. Only `reopen` changes an old status.

    Within `as_parent` a new run is a child, and its `data` defaults to the parent's. The tag `step` defaults to the
    name's first word.
    """
    parent = _parent.get()
    # Of a parent's children only the first, which is the main model, has the user's name alone.
    shown = _titled(settings, name) if parent and parent.children else settings.run_name or name
    # Held throughout, so that the thread which logs curves never changes the environment while a fit reads it.
    with _mlflow_defaults() if settings.enabled else nullcontext():
        run, status = Run(settings, shown, resume, parent, age), "FAILED"
        ours = reopen or not run.resumed
        try:
            if not run.resumed:
                run.log_settings({"step": step or name.split()[0]}, mutable=True)
                run.log_data(data or run.data)
            else:
                run.data = data
            with on_stop(partial(run.end, "KILLED")) if ours else nullcontext():
                yield run
            status = "FINISHED"
        finally:
            if ours:
                run.end(status)


@contextmanager
def tracked_apart(settings: TrackingSettings, step: str, subject: str, data: Dataset, age: float = 0) -> Iterator[Run]:
    """A new run that is named for its step and subject, even where the user has given a name."""
    name = _titled(settings, step if subject == step else f"{step} {subject}")
    with tracked(settings.model_copy(update={"run_name": None}), name, data=data, step=step, age=age) as run:
        yield run


def _titled(settings: TrackingSettings, name: str) -> str:
    return f"{settings.run_name} {name}" if settings.run_name else name


@contextmanager
def as_parent(run: Run) -> Iterator[Run]:
    """Every run that this thread starts within the block is a child of `run`."""
    token = _parent.set(run)
    try:
        yield run
    finally:
        _parent.reset(token)
