"""Inferring the convention that a column follows: its decimal mark, or its order of day, month and year."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date
from typing import Any

# What a cell means under each convention that it fits.
Readings = Mapping[str, Any]


def fitting_all(readings: Collection[Readings | None], conventions: Iterable[str]) -> list[str]:
    """The conventions that every cell fits. None stands for a blank cell."""
    return [one for one in conventions if all(reading is None or one in reading for reading in readings)]


def first_ambiguous(readings: Iterable[Readings | None], fitting: Sequence[str]) -> int | None:
    """The position of the first cell on which the `fitting` conventions disagree."""
    found = (n for n, reading in enumerate(readings) if reading and len({reading[one] for one in fitting}) > 1)
    return next(found, None)


def ambiguity(meanings: Iterable[date | float]) -> str:
    """The error for a cell with several meanings, where no setting can choose among them."""
    first, second, *_ = dict.fromkeys(meanings)
    kind = "date" if isinstance(first, date) else "number"
    return f"is not a {kind} with one meaning: it can be read in more than one way. Write it like {first} or {second}."
