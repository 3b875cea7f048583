"""The `search` step: the item stage's grid, and then the category stage's on the winner."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from nf_spark.distributed.sessions import session_if_useful
from nf_spark.distributed.tasks import as_they_finish
from nf_spark.errors import NFSparkError
from nf_spark.estimators.automatic import CATEGORY_WITH_HISTORY
from nf_spark.estimators.design import Design, design_for, with_settings
from nf_spark.loading import load_model
from nf_spark.model.terms import with_declared_terms
from nf_spark.panel.read import Panel
from nf_spark.serving.logged import log_pyfunc
from nf_spark.settings.base import flattened, merged
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.settings.schema import Settings
from nf_spark.settings.search import points
from nf_spark.settings.stored import as_before
from nf_spark.storage import MANIFEST, PathLike, Place, read_manifest, staged_folder, write_text
from nf_spark.storage.files import copy_file
from nf_spark.tables.csv_files import csv_text
from nf_spark.tracking.runs import Run, tracked
from nf_spark.training.curves import CURVES, convergence_warning
from nf_spark.training.records import log_curves, mark_model, run_settings
from nf_spark.tuning.ledger import Ledger, open_ledger
from nf_spark.tuning.trial import CRITERIA, Trial, has_events, run_trial

log = logging.getLogger(__name__)


@claims_out
def search(panel: PathLike, out: PathLike, settings: SettingsLike) -> pd.DataFrame:
    """Try the grid in the settings' `search` section, save the winner as the model `out`/best, and return the trials.

    A trial that has finished in `out` before is not run again.
    """
    resolved, opened = load_settings(settings), Panel(panel)
    if not (resolved.search.item or resolved.search.category):
        raise NFSparkError("There is no grid to search. Give search.item or search.category, as conf/search.yaml does.")
    if resolved.model.estimator != "nested-factorization":
        raise NFSparkError(f"search tunes the presets default and paper, not {resolved.model.preset}.")
    design = with_declared_terms(design_for(opened, resolved.model))
    # Both grids are checked now, and not hours from now.
    sizes = [len(_trials(stage, resolved, design, opened, Path())) for stage in CRITERIA]
    with session_if_useful(resolved.spark, resolved.train.workers, long_work=max(sizes) > 1):
        if not has_events(opened, resolved.evaluate.min_price_change):
            raise NFSparkError(
                "search selects on validation purchases around price changes, and this panel has none. "
                "Raise panel.split.validation, or lower evaluate.min_price_change."
            )
        return _search(opened, out, resolved, design)


def _search(panel: Panel, out: PathLike, settings: Settings, design: Design) -> pd.DataFrame:
    with open_ledger(out, panel) as ledger, _parent_run(ledger, panel, settings) as parent:
        runner, chosen = _TrialRunner(ledger, parent), dict(flattened({"model": settings.model.departures()}))
        # A later release's defaults would make other trials of those that are finished.
        settings = as_before(settings, (key for key in ledger.predates if key not in chosen))
        items = _trials("item", settings, design, panel, ledger.trials)
        first = runner.winner_of(items)
        categories = _trials("category", settings, design, panel, ledger.trials, after=first)
        second = runner.winner_of(categories)
        runner.save_best(first, second)
        table = pd.concat([runner.table(items, first), runner.table(categories, second)], ignore_index=True)
        write_text(ledger.folder / "trials.csv", csv_text(table))
        parent.log_tables(ledger.folder, "search")
        best = load_model(ledger.folder / "best")
        log_pyfunc(parent, best, panel, child=best.manifest["mlflow_run"])
    return table


def _trials(
    stage: str, settings: Settings, design: Design, panel: Panel, folder: Place, after: Trial | None = None
) -> list[Trial]:
    """Each point is applied to the settings as given, since what the panel decides may depend on the point."""
    distinct: dict[str, Trial] = {}
    given = merged(settings.model.departures(), {after.stage: after.point} if after else {})
    for point in points(getattr(settings.search, stage)):
        try:
            model = load_settings({"model": merged(given, {stage: point})}).model
            own_design = with_settings(design, panel, model)
        except NFSparkError as error:
            raise NFSparkError(f"search.{stage} has a bad key or value. {error}") from None
        typed = {key: getattr(getattr(model, stage), key) for key in point}
        if stage == "category":
            # A grid's value holds even where it equals the preset's, which history would replace.
            named = {key: value for key, value in typed.items() if key in CATEGORY_WITH_HISTORY}
            category = own_design.settings.category.model_copy(update=named)
            own_design = replace(own_design, settings=own_design.settings.model_copy(update={"category": category}))
        trial = Trial(
            stage, typed, settings.model_copy(update={"model": own_design.settings}), own_design, panel, folder, after
        )
        distinct.setdefault(trial.key, trial)
    return list(distinct.values())


@contextmanager
def _parent_run(ledger: Ledger, panel: Panel, settings: Settings) -> Iterator[Run]:
    earlier = (ledger.read("search") or {}).get("mlflow_run")
    with tracked(settings.tracking, "search", earlier, reopen=True, data=panel.dataset) as run:
        if run.id is not None:
            ledger.write("search", {"mlflow_run": run.id})
        run.log_settings({"panel": {"fingerprint": panel.fingerprint}})
        run.log_settings({"search": settings.search.model_dump()}, mutable=True)
        yield run


@dataclass(frozen=True)
class _TrialRunner:
    """Runs trials and keeps their results. Only the driver writes to the ledger and to MLflow."""

    ledger: Ledger
    parent: Run

    def result(self, trial: Trial) -> dict[str, Any]:
        return self.ledger.read(trial.key) or {}

    def winner_of(self, trials: list[Trial]) -> Trial:
        """Only the leader's model is kept. Ties go to the earlier trial."""
        stage, results = trials[0].stage, {trial: self.result(trial) for trial in trials}
        waiting = [trial for trial in trials if not results[trial]]
        log.info("Searching the %s stage. Trials left: %d of %d", stage, len(waiting), len(trials))

        def leader() -> Trial | None:
            scored = (trial for trial in trials if "own_price_ll" in results[trial])
            return max(scored, key=lambda trial: results[trial]["own_price_ll"], default=None)

        def note(trial: Trial, result: dict[str, Any]) -> None:
            before, results[trial] = leader(), result
            self._record(trial, result)
            for beaten in {before, trial} - {leader()}:
                if beaten is not None:
                    self.ledger.discard_model(beaten.key)

        for trial in trials:
            if results[trial] and results[trial].get("mlflow_parent") != self.parent.id:
                self._record(trial, results[trial])
        with _running(waiting) as finished:
            for trial, result in finished:
                note(trial, result)
                outcome = result.get("reason") or f"own-price {result['own_price_ll']:.5f}, fit {result['fit_ll']:.4f}"
                log.info("%s: %s%s", trial.name, outcome, f", in {result['engine']}" if "engine" in result else "")
                for warning in filter(None, map(convergence_warning, result["curves"])):
                    log.warning("%s: %s", trial.name, warning)
        if (winner := leader()) is None:
            raise NFSparkError(f"Every trial of the {stage} stage diverged. {results[trials[0]]['reason']}")
        if not (winner.model / MANIFEST).exists():
            log.info("Fitting %s again: it had lost to a trial that is no longer in the grid", winner.name)
            with _running([winner]) as finished:
                next(finished)
        return winner

    def _record(self, trial: Trial, result: dict[str, Any]) -> None:
        """The ledger is written first, so that a failure of MLflow loses no trial."""
        self.ledger.write(trial.key, result)
        if self.parent.id is None:
            return
        run = self.parent.child(trial.name, result.get("seconds", 0))
        run.log_settings(run_settings(trial.panel, trial.settings) | {"stage": trial.stage})
        for record in result["curves"]:
            log_curves(run, record)
        if result["status"] == "finished":
            run.log_metrics(self._metrics(trial, result))
        else:
            run.log_settings({"diverged": result["reason"]}, mutable=True)
        run.end("FINISHED" if result["status"] == "finished" else "FAILED")
        if run.id is not None:
            self.ledger.write(trial.key, result | {"mlflow_parent": self.parent.id, "mlflow_run": run.id})

    @staticmethod
    def _metrics(trial: Trial, result: dict[str, Any]) -> dict[str, float]:
        return dict(zip(CRITERIA[trial.stage], (result["own_price_ll"], result["fit_ll"]), strict=True))

    def save_best(self, items: Trial, categories: Trial) -> None:
        """Save the winner as `best`, move the tag to the two winning runs, and drop every other model."""
        with staged_folder(self.ledger.folder / "best", "model", lock=False) as folder:
            for name in read_manifest(categories.model, "model")["contents"]:
                copy_file(categories.model / name, folder / name)
            (folder / CURVES).write_bytes(b"".join((one.model / CURVES).read_bytes() for one in (items, categories)))
            run_id = self.result(categories).get("mlflow_run")
            mark_model(folder, categories.panel, categories.settings, categories.settings.model.estimator, run_id)
            load_model(folder)
        for key in self.ledger.finished():
            won = key in (items.key, categories.key)
            if (result := self.ledger.read(key)) and result.get("mlflow_parent") == self.parent.id:
                self.parent.tag_child(result.get("mlflow_run"), "winner", str(won).lower())
            if not won:
                self.ledger.discard_model(key)
        self.parent.log_settings({"winner": {one.stage: one.name for one in (items, categories)}}, mutable=True)
        self.parent.log_metrics(self._metrics(categories, self.result(categories)))

    def table(self, trials: list[Trial], winner: Trial) -> pd.DataFrame:
        columns = ["status", "own_price_ll", "fit_ll", "seconds", "reason", "mlflow_run"]
        table = pd.DataFrame([self.result(trial) for trial in trials], columns=columns)
        table.insert(0, "stage", winner.stage)
        table.insert(1, "settings", [trial.name.partition(" ")[2] for trial in trials])
        table.insert(2, "winner", [trial is winner for trial in trials])
        table.insert(3, "best_fit", table.index == table.fit_ll.idxmax())
        table[["reason", "mlflow_run"]] = table[["reason", "mlflow_run"]].astype(object).where(pd.notna, "")
        return table


@contextmanager
def _running(trials: list[Trial]) -> Iterator[Iterator[tuple[Trial, dict[str, Any]]]]:
    """Trials of one worker run in parallel as Spark tasks. Those of several workers run one after another."""
    if any(trial.settings.train.workers > 1 for trial in trials):
        yield ((trial, run_trial(trial)) for trial in trials)
    else:
        with as_they_finish(run_trial, trials) as finished:
            yield finished
