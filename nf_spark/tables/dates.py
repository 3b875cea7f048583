"""Parsing dates. A cell has one reading for each order of day, month and year that it fits."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from functools import lru_cache
from typing import Any

from nf_spark.tables.cells import Unreadable, as_text
from nf_spark.tables.conventions import ambiguity

ORDERS = ("day-first", "month-first", "year-first")
MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
# These patterns match upper-case text, and are also valid in Java.
WEEKDAY = r"(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\.?"
SEPARATOR = r"[-/.,\s]+"
# In "31 MAR 10:00:00" the 10 is an hour and not a year, unlike the 24 in "31 MAR 24:10:00:00".
BEFORE_TIME = r"(?:[T_]|(?<!\s\d)(?<!\s\d\d):|:(?=\d\d:\d\d:\d\d)|,?\s+(?:AT\s+)?)"

_FIELD = r"(\d{1,4}|[A-Z]{3,9})(?:ST|ND|RD|TH)?"
_DATE = rf"{_FIELD}{SEPARATOR}{_FIELD}{SEPARATOR}{_FIELD}\.?"
_COMPACT = r"(\d{4})(\d\d)(\d\d)|(\d\d?)(?:ST|ND|RD|TH)?[-/.\s]*([A-Z]{3,9})[-/.,\s]*(\d{4}|\d\d)"
_ISO_WEEK = r"\d{4}-?W\d\d(?:-?\d)?"
_HOUR = r"(?:[01]\d|2[0-3]|\d(?=[:.H]\d\d|\s*[AP]\.?M))"
_TIME = rf"{_HOUR}(?:[-:.H]?[0-5]\d(?:[-:.]?[0-6]\d(?:[.,:]\d+)?)?)?(?:\s*[AP]\.?M\.?)?"
_ZONE_NAME = r"[A-Z][A-Z_/ -]{0,40}"
_ZONE = rf"(?:\s*{_ZONE_NAME})?(?:\s*[+-]\d\d?(?::?\d\d){{0,2}}(?:\s*[(\[]?{_ZONE_NAME}[)\]]?)?)?"
_STAMP = re.compile(
    rf"(?:{WEEKDAY},?\s+)?(?P<date>{_ISO_WEEK}|{_COMPACT}|{_DATE})"
    rf"(?:(?:{BEFORE_TIME}|-(?=\d\d[-.]\d\d)|(?<=\d{{8}})(?=\d{{6}})){_TIME}{_ZONE}|Z|[+-]\d\d:\d\d)?"
    rf"(?:,?\s+\(?{WEEKDAY}\)?)?"
)


def date_readings(cell: Any) -> Mapping[str, date]:
    """By order. The day is the one written, whatever time and time zone follow it."""
    stamp = _STAMP.fullmatch(as_text(cell).upper())
    if not stamp or not (readings := _readings(stamp["date"])):
        raise Unreadable("is not a date. Write it like 2024-03-31.")
    return readings


def as_date(cell: Any) -> date:
    """A date with no column around it to show the order of day and month."""
    day, *others = dict.fromkeys(date_readings(cell).values())
    if others:
        raise Unreadable(ambiguity([day, *others]))
    return day


@lru_cache(2**14)
def _readings(text: str) -> Mapping[str, date]:
    readings = {}
    if found := re.fullmatch(f"{_COMPACT}|{_DATE}", text):
        for order, (year, month, day) in _arrangements(*filter(None, found.groups())).items():
            with suppress(ValueError):
                readings[order] = date(_year(year), _month(month), int(day))
    else:
        with suppress(ValueError):
            readings = dict.fromkeys(ORDERS, date.fromisoformat(text))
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
    return [name.startswith(text.lower()) for name in MONTHS].index(True) + 1 if text.isalpha() else int(text)
