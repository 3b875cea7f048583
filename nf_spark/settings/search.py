"""The grid of a search."""

import math
from itertools import product
from typing import Any

from pydantic import field_validator

from nf_spark.settings.base import Section

MOST_TRIALS = 5000
Grid = dict[str, list[Any]]


class SearchSettings(Section):
    """The values to try for keys of model.item and of model.category. Keys joined by + take the same value."""

    item: Grid = {}
    category: Grid = {}

    @field_validator("item", "category")
    @classmethod
    def _can_be_searched(cls, grid: Grid) -> Grid:
        names = [name for key in grid for name in _names(key)]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"the key '{repeated[0]}' appears twice")
        if empty := [key for key, values in grid.items() if not values]:
            raise ValueError(f"'{empty[0]}' has no values to try")
        if (trials := math.prod(map(len, grid.values()))) > MOST_TRIALS:
            raise ValueError(f"the grid has {trials:,} trials, and a stage may have {MOST_TRIALS:,}")
        return grid


def _names(key: str) -> list[str]:
    return [name.strip() for name in key.split("+")]


def points(grid: Grid) -> list[dict[str, Any]]:
    """Every combination. An empty grid has one, which changes nothing."""
    return [
        {name: value for key, value in zip(grid, values, strict=True) for name in _names(key)}
        for values in product(*grid.values())
    ]
