"""The funnel, and how the panel's households shop."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from nf_spark.panel.read import Panel
from nf_spark.reporting.blocks import Cell, Figure, Note, PageBlock, Row, Table
from nf_spark.reporting.drawing import NEUTRAL, chart
from nf_spark.reporting.parts import UNREADABLE
from nf_spark.reporting.plots import histogram, mark
from nf_spark.reporting.results import Results
from nf_spark.reporting.wording import number

_UNITS = ["lines", "households", "items", "categories"]
_MEASURES = {
    "Trips per household": "Households",
    "Purchases per trip": "Trips",
    "Purchases per household": "Households",
    "Different items per household": "Households",
}


def blocks(results: Results) -> Iterator[PageBlock]:
    if (part := results.first("panel")) is None or results.panel is None:
        yield results.missing("prepare", "There is no panel.")
        return
    if len(funnel := part.table("funnel.csv")):
        yield _funnel(funnel, f"{part.name}/funnel.csv")
        yield from map(Note, funnel.note.dropna())
    try:
        tallies = _tallies(results.panel)
    except UNREADABLE:
        yield results.missing("prepare", "The panel's trips are missing or damaged.")
        return
    yield Figure(
        "How households shop",
        "Each bar counts households or trips, and the last one includes all beyond it. "
        "A purchase is one of the panel's items, so a trip that bought only other things has none.",
        [
            chart(
                title,
                f"Histogram: {title.lower()}, median {_quantile(tally, 0.5):,}.",
                partial(_draw, tally, unit),
                2.2,
            )
            for (title, unit), tally in zip(_MEASURES.items(), tallies, strict=True)
        ],
    )
    rows = [
        [
            title,
            number(np.average(tally.index, weights=tally), ",.1f"),
            *(number(_quantile(tally, share)) for share in (0.1, 0.5, 0.9, 1)),
        ]
        for title, tally in zip(_MEASURES, tallies, strict=True)
    ]
    header = ["Measure", "Mean", "10th percentile", "Median", "90th percentile", "Most"]
    yield Table("Household summary statistics", "Over training and held-out trips together.", header, rows)


def _funnel(funnel: pd.DataFrame, source: str) -> Table:
    steps = funnel[(funnel.index == 0) | (funnel.lines_removed > 0)].to_dict("records")
    sales = [name for name in ("units", "revenue") if name in funnel and funnel[name].notna().any()]
    rows: list[Row] = [
        [
            step["meaning"][:1].upper() + step["meaning"][1:],
            number(-step["lines_removed"]) if step["lines_removed"] else "",
            Cell(number(step["lines"]), strong=step is steps[-1], bar=step["lines"] / max(1, steps[0]["lines"])),
            *(Cell(number(step[unit]), strong=step is steps[-1]) for unit in (*_UNITS[1:], *sales)),
        ]
        for step in steps
    ]
    caption = (
        "Each row is a rule that removed receipt lines, with what was left after it. "
        "A household counts here while it has a purchase left; the panel also keeps those that have only trips."
    )
    header = ["Rule", "Lines removed", "Lines left", "Households", "Items", "Categories", *map(str.title, sales)]
    return Table("From receipts to the panel", caption, header, rows, shown=len(rows), source=source)


def _tallies(panel: Panel) -> list[pd.Series]:
    """For each measure, how often each value occurs."""
    tallies, items = [pd.Series(dtype=float) for _ in _MEASURES], len(panel.items)
    for shard in (panel.read_shards([one]) for one in panel.shards):
        trips, households = shard.trips, len(shard.households)
        buyer = trips.household[trips.buyer]
        values = (
            np.bincount(trips.household, minlength=households),
            trips.basket_size,
            np.bincount(buyer, minlength=households),
            np.bincount(np.unique(buyer * items + trips.item) // items, minlength=households),
        )
        tallies = [
            tally.add(pd.Series(found).value_counts(), fill_value=0)
            for tally, found in zip(tallies, values, strict=True)
        ]
    return [tally.sort_index() for tally in tallies]


def _quantile(tally: pd.Series, share: float) -> int:
    return int(tally.index[np.searchsorted(tally.cumsum(), share * tally.sum())])


def _draw(tally: pd.Series, unit: str, axes: Axes) -> None:
    top = _quantile(tally, 0.99)
    step = top // 30 + 1
    histogram(axes, tally.index, np.arange(0, top + step + 1, step) - 0.5, NEUTRAL, tally)
    mark(axes, _quantile(tally, 0.5), f"median {_quantile(tally, 0.5):,}")
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    axes.set_ylabel(unit)
