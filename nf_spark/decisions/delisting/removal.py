"""Taking one category's items off the shelf: in which order, at what loss, and where their buyers go."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nf_spark.decisions.intervals import SUBSTITUTION_ERROR, safe_divide
from nf_spark.decisions.outlook.steady import Steady
from nf_spark.estimators.situation import Shelves

# A batch is this share of the category, or of the items that have gone if that is more.
_FIRST_BATCHES, _LATER_BATCHES = 0.04, 1 / 3
SUBSTITUTES = 3
# Substitutes are sought among this many best sellers, so that the work is linear in the category's width.
_CANDIDATES = 300


class Removal(NamedTuple):
    """Items in the `order` in which they go, and each one's `loss` [measures, these] once those before it have gone."""

    order: np.ndarray
    loss: np.ndarray


def without(shelves: Shelves, items: np.ndarray) -> Shelves:
    return replace(shelves, available=shelves.available & ~np.isin(np.arange(shelves.width), items))


def prudent(loss: np.ndarray, own: np.ndarray) -> np.ndarray:
    """The `loss` of an item that earns its `own`, if rivals regain one standard deviation less than the model says.

    Otherwise best sellers would head the list, wherever a small error in their large sales looks like a gain.
    """
    return loss + SUBSTITUTION_ERROR * np.abs(own - loss)


def removal(steady: Steady, removable: np.ndarray, count: int, by: int | None) -> Removal:
    """`count` of the `removable` items: greedily by the `prudent` loss in `by`, or else the lowest sellers first.

    Each batch is evaluated jointly. What that adds to its items' own losses is shared in proportion to their units.
    """
    shelves, order, losses = steady.regular, np.zeros(0, int), [np.zeros((3, 0))]
    totals = steady.totals(shelves).sum(1)
    sold = totals[0]
    while len(order) < count:
        alone, left = np.zeros(totals.shape), np.setdiff1d(removable, order)
        if by is not None:
            alone = -steady.moves(shelves, [without(shelves, left)])[1][0, :3].sum(1)
        size = max(1, int(_FIRST_BATCHES * shelves.width), int(_LATER_BATCHES * len(order)))
        batch = left[
            np.argsort((sold if by is None else prudent(alone[by], totals[by]))[left], kind="stable")[
                : min(size, count - len(order))
            ]
        ]
        shelves, share = without(shelves, batch), totals[0, batch] + 1e-12
        before, totals = totals, steady.totals(shelves).sum(1)
        rest = (before - totals).sum(1) - alone[:, batch].sum(1)
        losses.append(alone[:, batch] + np.outer(rest, share / share.sum()))
        order = np.append(order, batch)
    return Removal(order, np.hstack(losses))


def kept_shares(steady: Steady) -> np.ndarray:
    """[items] The share of an item's units that the category keeps if it alone goes."""
    _, (change,) = steady.moves(steady.regular, [without(steady.regular, np.arange(steady.regular.width))])
    return np.where(change[3].sum(0) < 0, 1 - safe_divide(change[0].sum(0), change[3].sum(0)), 0)


def substitutes(steady: Steady, after: Shelves) -> tuple[np.ndarray, np.ndarray]:
    """[items, at most SUBSTITUTES] The items on the shelves `after` that take most of each one's buyers, and their
    shares of those who stay in the category. A trip's second choice is taken to follow its shares of the other items.
    """
    trips, scale = steady.trips, steady.calibration.scale
    candidates = np.argsort(-steady.totals(after)[0].sum(0), kind="stable")[:_CANDIDATES]
    flow, total = np.zeros((after.width, len(candidates))), np.zeros(after.width)
    for span in trips.spans():
        curve = steady.demand.curve(trips.select(span))
        lost, left = curve(trips.shelves) * trips.weight[span, None], curve(after) * scale
        rivals = left.sum(1, keepdims=True) - left
        flow += safe_divide(lost, rivals * (rivals > 1e-12)).T @ left[:, candidates]
        total += lost.sum(0)
    flow[candidates, np.arange(len(candidates))] = 0
    best = np.argsort(-flow, axis=1, kind="stable")[:, :SUBSTITUTES]
    return candidates[best], safe_divide(np.take_along_axis(flow, best, 1), total[:, None])
