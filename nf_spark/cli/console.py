"""What the command line prints: progress on stderr, and results on stdout."""

import logging
import sys
import textwrap
import time
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table

import nf_spark
from nf_spark import progress
from nf_spark.errors import without_secrets
from nf_spark.storage import PathLike, Place, is_uri, locate, place_of, read_manifest

if TYPE_CHECKING:
    import pandas as pd

ROWS_SHOWN = 10


class _ProgressHandler(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._start = time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._start), 60)
        level = "Warning: " if record.levelno >= logging.WARNING else ""
        print(f"[{minutes}:{seconds:02d}] {level}{without_secrets(record.getMessage())}", file=sys.stderr, flush=True)


def show_progress() -> None:
    logger = logging.getLogger("nf_spark")
    logger.handlers, logger.propagate = [_ProgressHandler()], False
    logger.setLevel(logging.INFO)
    if sys.stderr.isatty():
        from nf_spark.cli.bar import Bar

        progress.display = Bar
    # Horovod's launcher uses Spark's and Python's older interfaces, which is nothing that users can act on.
    warnings.filterwarnings("ignore", module="horovod")


def say(text: str, end: str = "\n") -> None:
    print(without_secrets(text), end=end, flush=True)


def within(folder: str, name: str) -> str:
    """For a message: relative if the user's path was."""
    return str(place_of(folder) / name if is_uri(folder) else Path(folder, name))


def print_table(title: str, header: list[str], rows: list[list[str]], labels: int) -> None:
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
    money = ["revenue"] if "revenue" in first else []
    rows = [[first["meaning"], *(f"{first[name]:,.0f}" for name in units + money)]]
    for before, rule in zip([first, *rules], rules, strict=False):
        if rule["lines_removed"]:
            changes = [*(-rule[f"{unit}_removed"] for unit in units), *(rule[name] - before[name] for name in money)]
            rows.append([rule["meaning"], *(f"{round(change):,}" for change in changes)])
    if rules:
        rows.append(["left, with purchases", *(f"{rules[-1][name]:,.0f}" for name in units + money)])
    print_table("Funnel", ["", *units, *money], rows, labels=1)
    for note in filter(None, funnel.note):
        print(f"{note}\n")


def show_data_findings(panel: PathLike) -> None:
    from nf_spark.panel.findings import read_findings
    from nf_spark.reporting.wording import printable

    findings = read_findings(locate(panel))
    print("Findings about the data, worst first" if findings else "No findings about the data.", end="\n\n")
    for one in findings:
        text = printable(f"{one.severity.capitalize()}: {one}")
        print(
            textwrap.fill(text, 120, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False), end="\n\n"
        )


def show_scores(tables: "dict[str, pd.DataFrame]") -> None:
    measures = ["total_ll", "item_ll", "category_ll", "squared_error", "predicted_over_actual"]
    fit = tables["fit"].to_dict("records")
    sampled = fit[-1]["scored"] == "sample"
    heading = "Estimated log-likelihood" if sampled else "Log-likelihood"

    def cell(row: "dict[str, Any]", measure: str) -> str:
        return _estimate(row[measure], row[f"{measure}_se"]) if row["scored"] == "sample" else f"{row[measure]:.4f}"

    rows = [[row["model"], row["split"], *(cell(row, measure) for measure in measures)] for row in fit]
    header = ["", "", "total", "item", "category", "squared\nerror", "predicted\n/ actual"]
    scope = ", on each category's top items" if fit[0]["compared"] == "top" else ""
    print_table(f"{heading} and error per purchase{scope}", header, rows, labels=2)
    if sampled and len(gaps := tables["fit_differences"].query("measure == 'total_ll'")):
        rows = [[row.model, row.versus, _estimate(row.difference, row.standard_error)] for row in gaps.itertuples()]
        print_table("Estimated lead per purchase", ["", "over", "log-likelihood (standard error)"], rows, labels=2)
    if len(tables["ranks"]) > 1:
        rows = [
            [row.model, row.predicts_from, f"{row.log_likelihood_rank:.2f}", f"{row.log_likelihood_wins:.0%}"]
            for row in tables["ranks"].sort_values("log_likelihood_rank").itertuples()
        ]
        print_table(f"{heading} by category", ["", "predicts from", "mean rank", "wins"], rows, labels=2)

    _show_reconciliation(tables["reconciliation"])

    events = tables["counterfactuals"]
    for model, table in events[events["items"] != "all"].groupby("model", sort=False):
        rows = [
            [event.replace("_", " "), *map(_estimate, cells.log_likelihood, cells.standard_error)]
            for event, cells in table.groupby("event", sort=False)
        ]
        header = [f"{level}\n{items}" for level in ("individual", "aggregate") for items in ("popular", "less common")]
        print_table(f"{heading} by event, {fit[-1]['split']} split: {model}", ["weeks", *header], rows, labels=1)
    for note in filter(None, events.note.unique()):
        print(f"A dash: {note}.")


def _show_reconciliation(table: "pd.DataFrame") -> None:
    first, sold_in = table.iloc[0], table.sold_in.iloc[0]
    measures = {"units": sold_in} | ({"revenue": "revenue"} if sold_in == "units" else {})
    rows = [
        [
            *(row["model"], label, f"{row[name]:,.0f}", f"{row[f'predicted_{name}']:,.0f}"),
            f"{row[f'{name}_error']:+.1%}",
            "" if row["estimated"] else f"{row[f'median_category_{name}_error']:.1%}",
        ]
        for row in table.to_dict("records")
        for name, label in measures.items()
    ]
    header = [
        "",
        "",
        "actual",
        "estimated\nprediction" if first.estimated else "predicted",
        "error",
        "median\ncategory",
    ]
    print_table(f"The panel's items, {first.first_day} to {first.last_day}", header, rows, labels=2)
    if (share := first.modelled_revenue_share) == share:
        print(f"The panel holds {share:.1%} of the revenue of {first.share_of}.\n")


def _estimate(mean: float, error: float) -> str:
    # In a large catalogue, a score per item is tiny.
    places = 7 if 0 < abs(mean) < 1e-3 else 4
    return "-" if mean != mean else f"{mean:.{places}f} ({error:.{places}f})"


def show_placebo(tests: "pd.DataFrame", level: float) -> None:
    failed, run = tests[tests.failed], tests[tests.p_value.notna()]
    if len(failed):
        rows = [[row.category, row.test, f"{row.coefficient:.3f}", f"{row.p_value:.2g}"] for row in failed.itertuples()]
        print_table("Failed placebo tests", ["category", "test", "coefficient", "p-value"], rows, labels=2)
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
            for row in ranked[(ranked.index < ROWS_SHOWN) | ranked.best_fit].itertuples()
        ]
        title = f"Validation log-likelihood: the best of {len(table)} {stage} trials"
        print_table(title, ["", "", "own-price", "ordinary fit"], rows, labels=2)
        if not table.best_fit[table.winner].item():
            print("The two criteria disagree: ordinary fit would have chosen another trial.\n")


def item_label(row: "dict[str, Any]") -> str:
    return f"{row['name']} ({row['item_id']})" if row.get("name") else str(row["item_id"])


def show_elasticities(tables: "dict[str, pd.DataFrame]") -> None:
    own, summary = tables["own"], tables["summary"].iloc[0]
    measured = own[~(own.borrowed | own.pooled)].nsmallest(ROWS_SHOWN, "elasticity").to_dict("records")
    rows = [
        [item_label(row), row["category"], *(f"{row[name]:.2f}" for name in ("elasticity", "lower", "upper"))]
        for row in measured
    ]
    if rows:
        print_table("The most elastic items", ["", "category", "elasticity", "lower", "upper"], rows, labels=2)
    print(
        f"Households' own-price elasticities have a median of {summary['median']:.2f}. Their standard deviation is "
        f"{summary.sd_of_mean:.2f} between items, and {summary.mean_of_sd:.2f} within one."
    )
    if own.borrowed.any():
        print(f"The prices of {own.borrowed.sum():,} of {len(own):,} items never moved, so their figures are borrowed.")


def show_whatif(tables: "dict[str, pd.DataFrame]", level: float) -> None:
    total, items = tables["total"].iloc[0], tables["items"]
    parts = ["before", "after", "change", "change_lower", "change_upper"]
    rows = [
        [measure, *(f"{total[f'{measure}_{part}']:,.1f}" for part in parts)]
        for measure in ("units", "revenue", "profit", "surplus")
    ]
    title = f"The changed categories, with {100 * level:g}% intervals"
    print_table(title, ["", "before", "after", "change", "lower", "upper"], rows, labels=1)
    rows = [
        [item_label(row), "changed" if row["changed"] else "", *(f"{row[f'units_{part}']:,.1f}" for part in parts[:3])]
        for row in items.loc[items.units_change.abs().nlargest(ROWS_SHOWN).index].to_dict("records")
    ]
    print_table("The items whose units move most", ["", "", *parts[:3]], rows, labels=2)


def show_target(tables: "dict[str, pd.DataFrame]") -> None:
    predicted = tables["predicted_gains"]
    rows = [
        [row.model, row.strategy, f"{row.profit:,.1f}", f"{row.no_coupon_profit:,.1f}", f"{row.gain:+.1%}"]
        for row in predicted.itertuples()
    ]
    title = f"Coupons, as predicted by {predicted.truth.iloc[0]}"
    print_table(title, ["chosen by", "strategy", "profit", "with no coupons", "over uniform"], rows, labels=2)
    rows = [
        [
            row.model,
            _estimate(row.gain_over_one_price, row.gain_over_one_price_se),
            _estimate(row.gain, row.standard_error),
        ]
        for row in tables["held_out_gains"].itertuples()
    ]
    if rows:
        title = "Personal prices: gain in profit per held-out trip (standard error)"
        print_table(title, ["chosen by", "over the best single price", "over the other price"], rows, labels=1)


def show_update(folder: Place) -> None:
    from nf_spark.tables.csv_files import read_csv

    def show(name: str, title: str, formats: dict[str, str], labels: int = 1) -> None:
        if (folder / f"{name}.csv").exists():
            table = read_csv(folder / f"{name}.csv")
            rows = table[table.get("moved", [True] * len(table))].head(ROWS_SHOWN).fillna({"name": ""})
            cells = [[format(row.get(key, ""), how) for key, how in formats.items()] for row in rows.to_dict("records")]
            if cells:
                print_table(title, [""] * labels + [key.replace("_", " ") for key in formats][labels:], cells, labels)

    show("changes", "The model", {"what": ""} | dict.fromkeys(["before", "new", "gone", "after"], ","))
    sales = {"trips": ",", "sold": ",.0f", "predicted": ",.0f", "error": "+.1%", "log_likelihood": ".3f"}
    show("new_weeks", "The old model, on a sample of the new weeks' trips", {"week": ""} | sales)
    sales = {"sold_units": ",.0f", "forecast_units": ",.0f", "units_error": "+.1%", "revenue_error": "+.1%"}
    show("forecast_weeks", "The forecast", {"week": ""} | sales)
    named = dict.fromkeys(["item_id", "name", "category"], "")
    show("elasticities", "Elasticities that moved", named | dict.fromkeys(["before", "after"], ".2f"), labels=3)


def show_notes(folder: PathLike, kind: str) -> None:
    for note in read_manifest(locate(folder), kind)["notes"]:
        print(textwrap.fill(note, 120, break_on_hyphens=False, break_long_words=False))


def show_findings(run: str) -> None:
    from nf_spark.reporting.page import findings

    for finding in findings(run):
        print(textwrap.fill(finding, 120), end="\n\n")


def show_run(out: str, tables: "dict[str, pd.DataFrame]", tracked: bool) -> None:
    folder = locate(out)
    show_funnel(nf_spark.Panel(folder / "panel").funnel)
    show_scores(tables)
    show_notes(folder / "evaluation", "evaluation")
    show_data_findings(folder / "panel")
    if (folder / "report.html").exists():
        show_findings(out)
        say(f"The report is {within(out, 'report.html')}, beside the panel, the models and all tables")
    else:
        say(f"The panel, the models and all tables are in {out}")
    if tracked:
        show_mlflow()


def show_mlflow() -> None:
    from nf_spark.tracking.runs import ui_hint

    beside_python = Path(sys.executable).with_name("mlflow")
    print(f"Compare runs in MLflow: {ui_hint(str(beside_python) if beside_python.exists() else 'mlflow')}")
