"""Ids, numbers and flags from columns of any type. A value that cannot be read becomes null."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from nf_spark.tables.numbers import CURRENCY, GROUPED, PLAIN, TYPOGRAPHY

# "NA" is a fine name for a zone or a category, but never a number, a household or an item.
_NO_TEXT = ("", "null", "\\n")
_NO_VALUE = (*_NO_TEXT, "na", "n/a", "nan", "none")
# Unless the decimal mark is known, 1,234 could be either kind of number.
_UNMISTAKABLE = rf"^(?![^.,]*,\d{{3}}$)(?:{GROUPED.pattern}|{PLAIN.pattern})$"
_SPREADSHEET_ID = r"^\s*\d(([.,]\d+)?E|[.,]\d+e)\+\d+\s*$"
_SIMPLE_TEXT = r"^(?!(?i:null|na|nan|none)\z)\w[\w .&-]*+(?<! )\z"
_INTEGERS = ("tinyint", "smallint", "int", "bigint")
_LARGEST_EXACT_FLOAT = {"float": 2**24, "double": 2**53}


def trimmed(value: Column) -> Column:
    return F.btrim(value.cast("string"), F.lit(" \t\r\n\0\u00a0\ufeff"))


def is_blank(value: Column, kind: str, *, text: bool = True) -> Column:
    """Whether a value of the Spark type `kind` is missing, as opposed to unreadable."""
    if kind == "string":
        return value.isNull() | F.lower(trimmed(value)).isin(*(_NO_TEXT if text else _NO_VALUE))
    return value.isNull() | F.isnan(value) if kind in _LARGEST_EXACT_FLOAT else value.isNull()


def as_text(value: Column, kind: str) -> Column:
    """Text as written, less the space around it. Null if bytes were lost in decoding."""
    if kind in _INTEGERS:
        return value.cast("string")
    # ="007" keeps a spreadsheet from dropping zeros.
    text = F.regexp_replace(trimmed(value), '^="(.*)"$', "$1")
    if kind in _LARGEST_EXACT_FLOAT or kind.startswith("decimal"):
        # pandas stores whole numbers as floats once one of them is missing.
        whole = value.try_cast("decimal(38,0)")
        text = F.when(whole == value, whole.cast("string")).otherwise(text)
    return F.when(~is_blank(value, kind) & ~text.contains("\ufffd"), text)


def as_id(value: Column, kind: str) -> Column:
    """Text that identifies something. Null if rounding has destroyed some of its digits."""
    if kind in _LARGEST_EXACT_FLOAT:
        return F.when(F.abs(value) < _LARGEST_EXACT_FLOAT[kind], as_text(value, kind))
    if kind == "string":
        return F.when(~is_blank(value, kind, text=False) & ~value.rlike(_SPREADSHEET_ID), as_text(value, kind))
    return as_text(value, kind)


def as_number(value: Column, kind: str, decimal: str | None) -> Column:
    """A finite number. Text may carry a currency sign, and thousands marks where they cannot be decimal marks."""
    if kind == "string":
        text = F.regexp_replace(F.translate(trimmed(value), *TYPOGRAPHY), r"^\((.*)\)$", "-$1")
        text = F.regexp_replace(text, rf"^([+-]?) *{CURRENCY} *(.+)$|^(.+?) *{CURRENCY}$", "$1$2$3")
        # Ledgers write the sign of a return last.
        text = F.regexp_replace(text, r"^(.*)-$", "-$1")
        text = F.translate(text, ",.", ".,") if decimal == "," else text
        value = F.when(
            text.rlike(f"^(?:{GROUPED.pattern}|{PLAIN.pattern})$" if decimal else _UNMISTAKABLE),
            F.translate(text, ", '", ""),
        )
    elif kind == "float":
        # By way of text, so that 2.99 does not become 2.990000009.
        value = value.cast("string")
    elif not is_numeric(kind):
        return F.lit(None).cast("double")
    number = value.try_cast("double")
    return F.when(F.abs(number) < float("inf"), number)


def simple_text(value: Column) -> Column:
    """Text that is an id or a name just as it stands, and otherwise null. Most is, and this test is quick."""
    return F.when(value.rlike(_SIMPLE_TEXT), value)


def simple_number(value: Column, decimal: str | None) -> Column:
    """The number in text that has only digits and a decimal point, and otherwise null."""
    fraction = "" if decimal == "," else r"(?:\.\d+)?"
    return F.when(value.rlike(rf"^-?\d{{1,18}}{fraction}\z"), value.try_cast("double"))


def as_flag(value: Column, kind: str) -> Column:
    return as_text(value, kind).try_cast("boolean")


def is_numeric(kind: str) -> bool:
    return kind in (*_INTEGERS, *_LARGEST_EXACT_FLOAT) or kind.startswith("decimal")
