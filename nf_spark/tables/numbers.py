"""Parsing numbers. A cell has one reading for each decimal mark that it fits."""

import math
import re
from typing import Any

from nf_spark.tables.cells import Unreadable, as_text
from nf_spark.tables.conventions import ambiguity

MARKS = (".", ",")
# Kernels cut utilities off. Beyond these prices, a price times the least probability would pass for revenue.
LEAST_PRICE, MOST_PRICE = 1e-12, 1e12
CURRENCY = r"(?:(?:US|CA|AU|NZ|[ACR])?\$|[€£¥₹₩₽₺]|USD|EUR|GBP|CHF|CAD|AUD|JPY|INR|SEK|NOK|DKK|PLN|kr\.?|zł)"
_PRICED = re.compile(rf"([+-]?) *{CURRENCY} *(.+)|(.+?) *{CURRENCY}")
PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
GROUPED = re.compile(r"[+-]?([1-9]\d{0,2}([, '])\d{3}(\2\d{3})*|[1-9]\d?(,\d\d)+,\d{3})(\.\d+)?")
TYPOGRAPHY = "\u00a0\u202f\u2009\u2019\u2212", "   '-"
_TYPOGRAPHY = str.maketrans(*TYPOGRAPHY)
_SWAPPED = str.maketrans(",.", ".,")


def number_readings(cell: Any) -> dict[str, float]:
    """By decimal mark."""
    # Through text, so that a 32-bit 2.99 does not become 2.990000009.
    text = as_text(cell).translate(_TYPOGRAPHY)
    if "%" in text:
        raise Unreadable("has a percent sign. Write a plain number: as a factor, 0.9 is 10% less, and 1.1 is 10% more.")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    if priced := _PRICED.fullmatch(text):
        text = priced[3] or priced[1] + priced[2]
    # Ledgers write the minus sign last.
    if text.endswith("-"):
        text = f"-{text[:-1]}"
    readings = {}
    for mark in MARKS:
        pointed = text.translate(_SWAPPED) if mark == "," and isinstance(cell, str) else text
        fits = PLAIN.fullmatch(pointed) or GROUPED.fullmatch(pointed)
        if fits and math.isfinite(number := float(re.sub("[, ']", "", pointed))):
            readings[mark] = number
    if not readings:
        raise Unreadable("is not a finite number. Write it like 1234.5.")
    return readings


def as_number(cell: Any) -> float:
    """A number with no column around it to show the decimal mark. 1.125 has a decimal point, and 1,125 is ambiguous."""
    if isinstance(cell, float) and math.isfinite(cell):
        return float(cell)
    number, *others = dict.fromkeys(number_readings(cell).values())
    if others and "," in as_text(cell):
        raise Unreadable(ambiguity([number, *others]))
    return number
