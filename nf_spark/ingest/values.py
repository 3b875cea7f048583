"""Spark's parser of ids, numbers and flags, from columns of any type. An unreadable value becomes null."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from nf_spark.tables.cells import FLAGS, NO_ID, NO_TEXT, NO_VALUE, QUOTED_FORMULA, ROUNDED_ID, SPACE, SPREADSHEET_ERROR
from nf_spark.tables.numbers import CURRENCY, GROUPED, PLAIN, TYPOGRAPHY

# Unless the decimal mark is known, 1,234 is ambiguous.
_UNAMBIGUOUS = rf"^(?![^.,]*,\d{{3}}$)(?:{GROUPED.pattern}|{PLAIN.pattern})$"
_DAMAGED_ID = rf"^(?:{ROUNDED_ID.pattern}|{SPREADSHEET_ERROR.pattern})$"
_SIMPLE_TEXT = rf"^(?!(?i:{'|'.join(sorted(filter(str.isalpha, NO_ID)))})\z)\w[\w .&-]*+(?<! )\z"
_INTEGERS = ("tinyint", "smallint", "int", "bigint")
_LARGEST_EXACT_FLOAT = {"float": 2**24, "double": 2**53}


def trimmed(value: Column) -> Column:
    return F.btrim(value.cast("string"), F.lit(SPACE))


def unwrapped(value: Column) -> Column:
    """Text without the space around it, and without a spreadsheet's ="..."."""
    return F.regexp_replace(trimmed(value), f"^{QUOTED_FORMULA.pattern}$", "$1")


def is_blank(value: Column, kind: str, missing: frozenset[str] = NO_VALUE) -> Column:
    """Whether a value of the Spark type `kind` is null or one of the `missing` markers, as opposed to unreadable."""
    if kind == "string":
        return value.isNull() | F.lower(trimmed(value)).isin(*sorted(missing))
    return value.isNull() | F.isnan(value) if kind in _LARGEST_EXACT_FLOAT else value.isNull()


def as_text(value: Column, kind: str) -> Column:
    """Text as written, less the space around it. Null if bytes were lost in decoding."""
    if kind in _INTEGERS:
        return value.cast("string")
    text = unwrapped(value)
    if kind in _LARGEST_EXACT_FLOAT or kind.startswith("decimal"):
        # pandas stores integers as floats once one of them is missing.
        whole = value.try_cast("decimal(38,0)")
        text = F.when(whole == value, whole.cast("string")).otherwise(text)
    return F.when(~is_blank(value, kind, NO_TEXT) & ~text.contains("\ufffd"), text)


def as_id(value: Column, kind: str) -> Column:
    """Text that identifies something. Null if it has been rounded, or is a spreadsheet's error such as #N/A."""
    if kind in _LARGEST_EXACT_FLOAT:
        return F.when(F.abs(value) < _LARGEST_EXACT_FLOAT[kind], as_text(value, kind))
    if kind == "string":
        return F.when(~is_blank(value, kind, NO_ID) & ~unwrapped(value).rlike(_DAMAGED_ID), as_text(value, kind))
    return as_text(value, kind)


def as_number(value: Column, kind: str, decimal: str | None) -> Column:
    """A finite number. Text may carry a currency sign, and thousands marks where they cannot be decimal marks."""
    if kind == "string":
        text = F.regexp_replace(F.translate(unwrapped(value), *TYPOGRAPHY), r"^\((.*)\)$", "-$1")
        text = F.regexp_replace(text, rf"^([+-]?) *{CURRENCY} *(.+)$|^(.+?) *{CURRENCY}$", "$1$2$3")
        # Ledgers write the minus sign last.
        text = F.regexp_replace(text, r"^(.*)-$", "-$1")
        text = F.translate(text, ",.", ".,") if decimal == "," else text
        value = F.when(
            text.rlike(f"^(?:{GROUPED.pattern}|{PLAIN.pattern})$" if decimal else _UNAMBIGUOUS),
            F.translate(text, ", '", ""),
        )
    elif kind == "float":
        # Through text, so that 2.99 does not become 2.990000009.
        value = value.cast("string")
    elif not is_numeric(kind):
        return F.lit(None).cast("double")
    number = value.try_cast("double")
    return F.when(F.abs(number) < float("inf"), number)


def simple_text(value: Column) -> Column:
    """The fast path: text that is an id or a name as it stands, and otherwise null."""
    return F.when(value.rlike(_SIMPLE_TEXT), value)


def simple_number(value: Column, decimal: str | None) -> Column:
    """The fast path: the number in text that has only digits and a decimal point, and otherwise null."""
    fraction = "" if decimal == "," else r"(?:\.\d+)?"
    return F.when(value.rlike(rf"^-?\d{{1,18}}{fraction}\z"), value.try_cast("double"))


def as_flag(value: Column, kind: str) -> Column:
    flags = F.create_map(*(F.lit(part) for entry in FLAGS.items() for part in entry))
    return F.try_element_at(flags, F.lower(as_text(value, kind)))


def is_numeric(kind: str) -> bool:
    return kind in (*_INTEGERS, *_LARGEST_EXACT_FLOAT) or kind.startswith("decimal")
