"""Households' rows times options' rows, for the cells of some groups alone, and the gradient of that.

Memory is the limit, so two groups with the same options go through together, as a `pair`, and share each load.
"""

import numpy as np

from nf_spark.fast.groups import Cells
from nf_spark.fast.lanes import WIDTH, filled, inlined, kernel, load, store, store_totals, total, zeros


def products(
    cells: Cells, left: np.ndarray, right: np.ndarray, columns: tuple[int, int], offset: np.ndarray
) -> np.ndarray:
    """[cells] The products over these columns, plus the `offset` [groups]."""
    out = zeros(len(cells.option))
    _products(cells, left, right, *columns, offset, out)
    return out


@inlined
def _forward(
    cells: Cells,
    g: int,
    pair: bool,
    left: np.ndarray,
    right: np.ndarray,
    low: int,
    high: int,
    offset: np.ndarray,
    out: np.ndarray,
) -> None:
    width, option, start = left.shape[1], cells.option, cells.start[g]
    own, other = cells.household[g] * width, cells.household[g + pair] * width
    # Four cells at a time. Any that are too many fall in the padding.
    for cell in range(start, start + cells.size[g], 4):
        first, second = option[np.uint64(cell)] * width, option[np.uint64(cell + 1)] * width
        third, fourth = option[np.uint64(cell + 2)] * width, option[np.uint64(cell + 3)] * width
        mine = theirs = filled(0.0), filled(0.0), filled(0.0), filled(0.0)
        for column in range(low, high, WIDTH):
            a, b = load(right, first + column), load(right, second + column)
            c, d = load(right, third + column), load(right, fourth + column)
            taste = load(left, own + column)
            mine = mine[0] + taste * a, mine[1] + taste * b, mine[2] + taste * c, mine[3] + taste * d
            if pair:
                taste = load(left, other + column)
                theirs = theirs[0] + taste * a, theirs[1] + taste * b, theirs[2] + taste * c, theirs[3] + taste * d
        store_totals(out, cell, offset[g], mine)
        if pair:
            store_totals(out, cell - start + cells.start[g + 1], offset[g + 1], theirs)


@kernel
def _products(
    cells: Cells, left: np.ndarray, right: np.ndarray, low: int, high: int, offset: np.ndarray, out: np.ndarray
) -> None:
    g = 0
    while g < len(cells.size):
        if cells.like_next[g]:
            _forward(cells, g, True, left, right, low, high, offset, out)
        else:
            _forward(cells, g, False, left, right, low, high, offset, out)
        g += 1 + cells.like_next[g]


@inlined
def _backward(cells: Cells, g: int, pair: bool, column: int, two: bool, arrays: tuple[np.ndarray, ...]) -> None:
    """For one vector of columns, or for `two`."""
    by_cell, left, right, by_left, by_right = arrays
    width, start, gap = left.shape[1], cells.start[g], np.uint64(cells.start[g + 1] - cells.start[g])
    own, other, beside = cells.household[g] * width + column, cells.household[g + pair] * width + column, WIDTH * two
    taste, next_taste = load(left, own), load(left, own + beside)
    theirs, next_theirs = load(left, other), load(left, other + beside)
    a = b = c = d = filled(0.0)
    for cell in range(np.uint64(start), np.uint64(start + cells.size[g])):
        at, slope = cells.option[cell] * width + column, filled(by_cell[cell])
        row, next_row = load(right, at), load(right, at + beside)
        found, next_found = load(by_right, at) + slope * taste, load(by_right, at + beside) + slope * next_taste
        a, b = a + slope * row, b + slope * next_row
        if pair:
            slope = filled(by_cell[cell + gap])
            found, next_found = found + slope * theirs, next_found + slope * next_theirs
            c, d = c + slope * row, d + slope * next_row
        store(by_right, at, found)
        if two:
            store(by_right, at + WIDTH, next_found)
    store(by_left, own, load(by_left, own) + a)
    if two:
        store(by_left, own + WIDTH, load(by_left, own + WIDTH) + b)
    if pair:
        store(by_left, other, load(by_left, other) + c)
    if pair and two:
        store(by_left, other + WIDTH, load(by_left, other + WIDTH) + d)


@kernel
def add_gradients(
    cells: Cells,
    by_cell: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    low: int,
    high: int,
    by_left: np.ndarray,
    by_right: np.ndarray,
    by_offset: np.ndarray,
) -> None:
    for g in range(len(cells.size)):
        sums = filled(0.0)
        for cell in range(cells.start[g], cells.start[g + 1], WIDTH):
            sums += load(by_cell, cell)
        by_offset[g] = total(sums)
    g, arrays, odd = 0, (by_cell, left, right, by_left, by_right), (high - low) % (2 * WIDTH)
    while g < len(cells.size):
        for column in range(low, high - odd, 2 * WIDTH):
            if cells.like_next[g]:
                _backward(cells, g, True, column, True, arrays)
            else:
                _backward(cells, g, False, column, True, arrays)
        if odd and cells.like_next[g]:
            _backward(cells, g, True, high - WIDTH, False, arrays)
        elif odd:
            _backward(cells, g, False, high - WIDTH, False, arrays)
        g += 1 + cells.like_next[g]
