"""One of the answers that lead the page."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from nf_spark.reporting.blocks import Cell
from nf_spark.reporting.wording import printable

Tone = Literal["good", "bad", "unclear", "plain", "absent"]


@dataclass(frozen=True)
class Finding:
    """`points` are labelled sentences, and `ranking` is items with their categories and figures."""

    tone: Tone
    answer: str
    points: Sequence[tuple[str, str]] = ()
    ranking: Sequence[tuple[Cell, Cell, str]] = ()
    command: str = ""

    @property
    def text(self) -> str:
        items = [
            f"{item.text} [{item.small}] in {category.text} at {value}"
            + (f" ({category.flag})" if category.flag else "")
            for item, category, value in self.ranking
        ]
        points = [f"{label}: {text}" if label else text for label, text in self.points]
        ranking = [f"Most elastic: {'; '.join(items)}."] if items else []
        return printable(" ".join([self.answer, *ranking, *points]))
