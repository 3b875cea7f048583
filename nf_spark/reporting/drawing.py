"""Matplotlib to inline SVG. Text stays text, so the browser's fonts show any script."""

import hashlib
import io
import re
import warnings
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

import matplotlib.style
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nf_spark.reporting.blocks import Chart
from nf_spark.reporting.wording import printable

INK, MUTED, RULE = "#1c2530", "#5b6675", "#c9cfd6"
# Colours for series that belong to no model.
NEUTRAL, WARNING = "#7d93a8", "#b4460c"

DrawFunction = Callable[[Axes], None]

_HALF, _FULL = 4.4, 9.1
_STYLE: dict[str, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "nf-spark",
    "text.parse_math": False,
    "text.color": INK,
    "font.size": 9,
    "font.sans-serif": ["Arial", "Liberation Sans", "DejaVu Sans"],
    "axes.axisbelow": True,
    "axes.edgecolor": RULE,
    "axes.formatter.limits": (-9, 12),
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.labelcolor": MUTED,
    "axes.labelpad": 6,
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "grid.color": "#e8ebee",
    "xtick.color": RULE,
    "xtick.labelcolor": MUTED,
    "ytick.labelcolor": MUTED,
    "ytick.left": False,
}


def chart(title: str, alt: str, draw: DrawFunction, height: float = 2.9) -> Chart:
    """Half of the page's width, or all of a phone's. The height is in inches."""
    return Chart(title, _svg(draw, alt, _HALF, height))


def wide_chart(alt: str, draw: DrawFunction, height: float = 3.2) -> Chart:
    return Chart("", _svg(draw, alt, _FULL, height), _svg(draw, alt, _HALF, height))


def _svg(draw: DrawFunction, alt: str, width: float, height: float) -> Markup:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # Matplotlib's fonts only measure the text.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        figure, text = Figure((width, height), layout="constrained"), io.StringIO()
        draw(figure.add_subplot())
        figure.savefig(text, format="svg", transparent=True, metadata={"Date": None})
    return _inline(text.getvalue(), alt)


def _inline(document: str, alt: str) -> Markup:
    """Strip the standalone file's metadata and namespaces, and prefix ids so that they are unique on the page."""
    root = ElementTree.fromstring(document)
    prefix = "c" + hashlib.sha256((alt + document).encode(errors="replace")).hexdigest()[:6]
    for element in list(root.iter()):
        element.tag = element.tag.rpartition("}")[2]
        element[:] = [child for child in element if not child.tag.endswith(("}metadata", "}style"))]
        element.text, element.tail = element.text if element.tag in ("text", "tspan") else None, None
        attributes = {key.rpartition("}")[2]: value for key, value in element.attrib.items()}
        if (own := attributes.pop("id", None)) and element.tag != "g":
            attributes["id"] = prefix + own
        for key in attributes.keys() & {"href", "clip-path"}:
            attributes[key] = attributes[key].replace("#", f"#{prefix}")
        for key in attributes.keys() & {"d", "x", "y"}:
            attributes[key] = " ".join(re.sub(r"(\.\d\d)\d+", r"\1", attributes[key]).split())
        element.attrib = attributes
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": printable(alt)}
    return Markup(ElementTree.tostring(root, encoding="unicode"))
