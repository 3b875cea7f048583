"""Elasticity against purchase probability, with as many labels as fit."""

from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from nf_spark.reporting.drawing import INK, MUTED, WARNING
from nf_spark.reporting.plots import log_percent_ticks
from nf_spark.reporting.wording import shortened, width

_SIZE, _GAP = 7, 4
# Where a label may go from its point, in order of preference.
_SIDES = [(1, 0), (-1, 0), (0, 1), (0, -1)]


def labelled_scatter(axes: Axes, points: pd.DataFrame, colour: str) -> None:
    """`points` has purchase_rate, elasticity, label and failing."""
    for failing, rows in points.groupby("failing"):
        marker, fill = ("^", WARNING) if failing else ("o", colour)
        size, alpha = (3.4, 0.5) if len(points) > 150 else (4.5, 0.75)
        axes.plot(rows.purchase_rate, rows.elasticity, marker, color=fill, markersize=size, alpha=alpha, mew=0)
    low, high = points.purchase_rate.min() / 1.8, points.purchase_rate.max() * 1.8
    axes.set(xscale="log", xlim=(low, high), ylabel="Own-price elasticity")
    axes.set_xlabel("Chance of a purchase on a trip (log scale)")
    log_percent_ticks(axes.xaxis, low, high)
    axes.axhline(-1, color=MUTED, linewidth=0.8, linestyle=(0, (3, 2)))
    axes.margins(y=0.07)
    _label(axes, points)


def _label(axes: Axes, points: pd.DataFrame) -> None:
    """Place labels greedily, outliers first. A label covers no other label and no point."""
    cast(Figure, axes.figure).draw_without_rendering()
    scale = 72 / axes.figure.dpi
    frame = Bbox(axes.bbox.get_points() * scale)
    places = axes.transData.transform(points[["purchase_rate", "elasticity"]].to_numpy(float)) * scale
    taken = np.hstack([places - 1.8, places + 1.8])
    distance = np.hypot(*((places - np.median(places, axis=0)) / frame.size).T)
    for n in np.argsort(-distance, kind="stable"):
        point = points.iloc[n]
        text = shortened(point.label, 22 if frame.width > 400 else 14)
        half = np.array([width(text), 1.25]) * _SIZE / 2
        for side in np.array(_SIDES):
            centre = places[n] + side * (half + _GAP)
            low, high = centre - half, centre + half
            clash = ((taken[:, :2] < high) & (taken[:, 2:] > low)).all(axis=1).any()
            if not clash and frame.contains(*low) and frame.contains(*high):
                label = axes.annotate(
                    text,
                    (point.purchase_rate, point.elasticity),
                    tuple(side * _GAP),
                    textcoords="offset points",
                    size=_SIZE,
                    color=INK,
                    ha=("center", "left", "right")[side[0]],
                    va=("center", "bottom", "top")[side[1]],
                )
                label.set_in_layout(False)
                axes.plot(point.purchase_rate, point.elasticity, "o", ms=5.6, mfc="none", mec=INK, mew=0.5)
                taken = np.vstack([taken, [*(low - 2), *(high + 2)]])
                break
        if len(axes.texts) >= frame.width / 14:
            return
