"""The CSV files that we write, escaped against formula injection, since people open them in spreadsheets."""

import io
import re
from typing import Any

import pandas as pd

from nf_spark.storage import Place

# Leading apostrophes are matched too, so that the escaping is reversible.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_TEXT_COLUMNS = (
    "item_id",
    "household_id",
    "category",
    "model",
    "versus",
    "truth",
    "name",
    "note",
    "example",
    "substitute_item_id",
    "substitute_name",
    "zones",
)


def _escaped(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def unescaped(value: Any) -> Any:
    return value[1:] if isinstance(value, str) and value.startswith("'") and _FORMULA.match(value) else value


def _map_text(table: pd.DataFrame, change: Any) -> pd.DataFrame:
    texts = table.select_dtypes(["object", "string", "category"])

    def changed(column: pd.Series) -> pd.Series:
        """Once for each distinct value."""
        others = {old: new for old in column.unique() if (new := change(old)) is not old}
        return column.mask(column.isin(others), column.map(others)) if others else column

    return table.assign(**{name: changed(texts[name].astype(object)) for name in texts}).rename(columns=change)


def csv_text(table: pd.DataFrame) -> str:
    """Text that would be taken for a formula gets a leading apostrophe. Numbers are left alone."""
    # With these line ends, a cell that holds either character is quoted, and so cannot start a row of its own.
    return str(_map_text(table, _escaped).to_csv(index=False, lineterminator="\r\n"))


def write_csv(table: pd.DataFrame, path: Place) -> None:
    path.write_bytes(csv_text(table).encode())


def read_csv(path: Place) -> pd.DataFrame:
    """Read back what `write_csv` wrote. Ids and names stay text, and only an empty cell is missing."""
    data = io.BytesIO(path.read_bytes())
    table = pd.read_csv(data, dtype=dict.fromkeys(_TEXT_COLUMNS, str), keep_default_na=False, na_values=[""])
    return _map_text(table, unescaped)
