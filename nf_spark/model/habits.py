"""Households' habits of quantity: multipliers about 1, stored only for the categories and items that they bought."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from nf_spark.estimators.folder import as_lists, flattened, owners
from nf_spark.panel.market import Catalogue

# The levels below the household's own. A pair that is not stored takes the multiplier of the level above.
LEVELS = ("category", "item")


class HabitCells(NamedTuple):
    """One level's pairs of a `household` and an `option`, in order of household, and their `habit`. All are [pairs]."""

    household: np.ndarray
    option: np.ndarray
    habit: np.ndarray


def habit_columns(regression: str, overall: np.ndarray, levels: list[HabitCells]) -> dict[str, pa.Array]:
    """The household file's columns. `overall` is [households]."""
    columns = {"habit": pa.array(overall.astype(np.float32))}
    for level, cells in zip(LEVELS, levels, strict=False):
        offsets = np.searchsorted(cells.household, np.arange(len(overall) + 1))
        columns[level] = as_lists(cells.option.astype(np.int32), offsets)
        columns[f"{level}_habit"] = as_lists(cells.habit.astype(np.float32), offsets)
    return {f"quantity.{regression}.{name}": values for name, values in columns.items()}


def read_habits(regression: str, rows: pa.Table, whole: Catalogue, categories: slice) -> np.ndarray:
    """[households, options] For these adjacent categories, or for their items if the regression goes by item."""
    prefix = f"quantity.{regression}"

    def overwritten(habit: np.ndarray, level: str, first: int) -> np.ndarray:
        option, row = flattened(rows, f"{prefix}.{level}") - first, owners(rows, f"{prefix}.{level}")
        kept = (option >= 0) & (option < habit.shape[1])
        habit[row[kept], option[kept]] = flattened(rows, f"{prefix}.{level}_habit")[kept]
        return habit

    widths, overall = whole.widths[categories], rows[f"{prefix}.habit"].to_numpy().astype(float)
    habit = overwritten(overall[:, None].repeat(len(widths), 1), "category", categories.start)
    if f"{prefix}.item" not in rows.column_names:
        return habit
    return overwritten(habit.repeat(widths, 1), "item", whole.items_in(categories).start)
