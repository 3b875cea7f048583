"""Whether predictions differ between households, and rightly."""

from collections.abc import Iterator
from functools import partial

import pandas as pd
from matplotlib.axes import Axes

from nf_spark.reporting.blocks import Figure, Note, PageBlock, Table
from nf_spark.reporting.drawing import chart
from nf_spark.reporting.models import ModelStyles
from nf_spark.reporting.plots import by_decile, percent_ticks
from nf_spark.reporting.results import Results
from nf_spark.reporting.sections.fit import model_rows, score_cells

_LEVELS = {"item": "Never bought the item", "category": "Never bought in the category"}


def blocks(results: Results) -> Iterator[PageBlock]:
    table, models = results.scores("personalisation"), results.models
    if results.sample_note:
        yield Note(
            "Personalisation is not scored on a sample, since it needs each household's rate for every item. "
            "To score everything, set evaluate.sample to 1."
        )
        return
    if results.evaluation is None or table.empty:
        yield results.missing("evaluate", "There are no scores of personalisation.")
        return
    names = pd.Index(models.scored)
    levels = [table[table.level == level].set_index("model").reindex(names) for level in _LEVELS]
    yield Table(
        "Degree of personalisation",
        "Variation is how widely predicted purchase rates differ between households, relative to their mean. "
        "A slope of 1 means that those differences show in full on held-out trips, and less that they are overstated.",
        ["Model", "Variation, items", "Variation, categories", "Slope, items", "Slope, categories"],
        model_rows(
            results,
            names,
            *(score_cells(level.coefficient_of_variation, ".2f") for level in levels),
            *(score_cells(level.slope, ".2f", errors=level.slope_se) for level in levels),
        ),
        source=f"{results.evaluation.name}/personalisation.csv",
    )
    if (never := results.scores("never_buyers")).empty:
        yield Note("Too few households have never bought an item for first purchases to be scored.")
        return
    yield Figure(
        "Finding first-time buyers",
        "Households that never bought in training are ranked by each model's prediction, and the lines show how often "
        "they then did buy. A steep rise means that the model finds new customers, and a flat line that it cannot.",
        [
            chart(title, f"{title}: held-out purchase rate by predicted decile.", partial(_draw, rows, models), 3.2)
            for level, title in _LEVELS.items()
            if len(rows := never[never.level == level])
        ],
        [models[name] for name in names],
    )


def _draw(rows: pd.DataFrame, models: ModelStyles, axes: Axes) -> None:
    by_decile(axes, rows, "purchase_rate", models, "Households, from least (1) to most likely (10)")
    percent_ticks(axes.yaxis)
    axes.set(ylabel="Held-out trips that buy", ylim=(0, None))
