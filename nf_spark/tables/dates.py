"""Dates as people write them. A cell has one reading for each order of day, month and year that it fits."""

import re
from contextlib import suppress
from datetime import date
from typing import Any

from nf_spark.tables.cells import Unreadable, as_text

ORDERS = ("day-first", "month-first", "year-first")
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+")
_TIME = r"(?:[01]?\d|2[0-3]):[0-5]\d(?::[0-6]\d(?:[.,]\d+)?)?\s*(?:[ap]\.?m\.?)?|\d{6}|\d\d?\s*[ap]m"
_CLOCK = re.compile(rf"(?:(?<=\d)t|,?\s+(?:at\s+)?)(?:{_TIME})\s*(?:z|utc|gmt)?(?:[+-]\d\d(?::?\d\d)?)?$")
_FIELD = r"(\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?"
_DATE = re.compile(r"[-/.,\s]+".join([_FIELD] * 3) + r"\.?")
_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)|(\d\d?)([a-z]{3})(\d{4})")


def date_readings(cell: Any) -> dict[str, date]:
    """The day is the one written, whatever time and offset follow it."""
    text = _CLOCK.sub("", _WEEKDAY.sub("", as_text(cell).casefold()))
    readings = {}
    if found := _DATE.fullmatch(text) or _COMPACT.fullmatch(text):
        for order, (year, month, day) in _arrangements(*filter(None, found.groups())).items():
            with suppress(ValueError):
                readings[order] = date(_year(year), _month(month), int(day))
    if not readings:
        raise Unreadable("is not a date. Write it like 2024-03-31.")
    return readings


def _arrangements(first: str, second: str, third: str) -> dict[str, tuple[str, str, str]]:
    """The year, month and day under each order."""
    if first.isalpha():
        return dict.fromkeys(ORDERS, (third, first, second))
    if len(first) == 4:
        return dict.fromkeys(ORDERS, (first, second, third))
    day_first = (third, second, first)
    if second.isalpha() and len(third) == 4:
        return dict.fromkeys(ORDERS, day_first)
    month_first = day_first if second.isalpha() else (third, first, second)
    return dict(zip(ORDERS, (day_first, month_first, (first, second, third)), strict=True))


def _year(text: str) -> int:
    if len(text) not in (2, 4):
        raise ValueError(text)
    return int(text) + (0 if len(text) == 4 else 2000 if int(text) < 70 else 1900)


def _month(text: str) -> int:
    return [name.startswith(text) for name in MONTHS].index(True) + 1 if text.isalpha() else int(text)
