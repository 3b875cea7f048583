"""Parsing ids, text and flags from single cells of any type. `ingest` builds Spark's parser on the same constants."""

import re
from datetime import datetime, time
from decimal import Decimal
from typing import Any

import numpy as np

# Unicode's whitespace, with the zero-width space, the byte-order mark and NUL padding.
SPACE = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff\0"
# Markers of a missing value, in lower case. "NA" can name a zone or a category, and "Nat" a household or an item.
NO_TEXT = frozenset(("", "null", "\\n"))
NO_ID = NO_TEXT | {"na", "n/a", "nan", "none", "<na>"}
NO_VALUE = NO_ID | {"nat"}
FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True)
FLAGS |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0"), False)
# ="007" keeps a spreadsheet from dropping leading zeros.
QUOTED_FORMULA = re.compile('="(.*)"')
ROUNDED_ID = re.compile(r"\d([.,]\d+)?E\+\d+|\d[.,]\d+e\+\d+")
SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(DIV/0|NULL|NUM|REF|SPILL|VALUE|UNCALCULATED)!|#{3,})")


class Unreadable(Exception):
    """What is wrong with a cell and how to fix it, worded to follow its value."""


def as_text(cell: Any) -> str:
    text = (cell if isinstance(cell, str) else _formatted(cell)).strip(SPACE)
    if "\ufffd" in text:
        raise Unreadable("has lost a character to a wrong encoding. Export the table again as UTF-8.")
    if SPREADSHEET_ERROR.fullmatch(text):
        raise Unreadable("is a formula without a result. Fix it in the spreadsheet and save again, or type the value.")
    return quoted[1] if (quoted := QUOTED_FORMULA.fullmatch(text)) else text


def _formatted(cell: Any) -> str:
    if isinstance(cell, bytes):
        return cell.decode("utf-8", "replace")
    if isinstance(cell, float | np.floating | Decimal) and np.isfinite(float(cell)) and cell == int(cell):
        # pandas stores integers as floats once one of them is missing.
        return str(int(cell))
    if isinstance(cell, datetime) and cell.time() == time():
        return cell.date().isoformat()
    if isinstance(cell, list | tuple | dict | set | np.ndarray):
        raise Unreadable("holds several values. Give each a row of its own.")
    return str(cell)


def as_id(cell: Any) -> str:
    text = as_text(cell)
    if isinstance(cell, float | np.floating) and not abs(float(cell)) < 2 ** (np.finfo(type(cell)).nmant + 1):
        raise Unreadable("is a floating-point number too large to keep all of an id's digits. Store ids as text.")
    if ROUNDED_ID.fullmatch(text):
        raise Unreadable("is an id that a spreadsheet has rounded. Format the column as text and enter the ids again.")
    return text


def as_optional_name(cell: Any) -> str | None:
    """For a column that the result does not need, where an unreadable cell counts as blank."""
    try:
        return as_text(cell)
    except Unreadable:
        return None


def as_flag(cell: Any) -> bool:
    if (flag := FLAGS.get(as_text(cell).casefold())) is None:
        raise Unreadable("is neither true nor false. Write true, false, yes, no, 1 or 0.")
    return flag
