"""One table of written values and their meanings, for both parsers and for every entry point.

A meaning of None is an error. The meaning of an ambiguous value is a dictionary, by convention.
"""

from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd

DAY = date(2024, 3, 31)
LONG = "9007199254740993123"

DATES = {
    **dict.fromkeys(["2024-03-31", "2024/3/31", "2024.03.31", "2024. 03. 31.", "20240331", " 2024-03-31\u00a0"], DAY),
    **dict.fromkeys(["31-Mar-2024", "31MAR2024", "31 March 2024", "March 31st, 2024", "Mar 31, 24"], DAY),
    **dict.fromkeys(["2024-Mar-31", "2024 Mar 31", "Sun, 31 Mar 2024 10:00:00 GMT", "2024-03-31 (Sun)"], DAY),
    **dict.fromkeys(["2024-03-31 17:05", "2024-03-31T23:30:00.250-05:00", "2024-03-31T00:30:00Z"], DAY),
    **dict.fromkeys(["2024-03-31T17", "2024-03-31 17", "20240331T1705", "20240331170500", "2024-03-31_170500"], DAY),
    **dict.fromkeys(["31MAR2024:17:05:00", "March 31, 2024 at 5 p.m.", "2024-03-31 17:05 PM", '="2024-03-31"'], DAY),
    "Mar 31 24:17:05:00": DAY,
    "2024-3-1": date(2024, 3, 1),
    "2024-02-29": date(2024, 2, 29),
    "31/03/2024": {"day-first": DAY},
    "31. 3. 2024": {"day-first": DAY},
    "3/31/2024 11:59 PM": {"month-first": DAY},
    "01/02/2024": {"day-first": date(2024, 2, 1), "month-first": date(2024, 1, 2)},
    "24/03/31": {"day-first": date(2031, 3, 24), "year-first": DAY},
    "31MAR24": {"day-first": DAY, "month-first": DAY, "year-first": date(2031, 3, 24)},
    **dict.fromkeys(["2024-03-311", "2024-03-31x", "2024-03-3117", "2024-03-31 25:00", "2024-03-31/2024-04-06"]),
    **dict.fromkeys(["2023-02-29", "2024-13-01", "2024-03", "2024", "202403311", "45382", "1711843200", "today"]),
    **dict.fromkeys(["31 Mar 10:00:00", "Mar 31 10:00:00", "31 Mar 10:00", "#VALUE!"]),
}
# Only the small tables' parser reads these. It needs just the day, while Spark's needs an exact time, and rejects them.
DAYS_ONLY = dict.fromkeys(
    [
        *("2024-03-31 17:05:00 EST", "2024-03-31 17:05 America/New_York", "2024-03-31T17:05+02:00[Europe/Paris]"),
        *("2024-03-31 17:05:00 +0200 CEST", "2024-03-31Z", "2024-03-31+02:00", "2024-W13-7"),
        *("2024-03-31-17.05.00.000000", "2024-03-31_17-05-00", "2024-03-31 17h05"),
    ],
    DAY,
)

NUMBERS = {
    **dict.fromkeys(["3", " 3 ", "+3", "03", "3e0", "$3", "3 €", "EUR 3", "\u20033", '="3"'], 3.0),
    **dict.fromkeys(["-3", "\u22123", "(3)", "3-", "-$3", "$-3"], -3.0),
    **dict.fromkeys(["1 234", "1'234", "1\u202f234"], 1234.0),
    "2e-3": 0.002,
    "2.5": {".": 2.5},
    ".5": {".": 0.5},
    "0.125": {".": 0.125},
    "$1,234.50": {".": 1234.5},
    "1,23,456.5": {".": 123456.5},
    "2,5": {",": 2.5},
    "0,125": {",": 0.125},
    "1.234,50 €": {",": 1234.5},
    "1,234": {".": 1234.0, ",": 1.234},
    "1.234": {".": 1.234, ",": 1234.0},
    **dict.fromkeys(["free", "10%", "1 2", "1,2,3", "1.2.3", "1_000", "0x10", "1d", "--3", "true", "inf", "1e999"]),
    "#DIV/0!": None,
}

IDS = {
    **{text: text for text in ("007", LONG, "A-1.5", "Café 2", "12E5", "1.0", "Nat", "Total")},
    **dict.fromkeys([" 007 ", "007\u00a0", "\ufeff007", "007\u3000", '="007"'], "007"),
    **dict.fromkeys(["4.0128E+10", "4,0128E+10", "4E+10", "4.0128e+10", " 4.0128E+10 ", "#N/A", "Caf\ufffd"]),
}

FLAGS = {
    **dict.fromkeys(["true", "TRUE", " True ", "t", "yes", "Y", "1", "1.0"], True),
    **dict.fromkeys(["false", "False", "f", "no", "N", "0", "0.0"], False),
    **dict.fromkeys(["maybe", "2", "-1", "0.5"]),
}

# Markers of a missing id, number, date or flag.
MISSING = ["", " ", "NULL", "\\N", "NA", "n/a", "NaN", "None", "<NA>"]

# Values that are not text: the kind of column, the value, its type in Spark, and its meaning.
TYPED = [
    ("date", DAY, "date", DAY),
    ("date", 20240331, "bigint", DAY),
    ("date", datetime(2024, 3, 31, 23, 30), "timestamp_ntz", DAY),
    ("date", datetime(2024, 3, 31, tzinfo=UTC), "timestamp", DAY),
    ("date", 45382, "bigint", None),
    ("date", 1711843200000000000, "bigint", None),
    ("number", 3, "bigint", 3.0),
    ("number", 1.234, "double", 1.234),
    ("number", np.float32(2.99), "float", 2.99),
    ("number", Decimal("1.234"), "decimal(9,3)", 1.234),
    ("number", float("inf"), "double", None),
    ("number", True, "boolean", None),
    ("id", int(LONG), "bigint", LONG),
    ("id", 40128000000.0, "double", "40128000000"),
    ("id", Decimal("42.00"), "decimal(9,2)", "42"),
    ("id", float(LONG), "double", None),
    ("id", np.float32(2**24 + 2), "float", None),
    ("flag", True, "boolean", True),
    ("flag", 0, "bigint", False),
    ("flag", 1.0, "double", True),
    ("flag", 2, "bigint", None),
]
# Types that Spark lacks. A zoned time keeps its own day.
PYTHON_ONLY = [
    ("date", datetime(2024, 3, 31, 23, 30, tzinfo=timezone(timedelta(hours=-5))), DAY),
    ("date", pd.Timestamp("2024-03-31 00:30:00.123456789", tz="Asia/Tokyo"), DAY),
    ("date", np.datetime64("2024-03-31T17"), DAY),
    ("date", pd.Period("2024-03-31"), DAY),
    ("date", pd.Period("2024-03-31", "W"), None),
    ("id", b"007", "007"),
]

TEXT = {"date": DATES, "number": NUMBERS, "id": IDS, "flag": FLAGS}


def under(meaning, convention):
    """The meaning where the convention is given."""
    return meaning.get(convention) if isinstance(meaning, dict) else meaning


def alone(written, meaning):
    """The meaning where nothing shows the convention. Ambiguity is an error, except that a point is a decimal point."""
    if not isinstance(meaning, dict):
        return meaning
    if "." in meaning and "," not in written:
        return meaning["."]
    first, *others = set(meaning.values())
    return None if others else first


def lone_cases(kind):
    """Pairs of a value and its meaning on its own, for the small tables' parser."""
    text = TEXT[kind] | (DAYS_ONLY if kind == "date" else {})
    typed = [(value, meaning) for of, value, *_, meaning in (*TYPED, *PYTHON_ONLY) if of == kind]
    return [(written, alone(written, meaning)) for written, meaning in text.items()] + typed
