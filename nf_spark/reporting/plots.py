"""The kinds of plot that several sections draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from nf_spark.reporting.drawing import INK, MUTED
from nf_spark.reporting.models import ModelStyles, SeriesStyle
from nf_spark.reporting.wording import Z, number, shortened


def percent_ticks(axis: Axis, sign: str = "") -> None:
    axis.set_major_formatter(FuncFormatter(lambda value, _: _percent(value, sign)))


def _percent(value: float, sign: str) -> str:
    return number(100 * value, f"{sign if round(value, 8) else ''},.6f").rstrip("0").rstrip(".") + "%"


def log_percent_ticks(axis: Axis, low: float, high: float) -> None:
    """Matplotlib's own labels for a log scale are mathtext."""
    axis.set_major_locator(LogLocator(subs=(1,) if high > 300 * low else (1, 3) if high > 20 * low else (1, 2, 5)))
    axis.set_minor_locator(NullLocator())
    percent_ticks(axis)


def line_style(style: SeriesStyle, main: bool = False) -> dict[str, Any]:
    weight = {"linewidth": 2.2, "markersize": 5, "zorder": 4} if main else {"linewidth": 1.1, "markersize": 3.4}
    return {"color": style.colour, "marker": style.marker, "linestyle": (0, (4, 2)) if style.dashed else "-", **weight}


def by_decile(axes: Axes, table: pd.DataFrame, column: str, models: ModelStyles, xlabel: str) -> None:
    """A line for each model."""
    for name in models.scored:
        rows = table[table.model == name]
        axes.plot(rows.decile, rows[column], **line_style(models[name], name == models.scored[0]))
    axes.set(xlabel=xlabel, xticks=range(1, 11))


def rows_height(rows: int) -> float:
    return 0.75 + 0.25 * rows


def label_rows(axes: Axes, labels: Sequence[str]) -> None:
    """Name the rows 0, 1, ... from the top, for values that run sideways."""
    axes.set_yticks(range(len(labels)), [shortened(label, 17) for label in labels], color=INK)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.grid(False, axis="y")
    axes.grid(True, axis="x")
    axes.xaxis.set_major_locator(MaxNLocator(7 if axes.bbox.width > 500 else 4, steps=[1, 2, 5, 10]))
    axes.axvline(0, color=MUTED, linewidth=0.9, zorder=1.5)


def intervals(axes: Axes, styles: Sequence[SeriesStyle], values: pd.Series, errors: pd.Series, xlabel: str) -> None:
    """A row for each model, with its 95% interval."""
    for row, (style, value, error) in enumerate(zip(styles, values, errors, strict=True)):
        axes.plot([value - Z * error, value + Z * error], [row, row], color=style.colour, linewidth=1.6)
        axes.plot(value, row, color=style.colour, marker=style.marker, markersize=5)
    label_rows(axes, [style.label for style in styles])
    axes.set_xlabel(xlabel, loc="right")


def histogram(axes: Axes, values: Any, edges: np.ndarray, colour: str, weights: Any = None) -> None:
    """Values beyond the edges count in the outer bars."""
    heights, _ = np.histogram(np.clip(values, edges[0], edges[-1]), edges, weights=weights)
    axes.bar((edges[1:] + edges[:-1]) / 2, heights, 0.88 * np.diff(edges), color=colour)
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter("{x:,.0f}")


def mark(axes: Axes, x: float, text: str) -> None:
    """A named vertical line."""
    axes.axvline(x, color=INK, linewidth=0.9, linestyle=(0, (3, 2)))
    axes.annotate(text, (x, 1), (0, 3), xycoords=("data", "axes fraction"), textcoords="offset points", ha="center")
