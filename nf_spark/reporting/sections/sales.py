"""Predicted units and revenue against what was sold."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from nf_spark.reporting.blocks import MOST_CATEGORIES, Cell, Figure, Note, PageBlock, Row, Table
from nf_spark.reporting.drawing import INK, chart
from nf_spark.reporting.models import SeriesStyle
from nf_spark.reporting.plots import line_style
from nf_spark.reporting.results import Results
from nf_spark.reporting.wording import number

_ACTUAL = SeriesStyle("Actual", INK, "s", dashed=True)
_MOST_TICKS = 4


def measures(summary: dict[str, Any]) -> dict[str, str]:
    """What the columns units and revenue should be called."""
    if summary["sold_in"] == "units":
        return {"units": "Units", "revenue": "Revenue"}
    return {"units": "Purchases", "revenue": "Value of purchases"}


def blocks(results: Results) -> Iterator[PageBlock]:
    if results.evaluation is None or not (summary := results.reconciliation):
        yield results.missing("evaluate", "Predictions were not set against sales.")
        return
    source, names = results.evaluation.name, measures(summary)
    if pd.notna(summary["note"]):
        yield Note(summary["note"])
    if len(bridge := results.main_scores("bridge")):
        yield _bridge(bridge, summary, f"{source}/bridge.csv")
    if len(weekly := results.main_scores("reconciliation_by_week")):
        if weekly.week.nunique() > 1:
            yield _weeks(weekly, names, results.models[summary["model"]])
        yield _categories(weekly, names, f"{source}/reconciliation_by_week.csv")


def _bridge(bridge: pd.DataFrame, summary: dict[str, Any], source: str) -> Table:
    shares = bridge.revenue / bridge.revenue.iloc[0]
    rows: list[Row] = [
        [
            step.meaning.capitalize(),
            number(step.units),
            Cell(number(step.revenue), bar=step.revenue / bridge.revenue.max()),
            number(share, ".1%"),
        ]
        for step, share in zip(bridge.itertuples(), shares, strict=True)
    ]
    period, header = f"{summary['first_day']} to {summary['last_day']}", ["Step", *measures(summary).values(), "Share"]
    if bridge.step.iloc[0] == "receipts":
        caption = (
            f"All trips of {period}. The first three rows are money paid, and the funnel below has each rule's part."
        )
        return Table("From the receipts to the model", caption, header, rows, source=source)
    caption = f"The evaluated trips of {period}. The panel does not have all receipts of just these trips."
    return Table("From the panel to the model", caption, header, rows, source=source)


def _weeks(weekly: pd.DataFrame, names: dict[str, str], model: SeriesStyle) -> Figure:
    totals = weekly.groupby("week")[[*names, *(f"predicted_{name}" for name in names)]].sum()

    def draw(name: str, axes: Axes) -> None:
        places = range(len(totals))
        axes.plot(places, totals[name], **line_style(_ACTUAL))
        axes.plot(places, totals[f"predicted_{name}"], **line_style(model, main=True))
        step = -(-len(totals) // _MOST_TICKS)
        axes.set_xticks(places[::step], totals.index[::step])
        axes.set_ylim(0, 1.08 * axes.dataLim.y1)
        axes.yaxis.set_major_formatter("{x:,.0f}")

    return Figure(
        "Week by week",
        "The panel's items, by the first day of the week. The first or last week may be short.",
        [
            chart(title, f"{title} by week: actual and predicted.", partial(draw, name), 2.6)
            for name, title in names.items()
        ],
        [_ACTUAL, model],
    )


def _categories(weekly: pd.DataFrame, names: dict[str, str], source: str) -> Table:
    columns = [*names, *(f"predicted_{name}" for name in names), "receipts_revenue"]
    totals = weekly.groupby("category")[columns].sum().nlargest(MOST_CATEGORIES, "revenue")
    header, cells = ["Category"], [list(totals.index)]
    for name, title in names.items():
        actual, predicted = totals[name], totals[f"predicted_{name}"]
        header += [title, "Predicted", "Error"]
        cells += [list(map(number, actual)), list(map(number, predicted))]
        cells.append([number(error, "+,.0%") for error in predicted / actual - 1])
    if totals.receipts_revenue.any():
        header.append("Share of its revenue")
        cells.append([number(share, ".0%") for share in totals.revenue / totals.receipts_revenue])
    caption = f"The panel's items in the {len(totals)} categories with most revenue. Small ones differ by chance."
    return Table("Category by category", caption, header, list(zip(*cells, strict=True)), shown=10, source=source)
