"""The building blocks of the page. All text here is plain, and the templates escape it."""

from collections.abc import Sequence
from dataclasses import dataclass

from markupsafe import Markup

from nf_spark.reporting.models import SeriesStyle

# The most rows of a table by item or category. The run's files have the rest.
MOST_ROWS = 100
# The tables in which a category manager looks up their own have room for a supermarket's.
MOST_CATEGORIES = 400


@dataclass(frozen=True)
class Cell:
    """`small` follows the text in small type. `bar` is the share of the cell to shade."""

    text: str
    small: str = ""
    strong: bool = False
    flag: str = ""
    style: SeriesStyle | None = None
    bar: float | None = None


Row = Sequence[Cell | str]


@dataclass(frozen=True)
class Table:
    """The first `labels` columns are text. A row of one cell is a heading. Rows past `shown` are collapsed."""

    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Row]
    labels: int = 1
    shown: int = 16
    source: str = ""


@dataclass(frozen=True)
class Chart:
    """A chart that spans the page is drawn a second time, as `narrow`, for small screens."""

    title: str
    svg: Markup
    narrow: Markup | None = None


@dataclass(frozen=True)
class Figure:
    title: str
    caption: str
    charts: Sequence[Chart]
    legend: Sequence[SeriesStyle] = ()


@dataclass(frozen=True)
class Note:
    """One line, with the `command` that makes what is missing."""

    text: str
    command: str = ""


@dataclass(frozen=True)
class Heading:
    title: str
    text: str


PageBlock = Table | Figure | Note | Heading
