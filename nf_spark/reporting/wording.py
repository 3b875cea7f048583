"""Formatting numbers and names for the page."""

import math
import re
import unicodedata
from collections.abc import Iterable

DASH = "\N{EN DASH}"
# Standard errors on either side of a 95% interval.
Z = 1.96

# Control characters, surrogates and non-characters. A terminal interprets some, and XML forbids most.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)


def number(value: float | None, form: str = ",.0f") -> str:
    """A missing or infinite value is shown as a dash."""
    return format(value, re.sub(r"^\+?", r"\g<0>z", form)).replace("-", "\N{MINUS SIGN}") if known(value) else DASH


def decimals(*values: float) -> int:
    """Enough decimal places to show two significant digits of the smallest of these."""
    sizes = [abs(value) for value in values if known(value) and value]
    return min(8, max(2, 1 - math.floor(math.log10(min(sizes))))) if sizes else 2


def estimate(value: float, error: float, sign: str = "") -> str:
    """A figure with the half-width of its 95% interval."""
    form = f",.{decimals(Z * error if known(error) and error else value)}f"
    return number(value, sign + form) + (f" ± {number(Z * error, form)}" if known(error) else "")


def verdict(value: float, error: float) -> int:
    """1 or -1 if the 95% interval lies above or below zero, and otherwise 0."""
    return int(value - Z * error > 0) - int(value + Z * error < 0)


def count(n: int, noun: str, plural: str = "") -> str:
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def listing(names: Iterable[str], most: int = 4) -> str:
    shown = list(names)
    if len(shown) > most:
        shown = [*shown[:most], f"{len(shown) - most:,} more"]
    comma = "; " if any("," in name for name in shown) else ", "
    return " and ".join(filter(None, [comma.join(shown[:-1]), *shown[-1:]]))


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text)


def width(text: str) -> float:
    """In ems, a little more than common sans-serif fonts take. The reader's browser chooses the font."""
    return sum(
        1.05 if unicodedata.east_asian_width(sign) in "WF" or sign in "MW@%m" else 0.73 if sign.isupper() else 0.56
        for sign in text
    )


def shortened(text: str, ems: float) -> str:
    """Truncate in the middle, since names that start alike often differ at the end."""
    text = printable(text)
    if width(text) <= ems:
        return text
    kept = int(len(text) * ems / width(text)) - 1
    return f"{text[: kept - kept // 3].rstrip()}…{text[len(text) - kept // 3 :].lstrip()}"
