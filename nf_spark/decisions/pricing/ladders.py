"""The rules that hold one price below another: gaps between brands, and larger packs cheaper per unit."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from nf_spark.decisions.pricing.bounds import Groups
from nf_spark.errors import NFSparkError
from nf_spark.settings.optimise import OptimiseSettings


class Side(NamedTuple):
    """[members] The cells on one side of every ladder. They are compared by log price + `offset`."""

    ladder: np.ndarray
    cell: np.ndarray
    group: np.ndarray
    offset: np.ndarray


class Room(NamedTuple):
    """[groups] A bound on the log price, the ladder that sets it, or -1, and the cell at its other end."""

    bound: np.ndarray
    ladder: np.ndarray
    cell: np.ndarray


@dataclass(frozen=True, eq=False)
class Ladders:
    """In each ladder, no member of `cheap` is above any member of `dear`. `rules` [ladders] names their settings."""

    rules: np.ndarray
    cheap: Side
    dear: Side

    def __len__(self) -> int:
        return len(self.rules)

    def floors(self, log_price: np.ndarray) -> Room:
        """How low each group may go while the others have these log prices [groups]."""
        return self._room(self.cheap, self.dear, log_price, 1)

    def ceilings(self, log_price: np.ndarray) -> Room:
        return self._room(self.dear, self.cheap, log_price, -1)

    def _room(self, source: Side, target: Side, log_price: np.ndarray, sign: int) -> Room:
        level, setter = _largest(sign * (log_price[source.group] + source.offset), source.ladder, len(self))
        bound, member = _largest(level[target.ladder] - sign * target.offset, target.group, len(log_price))
        ladder = np.append(target.ladder, -1)[member]
        return Room(sign * bound, ladder, np.append(source.cell[setter], -1)[ladder])


def _largest(values: np.ndarray, owner: np.ndarray, owners: int) -> tuple[np.ndarray, np.ndarray]:
    """[owners] The largest of each one's values and its position, or -inf and -1."""
    largest, position = np.full(owners, -np.inf), np.full(owners, -1)
    np.maximum.at(largest, owner, values)
    reached = np.flatnonzero(values == largest[owner])
    position[owner[reached]] = reached
    return largest, position


class _Ladder(NamedTuple):
    """price[cheap] / size[cheap] <= ratio * price[dear] / size[dear], for every pair of these cells."""

    rule: str
    cheap: np.ndarray
    dear: np.ndarray
    ratio: float


def ladders_of(settings: OptimiseSettings, shelf: pd.DataFrame, facts: pd.DataFrame, groups: Groups) -> Ladders:
    cells = facts.assign(zone=shelf.zone.fillna(""), category=shelf.category)
    size = facts["size"].to_numpy(float)
    found = [*_gaps(settings, cells, size, groups.names), *_packs(settings, cells, size, groups.names)]

    def side(members: list[np.ndarray], ratios: list[float]) -> Side:
        ladder = np.repeat(np.arange(len(found)), [len(one) for one in members])
        cell = np.concatenate([np.zeros(0, int), *members])
        return Side(ladder, cell, groups.of[cell], np.log(ratios)[ladder] - np.nan_to_num(np.log(size[cell])))

    cheap = side([one.cheap for one in found], [1.0] * len(found))
    dear = side([one.dear for one in found], [one.ratio for one in found])
    return Ladders(np.array([one.rule for one in found], object), cheap, dear)


def _gaps(settings: OptimiseSettings, cells: pd.DataFrame, size: np.ndarray, names: np.ndarray) -> Iterator[_Ladder]:
    brand = cells.brand.to_numpy()
    for gap in settings.brand_gaps:
        for peers in cells.groupby(["zone", "peers"]).indices.values():
            cheap, dear = peers[brand[peers] == gap.brand], peers[brand[peers] == gap.below]
            if not (len(cheap) and len(dear)):
                continue
            both = np.r_[cheap, dear]
            if (blank := np.isnan(size[both])).any() and not blank.all():
                raise NFSparkError(
                    f"optimise.brand_gaps compares {names[both[~blank][0]]}, which has a size, with "
                    f"{names[both[blank][0]]}, which has none. Give a size to all peers, or to none."
                )
            yield _Ladder("brand_gaps", cheap, dear, 1 - gap.at_least)
            if gap.at_most is not None:
                yield _Ladder("brand_gaps", dear, cheap, 1 / (1 - gap.at_most))


def _packs(settings: OptimiseSettings, cells: pd.DataFrame, size: np.ndarray, names: np.ndarray) -> Iterator[_Ladder]:
    if settings.pack_discount is None:
        return
    for (_, name), line in cells.groupby(["zone", "line"]).indices.items():
        if (blank := np.isnan(size[line])).any():
            raise NFSparkError(f"optimise.pack_discount needs a size for {names[line[blank][0]]}, in line '{name}'.")
        for smaller, larger in pairwise(line[size[line] == one] for one in np.unique(size[line])):
            yield _Ladder("pack_discount", larger, smaller, 1 - settings.pack_discount)
