"""What the command line prints: progress on stderr, and results on stdout."""

import logging
import sys
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    import pandas as pd

_TRIALS_SHOWN = 10


class _Progress(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._start = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._start), 60)
        level = "Warning: " if record.levelno >= logging.WARNING else ""
        print(f"[{minutes}:{seconds:02d}] {level}{record.getMessage()}", file=sys.stderr, flush=True)


def show_progress() -> None:
    logger = logging.getLogger("nf_spark")
    logger.handlers, logger.propagate = [_Progress()], False
    logger.setLevel(logging.INFO)
    # Horovod's launcher uses Spark's and Python's older interfaces, which is nothing that users can act on.
    warnings.filterwarnings("ignore", module="horovod")


def _print_table(title: str, header: list[str], rows: list[list[str]], labels: int) -> None:
    """The first `labels` columns are text, and the rest are numbers."""
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD, pad_edge=False)
    for n, name in enumerate(header):
        table.add_column(name, justify="left" if n < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    Console(markup=False, highlight=False, width=None if sys.stdout.isatty() else 120).print(table)


def show_funnel(funnel: "pd.DataFrame") -> None:
    units = ["lines", "households", "items", "categories"]
    first, *rules = funnel.to_dict("records")
    rows = [[first["meaning"], *(f"{first[unit]:,}" for unit in units)]]
    for rule in rules:
        if rule["lines_removed"]:
            rows.append([rule["meaning"], *(f"{-rule[f'{unit}_removed']:,}" for unit in units)])
    if rules:
        rows.append(["left, with purchases", *(f"{rules[-1][unit]:,}" for unit in units)])
    _print_table("Funnel", ["", *units], rows, labels=1)
    for note in filter(None, funnel.note):
        print(f"{note}\n")


def show_scores(tables: "dict[str, pd.DataFrame]") -> None:
    measures = ["total_ll", "item_ll", "category_ll", "squared_error", "predicted_over_actual"]
    fit = tables["fit"].to_dict("records")
    rows = [[row["model"], row["split"], *(f"{row[measure]:.4f}" for measure in measures)] for row in fit]
    header = ["", "", "total", "item", "category", "squared\nerror", "predicted\n/ actual"]
    scope = ", on each category's top items" if fit[0]["compared"] == "top" else ""
    _print_table(f"Log-likelihood and error per purchase{scope}", header, rows, labels=2)
    if len(tables["ranks"]) > 1:
        rows = [
            [row.model, row.predicts_from, f"{row.log_likelihood_rank:.2f}", f"{row.log_likelihood_wins:.0%}"]
            for row in tables["ranks"].sort_values("log_likelihood_rank").itertuples()
        ]
        _print_table("Log-likelihood by category", ["", "predicts from", "mean rank", "wins"], rows, labels=2)

    events = tables["counterfactuals"]
    for model, table in events[events["items"] != "all"].groupby("model", sort=False):
        rows = [
            [event.replace("_", " "), *map(_estimate, cells.log_likelihood, cells.standard_error)]
            for event, cells in table.groupby("event", sort=False)
        ]
        header = [f"{level}\n{items}" for level in ("individual", "aggregate") for items in ("popular", "less common")]
        _print_table(f"Log-likelihood by event, {fit[-1]['split']} split: {model}", ["weeks", *header], rows, labels=1)
    for note in filter(None, events.note.unique()):
        print(f"A dash: {note}.")


def _estimate(mean: float, error: float) -> str:
    return "-" if mean != mean else f"{mean:.4f} ({error:.4f})"


def show_placebo(tests: "pd.DataFrame", level: float) -> None:
    failed, run = tests[tests.failed], tests[tests.p_value.notna()]
    if len(failed):
        rows = [[row.category, row.test, f"{row.coefficient:.3f}", f"{row.p_value:.2g}"] for row in failed.itertuples()]
        _print_table("Failed placebo tests", ["category", "test", "coefficient", "p-value"], rows, labels=2)
    print(
        f"{failed.category.nunique()} of {run.category.nunique()} categories fail at the {100 * level:g}% level, "
        f"in {len(failed)} of {len(run)} tests. Chance alone would fail about {level * len(run):.1f} tests."
    )
    if len(run) < len(tests):
        print(f"{len(tests) - len(run)} tests could not be run. Their notes say why.")


def show_trials(trials: "pd.DataFrame") -> None:
    for stage, table in trials.groupby("stage", sort=False):
        ranked = table.sort_values("own_price_ll", ascending=False, kind="stable").reset_index(drop=True)
        rows = [
            [
                row.settings or "as configured",
                "winner" if row.winner else "best fit" if row.best_fit else row.status.replace("finished", ""),
                *("-" if value != value else f"{value:.5f}" for value in (row.own_price_ll, row.fit_ll)),
            ]
            for row in ranked[(ranked.index < _TRIALS_SHOWN) | ranked.best_fit].itertuples()
        ]
        title = f"Validation log-likelihood: the best of {len(table)} {stage} trials"
        _print_table(title, ["", "", "own-price", "ordinary fit"], rows, labels=2)
        if not table.best_fit[table.winner].item():
            print("The two criteria disagree: ordinary fit would have chosen another trial.\n")


def show_mlflow() -> None:
    from nf_spark.tracking.runs import ui_hint

    beside_python = Path(sys.executable).with_name("mlflow")
    print(f"Compare runs in MLflow: {ui_hint(str(beside_python) if beside_python.exists() else 'mlflow')}")
