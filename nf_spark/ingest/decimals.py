"""Inferring each column's decimal mark from all of its rows."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from nf_spark.errors import NFSparkError
from nf_spark.ingest.files import column
from nf_spark.ingest.values import as_number


def decimal_marks(raw: DataFrame, names: list[str], semicolons: bool, label: str, section: str) -> dict[str, str]:
    """By text column. The mark that parses more rows wins, and in a tie the other columns decide.

    Without other evidence 1.125 has a decimal point, whereas 1,125 is ambiguous and an error.
    """
    clues = []
    for name in names:
        text = column(name)
        point, comma = (F.when(text.rlike("[.,]"), as_number(text, "string", mark)) for mark in ".,")
        ambiguous = F.when(point != comma, text)
        clues.append(F.struct(F.count(point) - F.count(comma), F.min(ambiguous), F.bool_or(ambiguous.contains(","))))
    found = dict(zip(names, raw.agg(*clues).collect()[0], strict=True)) if names else {}
    marks = {name: "." if lead > 0 else "," for name, (lead, _, _) in found.items() if lead}
    shown = set(marks.values())
    for name, (lead, example, has_comma) in found.items():
        if not lead and example is not None:
            if len(shown) > 1 or (not shown and (semicolons or has_comma)):
                raise NFSparkError(
                    f"{label}: '{example}' in column '{name}' can be read with either decimal mark, and no row shows "
                    f"which. Set {section}.decimal to '.' or ','."
                )
            marks[name] = next(iter(shown), ".")
    return marks
