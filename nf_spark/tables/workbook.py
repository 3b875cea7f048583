"""Excel workbooks, from bytes to cells."""

import io
import re
import warnings
from typing import Any

from nf_spark.errors import NFSparkError
from nf_spark.tables.grid import CellGrid, ColumnNames, NumberedRow, filled, under_header

# Excel keeps 15 digits of a number.
_ROUNDED_FROM = 1e15


def is_workbook(data: bytes, origin: str) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise NFSparkError(f"{origin} is an old or password-protected Excel file. Save it as plain .xlsx or CSV.")
    return data.startswith(b"PK\x03\x04")


def read_workbook(data: bytes, names: ColumnNames, origin: str) -> CellGrid:
    """The one visible sheet that has the table."""
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings(action="ignore"):
            values, formulas = (load_workbook(io.BytesIO(data), data_only=only) for only in (True, False))
    except Exception:
        # A damaged workbook fails in the zip reader, the XML parser or anywhere in openpyxl.
        raise NFSparkError(f"{origin} is a zip file, but no readable workbook. Save it as .xlsx or CSV.") from None
    visible = [sheet for sheet in values.worksheets if sheet.sheet_state == "visible"]
    sheets = {sheet.title: list(filled(_rows(sheet, formulas[sheet.title]))) for sheet in visible}
    scores = {title: names.header_score(names.header(rows)[1]) for title, rows in sheets.items()}
    fitting = [title for title, (required, known, _) in scores.items() if required == len(names.required) and known]
    if len(fitting) > 1:
        raise NFSparkError(
            f"{origin} has such a table on several sheets: {', '.join(fitting)}. Hide or remove all but one."
        )
    return under_header(sheets[max(scores, key=scores.__getitem__)] if sheets else [], names, "row", origin)


def _rows(sheet: Any, formulas: Any) -> list[NumberedRow]:
    rows = [(row[0].row, [_value(cell, formulas) for cell in row]) for row in sheet.iter_rows()]
    for merged in sheet.merged_cells.ranges:
        # A value that spans several rows belongs to each of them.
        for _, cells in rows[merged.min_row : merged.max_row]:
            cells[merged.min_col - 1] = rows[merged.min_row - 1][1][merged.min_col - 1]
    return rows


def _value(cell: Any, formulas: Any) -> Any:
    """The value, or text where the sheet shows something that the value alone would lose."""
    value = cell.value
    if value is None:
        never_calculated = cell.data_type == "n" and formulas[cell.coordinate].data_type == "f"
        return "#UNCALCULATED!" if never_calculated else None
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return f"{100 * value:g}%"
    if abs(value) >= _ROUNDED_FROM:
        return f"{value:.14E}"
    if re.fullmatch("00+", cell.number_format) and value % 1 == 0:
        return f"{int(value):0{len(cell.number_format)}d}"
    return value
