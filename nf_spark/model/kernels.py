"""The item stage's softmax and its gradient in one sweep, for CPUs. `choices.py` has the PyTorch version."""

import numpy as np

from nf_spark.compiled import compiled, fast_exp

# Purchases go through in tiles of about this many cells, which stay in the processor's cache.
_TILE_CELLS = 2048


@compiled
def softmax_with_gradient(
    level: np.ndarray,
    sensitivity: np.ndarray,
    first_cell: np.ndarray,
    chosen: np.ndarray,
    price: np.ndarray,
    on_offer: np.ndarray,
    by_level: np.ndarray,
    by_sensitivity: np.ndarray,
) -> float:
    """The log-likelihood of `Choices`. Its gradients in the first two arguments are added to the last two.

    Those four are flattened [households, items]. A padded row runs on into the cells that follow its category, which
    are not on offer and so have no effect.
    """
    purchases, width = price.shape
    step, log_likelihood = max(_TILE_CELLS // width, 1), 0.0
    flat, offered = np.zeros(step * width), on_offer.reshape(-1)
    odds = flat.reshape(step, width)
    for start in range(0, purchases, step):
        rows = min(step, purchases - start)
        for n in range(rows):
            # Unsigned indexes spare Numba the test for negative ones.
            row, own = np.uint64(start + n), np.uint64(first_cell[start + n])
            bought = np.uint64(chosen[row] - (start + n) * width)
            base = level[own + bought] - sensitivity[own + bought] * price[row, bought]
            for j in range(np.uint64(min(width, len(level) - first_cell[row]))):
                odds[n, j] = level[own + j] - sensitivity[own + j] * price[row, j] - base
        # A row is too short to vectorise well, so the costly part runs over the whole tile.
        in_tile = offered[start * width : (start + rows) * width]
        for cell in range(len(in_tile)):
            flat[cell] = fast_exp(flat[cell]) * in_tile[cell]
        for n in range(rows):
            row, own, total = np.uint64(start + n), np.uint64(first_cell[start + n]), 0.0
            for j in range(width):
                total += odds[n, j]
            log_likelihood -= np.log(total)
            odds[n, chosen[row] - (start + n) * width] -= total
            for j in range(np.uint64(min(width, len(level) - first_cell[row]))):
                excess = odds[n, j] / total
                by_level[own + j] -= excess
                by_sensitivity[own + j] += excess * price[row, j]
    return log_likelihood
