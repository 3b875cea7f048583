"""Statistics of a sample that test a guess. Arrays have a float for each row, which is NaN for a blank.

A check returns None where the sample holds too little to tell.
"""

import numpy as np
import pandas as pd

ENOUGH = 20

# The positions of the earlier and of the later row of each pair.
Pairs = tuple[np.ndarray, np.ndarray]


def combined(*keys: np.ndarray) -> np.ndarray:
    """One key for each combination of these."""
    return pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys))), sort=False).ngroup().to_numpy(float)


def distinct(keys: np.ndarray) -> int:
    return len(np.unique(keys[~np.isnan(keys)]))


def neighbours(groups: np.ndarray, order: np.ndarray | None = None, apart: np.ndarray | None = None) -> Pairs:
    """Successive rows of each group, in `order` or else as written, but for those that have the same `apart`."""
    rows = np.lexsort((groups,) if order is None else (order, groups))
    earlier, later = rows[:-1], rows[1:]
    paired = groups[earlier] == groups[later]
    if apart is not None:
        paired &= apart[earlier] != apart[later]
    return earlier[paired], later[paired]


def agreement(pairs: Pairs, values: np.ndarray) -> float | None:
    """The share of pairs that have the same value."""
    first, second = values[pairs[0]], values[pairs[1]]
    both = ~np.isnan(first + second)
    return float((first == second)[both].mean()) if both.sum() >= ENOUGH else None


def kappa(pairs: Pairs, values: np.ndarray) -> float | None:
    """Cohen's kappa: 1 if every pair agrees, and 0 if they agree as often as any two rows do."""
    if (agreed := agreement(pairs, values)) is None:
        return None
    _, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    chance = float(((counts / counts.sum()) ** 2).sum())
    return None if chance > 0.9 else max(0.0, (agreed - chance) / (1 - chance))


def returning_share(households: np.ndarray, occasions: np.ndarray) -> float | None:
    """The share of households that are seen on several occasions, and 0 for the few that straddle midnight."""
    seen = pd.Series(occasions).groupby(households).nunique()
    if seen.sum() < ENOUGH or distinct(occasions) < 2:
        return None
    return share if (share := float((seen > 1).mean())) > 0.002 else 0.0


def counts_lines(receipts: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values run 1, 2, 3 within each receipt, or from another start in other steps."""
    earlier, later = neighbours(receipts, values)
    steps = values[later] - values[earlier]
    if len(steps := steps[~np.isnan(steps)]) < ENOUGH // 2 or (step := np.median(steps)) <= 0:
        return False
    starts = pd.Series(values).groupby(receipts).min()
    return bool((steps == step).mean() > 0.8 and starts.isin((0, 1, step)).mean() > 0.8)


def close(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Equal but for the rounding of money."""
    return np.abs(first - second) <= np.minimum(0.0101, 0.005 * np.abs(first)) + 1e-4 * np.abs(first)


def scales_with_quantity(sales: Pairs, money: np.ndarray, quantity: np.ndarray) -> bool | None:
    """Whether `money` is a line's total, judged by successive sales of an item in different quantities."""
    with np.errstate(divide="ignore", invalid="ignore"):
        change, more = (np.log(values[sales[1]] / values[sales[0]]) for values in (money, quantity))
    telling = np.isfinite(change + more) & (np.abs(more) > 0.1)
    if telling.sum() < ENOUGH // 4:
        return None
    share = (np.abs(change - more) < np.abs(change))[telling].mean()
    return None if 0.3 < share < 0.7 else bool(share > 0.5)


def is_product(total: np.ndarray, price: np.ndarray, quantity: np.ndarray) -> bool:
    """Whether the lines of several units mostly have total = price x quantity."""
    several = (quantity > 1) & (total > 0) & (price > 0)
    return bool(several.any() and close(total / np.where(several, quantity, 1), price)[several].mean() > 0.5)
