"""Ids, text and flags from single cells of any type."""

import re
from datetime import datetime, time
from decimal import Decimal
from typing import Any

import numpy as np

# "NA" is a fine name for a zone or a category, but never a number, a household or an item.
NO_TEXT = frozenset(("null", "\\n"))
NO_VALUE = NO_TEXT | {"na", "n/a", "nan", "nat", "none", "<na>"}
_SPREADSHEET_ID = re.compile(r"\d([.,]\d+)?E\+\d+|\d[.,]\d+e\+\d+")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|(DIV/0|NULL|NUM|REF|SPILL|VALUE|UNCALCULATED)!|#{3,})")
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True)
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0"), False)


class Unreadable(Exception):
    """What is wrong with a cell and how to mend it, worded to follow its value."""


def as_text(cell: Any) -> str:
    if isinstance(cell, bytes):
        cell = cell.decode("utf-8", "replace")
    if isinstance(cell, float | np.floating | Decimal) and np.isfinite(float(cell)) and cell == int(cell):
        # pandas stores whole numbers as floats once one of them is missing.
        return str(int(cell))
    if isinstance(cell, datetime) and cell.time() == time():
        return cell.date().isoformat()
    if isinstance(cell, list | tuple | dict | set | np.ndarray):
        raise Unreadable("holds several values. Give each a row of its own.")
    text = str(cell)
    if "\ufffd" in text:
        raise Unreadable("has lost a character to a wrong encoding. Export the table again as UTF-8.")
    if _SPREADSHEET_ERROR.fullmatch(text):
        raise Unreadable("is a formula without a result. Mend it in the spreadsheet and save again, or type the value.")
    return text


def as_id(cell: Any) -> str:
    text = as_text(cell)
    if isinstance(cell, float | np.floating) and not abs(float(cell)) < 2 ** (np.finfo(type(cell)).nmant + 1):
        raise Unreadable("is a floating-point number too large to keep all of an id's digits. Store ids as text.")
    if _SPREADSHEET_ID.fullmatch(text):
        raise Unreadable("is an id that a spreadsheet has rounded. Format the column as text and enter the ids again.")
    return text


def as_flag(cell: Any) -> bool:
    if (flag := _FLAGS.get(as_text(cell).casefold())) is None:
        raise Unreadable("is neither true nor false. Write true, false, yes, no, 1 or 0.")
    return flag
