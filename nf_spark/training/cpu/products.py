"""Households' rows times options' rows, for the cells of some groups alone, and the gradient of that.

Loads are the limit. So a team of groups with the same options goes through as a matrix product, in tiles that stay in
registers. A tile that overhangs the team repeats its last row.
"""

from typing import Any

import numpy as np

from nf_spark.simd.lanes import WIDTH, aligned, filled, inlined, kernel, load, store, total
from nf_spark.simd.registers import SIZE, Register, add_to, copies, fetch, plus_product, store_totals, times
from nf_spark.training.sampling.groups import Cells

Four = tuple[Any, Any, Any, Any]


def products(cells: Cells, left: np.ndarray, right: np.ndarray, spans: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """[spans, cells] The products over each span of columns, plus its `offsets` [spans, groups]."""
    out = aligned(len(spans), len(cells.option))
    _products(cells, left, right, spans, offsets, out)
    return out


@inlined
def _nothing() -> Four:
    zero = copies(np.float32(0))
    return zero, zero, zero, zero


@inlined
def _plus(sums: Four, factor: Register, four: Four) -> Four:
    return (
        plus_product(sums[0], factor, four[0]),
        plus_product(sums[1], factor, four[1]),
        plus_product(sums[2], factor, four[2]),
        plus_product(sums[3], factor, four[3]),
    )


@inlined
def _fetched(array: np.ndarray, at: Four, column: int) -> Four:
    return (
        fetch(array, at[0] + column),
        fetch(array, at[1] + column),
        fetch(array, at[2] + column),
        fetch(array, at[3] + column),
    )


@inlined
def _picked(values: np.ndarray, at: Four, factor: int) -> Four:
    first, second, third, fourth = np.uint64(at[0]), np.uint64(at[1]), np.uint64(at[2]), np.uint64(at[3])
    return values[first] * factor, values[second] * factor, values[third] * factor, values[fourth] * factor


@inlined
def _four_from(first: int, end: int) -> Four:
    return first, min(first + 1, end - 1), min(first + 2, end - 1), min(first + 3, end - 1)


@inlined
def _forward(cells: Cells, first: int, g: int, two: bool, low: int, high: int, arrays: tuple[np.ndarray, ...]) -> None:
    """For one group, or for `two`, of the team that has `first`. Cells that are too many fall in the padding."""
    left, right, offset, out = arrays
    width, h, start = left.shape[1], g + two, cells.start[first]
    own, other, plus, next_plus = cells.household[g] * width, cells.household[h] * width, offset[g], offset[h]
    shift, next_shift = cells.start[g] - start, cells.start[h] - start
    store(out, cells.start[g + 1] - WIDTH, filled(0.0))
    store(out, cells.start[h + 1] - WIDTH, filled(0.0))
    for cell in range(start, start + cells.size[first], 4):
        rows = _picked(cells.option, (cell, cell + 1, cell + 2, cell + 3), width)
        a = b = _nothing()
        for column in range(low, high, SIZE):
            options = _fetched(right, rows, column)
            a = _plus(a, fetch(left, own + column), options)
            if two:
                b = _plus(b, fetch(left, other + column), options)
        store_totals(out, cell + shift, plus, a)
        if two:
            store_totals(out, cell + next_shift, next_plus, b)


@kernel
def _products(
    cells: Cells, left: np.ndarray, right: np.ndarray, spans: np.ndarray, offsets: np.ndarray, out: np.ndarray
) -> None:
    for team in range(len(cells.teams) - 1):
        first, end = cells.teams[team], cells.teams[team + 1]
        for n in range(len(spans)):
            low, high, arrays = spans[n, 0], spans[n, 1], (left, right, offsets[n], out[n])
            for g in range(first, end - 1, 2):
                _forward(cells, first, g, True, low, high, arrays)
            if (end - first) % 2:
                _forward(cells, first, end - 1, False, low, high, arrays)


@inlined
def _add(out: np.ndarray, at: int, registers: int, sums: Four) -> None:
    add_to(out, at, sums[0])
    if registers > 1:
        add_to(out, at + SIZE, sums[1])
    if registers > 2:
        add_to(out, at + 2 * SIZE, sums[2])


@inlined
def _tile(target: tuple, weights: tuple, source: tuple, column: int, registers: int) -> None:
    """Add weighted sums of rows to four rows, for up to three `registers` of columns. The compiler drops the rest.

    `target` is an array, the four rows' places in it, and how many of them are real. `weights` are an array, the rows'
    first places in it, and the step to their next. `source` is an array, and a list of its rows with the places at
    which to begin and end.
    """
    (out, at, count), (by_cell, cell, step), (values, rows, begin, end) = target, weights, source
    a = b = c = d = _nothing()
    places = 0, SIZE * (registers > 1), 2 * SIZE * (registers > 2), 0
    for n in range(begin, end):
        row, shift = _fetched(values, places, rows[np.uint64(n)] * values.shape[1] + column), (n - begin) * step
        a = _plus(a, copies(by_cell[np.uint64(cell[0] + shift)]), row)
        b = _plus(b, copies(by_cell[np.uint64(cell[1] + shift)]), row)
        c = _plus(c, copies(by_cell[np.uint64(cell[2] + shift)]), row)
        d = _plus(d, copies(by_cell[np.uint64(cell[3] + shift)]), row)
    _add(out, at[0] + column, registers, a)
    if count > 1:
        _add(out, at[1] + column, registers, b)
    if count > 2:
        _add(out, at[2] + column, registers, c)
    if count > 3:
        _add(out, at[3] + column, registers, d)


@inlined
def _tiles(target: tuple, weights: tuple, source: tuple, low: int, high: int) -> None:
    for column in range(low, high, 3 * SIZE):
        if column + 2 * SIZE < high:
            _tile(target, weights, source, column, 3)
        elif column + SIZE < high:
            _tile(target, weights, source, column, 2)
        else:
            _tile(target, weights, source, column, 1)


@inlined
def _backward_team(cells: Cells, first: int, end: int, low: int, high: int, arrays: tuple[np.ndarray, ...]) -> None:
    by_cell, left, right, by_left, by_right = arrays
    width, start, last = left.shape[1], cells.start[first], cells.start[first] + cells.size[first]
    for g in range(first, end, 4):
        four = _four_from(g, end)
        target, weights = (
            (by_left, _picked(cells.household, four, width), end - g),
            (by_cell, _picked(cells.start, four, 1), 1),
        )
        _tiles(target, weights, (right, cells.option, start, last), low, high)
    for cell in range(start, last, 4):
        four = _four_from(cell, last)
        target, weights = (
            (by_right, _picked(cells.option, four, width), last - cell),
            (by_cell, (cell, cell + 1, cell + 2, cell + 3), cells.start[first + 1] - start),
        )
        _tiles(target, weights, (left, cells.household, first, end), low, high)


@inlined
def _backward_alone(cells: Cells, g: int, column: int, arrays: tuple[np.ndarray, ...]) -> None:
    by_cell, left, right, by_left, by_right = arrays
    width, start = left.shape[1], cells.start[g]
    own = cells.household[g] * width + column
    taste, sums = fetch(left, own), copies(np.float32(0))
    for cell in range(np.uint64(start), np.uint64(start + cells.size[g])):
        at, slope = cells.option[cell] * width + column, copies(by_cell[cell])
        sums = plus_product(sums, slope, fetch(right, at))
        add_to(by_right, at, times(slope, taste))
    add_to(by_left, own, sums)


@kernel
def add_gradients(
    cells: Cells,
    by_cell: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    spans: np.ndarray,
    by_left: np.ndarray,
    by_right: np.ndarray,
    by_offset: np.ndarray,
) -> None:
    """`by_cell` and `by_offset` have a row for each span."""
    for team in range(len(cells.teams) - 1):
        first, end = cells.teams[team], cells.teams[team + 1]
        for n in range(len(spans)):
            low, high, arrays = spans[n, 0], spans[n, 1], (by_cell[n], left, right, by_left, by_right)
            for g in range(first, end):
                sums = filled(0.0)
                for cell in range(cells.start[g], cells.start[g + 1], WIDTH):
                    sums += load(by_cell[n], cell)
                by_offset[n, g] = total(sums)
            if end - first > 1:
                _backward_team(cells, first, end, low, high, arrays)
            else:
                for column in range(low, high, SIZE):
                    _backward_alone(cells, first, column, arrays)
