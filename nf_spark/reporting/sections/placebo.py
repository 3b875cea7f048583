"""Whether demand responds to price changes that did not happen."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from nf_spark.reporting.blocks import MOST_ROWS, Cell, Figure, Note, PageBlock, Row, Table
from nf_spark.reporting.drawing import INK, NEUTRAL, WARNING, chart
from nf_spark.reporting.plots import histogram, label_rows
from nf_spark.reporting.results import Results
from nf_spark.reporting.wording import count, number

_TESTS = {
    "forward_one": "Later, one item",
    "forward_all": "Later, all items",
    "backward_one": "Earlier, one item",
    "backward_all": "Earlier, all items",
}


def blocks(results: Results) -> Iterator[PageBlock]:
    if (part := results.first("placebo")) is None:
        yield results.missing("placebo", "The placebo tests were not run.")
        return
    every, tests, level = part.table("placebo.csv"), results.placebo_tests, part.manifest["placebo"]["level"]
    if len(tests) < len(every):
        reasons = every.note[every.p_value.isna()].value_counts().head(3)
        why = "".join(f" {n:,}: {note.rstrip('.')}." for note, n in reasons.items())
        yield Note(f"{count(len(every) - len(tests), 'test')} could not be run.{why}")
    if tests.empty:
        return
    yield Figure(
        "Real prices against placebo prices",
        "A box holds the middle half of categories: it should lie left of zero for real prices, and around zero for "
        "prices moved later or earlier. If all is well, the p-values' bars are level with the dashed line.",
        [
            chart("Price coefficients", "Box plots of real and shifted prices' coefficients.", partial(_boxes, tests)),
            chart(
                "P-values of the shifted prices",
                f"Histogram of {len(tests):,} p-values, of which {tests.failed.sum():,} fail.",
                partial(_p_values, tests, level),
            ),
        ],
    )
    rows: list[Row] = [
        [_TESTS.get(test, test), number(len(one)), number(one.failed.sum()), number(level * len(one), ",.1f")]
        for test, one in tests.groupby("test", sort=False)
    ]
    caption = (
        "Failing with changes moved later suggests stockpiling. "
        "Failing with changes moved earlier suggests that shoppers see them coming, or that prices follow demand."
    )
    header = ["Price changes moved", "Categories tested", "Failed", "Expected by chance"]
    yield Table("Failures by test", caption, header, rows)
    if len(results.failing):
        yield _failures(results, level, f"{part.name}/placebo.csv")


def _failures(results: Results, level: float, source: str) -> Table:
    p_values = results.placebo_tests.pivot(index="category", columns="test", values="p_value")
    rows = [
        [category, *(Cell("< 0.0001" if p < 1e-4 else number(p, ".4f"), strong=p < level) for p in row)]
        for category, row in p_values.reindex(results.failing[:MOST_ROWS], columns=list(_TESTS)).iterrows()
    ]
    caption = f"P-values, worst category first. Those in bold are below {level:g}, and fail."
    if len(results.failing) > len(rows):
        caption += f" These are the first {len(rows)} of {len(results.failing):,}."
    return Table("Categories that fail", caption, ["Category", *_TESTS.values()], rows, shown=10, source=source)


def _boxes(tests: pd.DataFrame, axes: Axes) -> None:
    series = {"Real prices": tests.drop_duplicates("category").real_price_coefficient}
    series |= {label: tests.coefficient[tests.test == test] for test, label in _TESTS.items()}
    for row, values in enumerate(one.dropna() for one in series.values()):
        if len(values):
            low, first, median, third, high = values.quantile([0.1, 0.25, 0.5, 0.75, 0.9])
            colour = NEUTRAL if row else INK
            axes.plot([low, high], [row, row], color=colour, linewidth=1.1)
            axes.barh(row, third - first, 0.42, first, color=colour)
            axes.plot(median, row, "o", markersize=5, markerfacecolor="white", markeredgecolor=INK)
    label_rows(axes, list(series))
    axes.use_sticky_edges = False
    axes.set_xlabel("Coefficient (lines: 10th to 90th percentile)", loc="right")


def _p_values(tests: pd.DataFrame, level: float, axes: Axes) -> None:
    edges = np.linspace(0, 1, 21)
    histogram(axes, tests.p_value, edges, NEUTRAL)
    failed = tests.p_value[tests.failed]
    histogram(axes, failed, edges, WARNING)
    axes.axhline(len(tests) / 20, color=INK, linewidth=0.9, linestyle=(0, (3, 2)))
    if len(failed):
        axes.set_title(f"■ {len(failed):,} failed, below {level:g}", color=WARNING, size=9, loc="right", pad=2)
    axes.set(xlabel="P-value", ylabel="Tests")
