"""Each purchase's softmax over its group's cells, with the gradient.

One purchase is a long dependency chain. So a few dozen at a time go through short sweeps, in which the processor
pipelines them. A loop over a few cells costs more than its body, so the sweeps are compiled apart
for groups that fill one, two or three `registers`. Wider groups have 0 there.
"""

import numpy as np

from nf_spark.simd.functions import exp
from nf_spark.simd.lanes import WIDTH, aligned, inlined, kernel, load, prefetch, store
from nf_spark.simd.registers import SIZE, add_to, copies, fetch, put, summed, zero_at_nan
from nf_spark.training.sampling.batches import Batch
from nf_spark.training.sampling.groups import Cells, Groups
from nf_spark.training.utility import utility

_Arrays = tuple[np.ndarray, ...]

# A sweep covers about this many cells, which stay in the L1 cache.
_SWEEP_CELLS = 1024
# Adding minus zero compiles to nothing.
_ONE, _NONE = np.float32(1), np.float32(-0.0)
# A purchase's first `cell`, its `size` in cells, its first place in `x`, and how far on from these the `chosen` one is.
_NOTE = np.dtype([(name, np.uint64) for name in ("cell", "size", "x", "chosen")])


def log_likelihood(batch: Batch, level: np.ndarray, slope: np.ndarray, shift: np.ndarray, by: np.ndarray) -> float:
    """The gradients in `level` and `slope` are added to `by`. That in `shift`, which may be empty, replaces it."""
    most = _SWEEP_CELLS // SIZE
    scratch = np.empty(most, _NOTE), aligned(_SWEEP_CELLS + len(level)), np.empty(most, np.float32)
    arrays = batch.x, batch.chosen_weight, level, slope, shift, by[0], by[1]
    return float(_softmax(batch.groups, batch.cells, arrays, *scratch))


@inlined
def _places(registers: int, size: int) -> range:
    return range(0, registers * SIZE if registers else np.int64(size), SIZE)


@inlined
def _take_notes(groups: Groups, cells: Cells, registers: int, cursor: tuple, notes: np.ndarray) -> tuple:
    """On the next purchases, while they fill as many registers. A `cursor` is a purchase, its group and place in x."""
    (purchase, g, at), one, used = cursor, np.uint64(1), 0
    low, high = ((registers - 1) * SIZE, registers * SIZE) if registers else (3 * SIZE, 2**62)
    while used < _SWEEP_CELLS and g < np.uint64(len(cells.size)) and low < cells.size[g] <= high:
        note, start, size = notes[purchase - cursor[0]], cells.start[g], cells.size[g]
        note.cell, note.size, note.x = start, size, at
        note.chosen = cells.of_known[np.uint32(groups.bought[purchase])] - start
        purchase, at, used = purchase + one, at + cells.start[g + one] - start, used + (size + SIZE - 1) // SIZE * SIZE
        g += np.uint64(purchase == np.uint32(groups.edges[g + one]))
    return purchase, g, at


@inlined
def _find_odds(registers: int, notes: np.ndarray, arrays: _Arrays, odds: np.ndarray) -> None:
    """The odds against the chosen item, one purchase after the other."""
    (x, _, level, slope, shift, _, _), used = arrays, 0
    for n in range(len(notes)):
        cell, row, chosen = np.int64(notes[n].cell), np.int64(notes[n].x), notes[n].cell + notes[n].chosen
        at = notes[n].x + notes[n].chosen
        base = utility(level[chosen], slope[chosen], x[at], shift[at] if len(shift) else _NONE)
        for place in _places(registers, notes[n].size):
            prefetch(x, row + place + _SWEEP_CELLS)
            moved = fetch(shift, row + place) - base if len(shift) else copies(-base)
            put(
                odds,
                used,
                utility(fetch(level, cell + place), fetch(slope, cell + place), fetch(x, row + place), moved),
            )
            used += SIZE
    for place in range(0, used, WIDTH):
        store(odds, place, exp(load(odds, place)))


@inlined
def _find_totals(registers: int, notes: np.ndarray, x: np.ndarray, weight: np.ndarray, scratch: _Arrays) -> None:
    """Weigh the odds, and add them up."""
    (odds, totals), used = scratch, 0
    for n in range(len(notes)):
        cell, row, sums = np.int64(notes[n].cell), np.int64(notes[n].x), copies(_NONE)
        for place in _places(registers, notes[n].size):
            found = zero_at_nan(fetch(x, row + place), fetch(odds, used) * fetch(weight, cell + place))
            put(odds, used, found)
            sums, used = sums + found, used + SIZE
        totals[n] = summed(sums)


@inlined
def _add_gradients(registers: int, notes: np.ndarray, first: int, arrays: _Arrays, scratch: _Arrays) -> float:
    """Returns the log-likelihood. The notes begin at the purchase `first`."""
    (x, own, _, _, shift, by_level, by_slope), (odds, totals), used = arrays, scratch, 0
    for n in range(len(notes)):
        cell, row = np.int64(notes[n].cell), np.int64(notes[n].x)
        totals[n] = share = _ONE / (totals[n] + (own[first + np.uint64(n)] - _ONE))
        for place in _places(registers, notes[n].size):
            value, error = fetch(x, row + place), fetch(odds, used) * -share
            add_to(by_level, cell + place, error)
            add_to(by_slope, cell + place, error * zero_at_nan(value, value))
            if len(shift):
                put(shift, row + place, error)
            used += SIZE
    likelihood, logs = 1.0, 0.0
    for n in range(len(notes)):
        chosen, weight, share = notes[n].cell + notes[n].chosen, own[first + np.uint64(n)], totals[n]
        excess, at = _ONE - (weight - _ONE) * share, notes[n].x + notes[n].chosen
        by_level[chosen] += excess
        by_slope[chosen] += excess * x[at]
        if len(shift):
            shift[at] += excess
        # A logarithm is slow, so it waits until the product is about to underflow.
        likelihood *= weight * share
        if likelihood < 1e-200:
            likelihood, logs = 1.0, logs + np.log(likelihood)
    return float(logs + np.log(likelihood))


@inlined
def _sweeps(
    registers: int, notes: np.ndarray, first: int, weight: np.ndarray, arrays: _Arrays, scratch: _Arrays
) -> float:
    _find_odds(registers, notes, arrays, scratch[0])
    _find_totals(registers, notes, arrays[0], weight, scratch)
    return float(_add_gradients(registers, notes, first, arrays, scratch))


@kernel
def _softmax(
    groups: Groups, cells: Cells, arrays: _Arrays, notes: np.ndarray, odds: np.ndarray, totals: np.ndarray
) -> float:
    cursor, found = (np.uint64(0), np.uint64(0), 0), 0.0
    while cursor[1] < np.uint64(len(cells.size)):
        first, registers = cursor[0], (cells.size[cursor[1]] + SIZE - 1) // SIZE
        cursor = _take_notes(groups, cells, registers if registers <= 3 else 0, cursor, notes)
        taken, scratch = notes[: np.int64(cursor[0] - first)], (odds, totals)
        if registers == 1:
            found += _sweeps(1, taken, first, cells.weight, arrays, scratch)
        elif registers == 2:
            found += _sweeps(2, taken, first, cells.weight, arrays, scratch)
        elif registers == 3:
            found += _sweeps(3, taken, first, cells.weight, arrays, scratch)
        else:
            found += _sweeps(0, taken, first, cells.weight, arrays, scratch)
    return found
