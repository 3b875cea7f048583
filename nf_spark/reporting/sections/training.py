"""The models, and their learning curves."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nf_spark.reporting.blocks import Cell, Chart, Figure, Note, PageBlock, Row, Table
from nf_spark.reporting.drawing import chart
from nf_spark.reporting.parts import UNREADABLE, Part
from nf_spark.reporting.plots import mark
from nf_spark.reporting.results import Results
from nf_spark.reporting.wording import DASH
from nf_spark.training.curves import CURVES, read_records

_STAGES = {"item": "Which item", "category": "Whether to buy", "hpf": "Poisson factorization"}
_CURVES = {"validation": "validation log-likelihood", "elbo": "training objective (ELBO)"}


def blocks(results: Results) -> Iterator[PageBlock]:
    models = results.models
    if models.scored:
        rows: list[Row] = [
            [results.model_cell(name), Cell(models.preset(name) or DASH), models[name].about or DASH]
            for name in models.scored
        ]
        header = ["Model", "Preset", "What it does"]
        yield Table("The models", "A model keeps its colour and mark throughout.", header, rows, labels=3)
    yield from map(Note, results.convergence_warnings)
    if results.model is None:
        yield results.missing("train", "There is no model, and so no learning curve.")
    elif charts := list(_charts(results, results.model)):
        yield Figure(
            f"Learning curves of {models.of(results.model).label}",
            "Scores are per purchase, and higher is better. The dashed line is the pass that was kept; "
            "if validation is still climbing there, a higher train.max_passes may help.",
            charts,
        )
    else:
        yield Note(f"{models.of(results.model).label} has no learning curves.")


def _charts(results: Results, model: Part) -> Iterator[Chart]:
    try:
        records = pd.DataFrame(read_records(model.path), columns=["stage", "pass", "best_pass", *_CURVES])
    except UNREADABLE:
        results.notes.append(f"{model.name}/{CURVES} is left out: it is damaged.")
        return
    for column, measure in _CURVES.items():
        for stage, rows in records.dropna(subset=column).groupby("stage", sort=False):
            title = f"{_STAGES.get(stage, stage)}: {measure}"
            draw = partial(_draw, rows, column, results.models.of(model).colour)
            yield chart(title, f"{title}, over {rows['pass'].max()} passes.", draw, 2.2)


def _draw(rows: pd.DataFrame, column: str, colour: str, axes: Axes) -> None:
    axes.plot(rows["pass"], rows[column], color=colour, linewidth=1.8, marker="o" if len(rows) < 8 else "")
    mark(axes, rows.best_pass.iloc[-1], f"kept: {rows.best_pass.iloc[-1]}")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    axes.set_xlabel("Passes over the training trips")
