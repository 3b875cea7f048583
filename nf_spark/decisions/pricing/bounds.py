"""The rules that bound one price, and the prices that may be printed on a label."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nf_spark.settings.optimise import OptimiseSettings

# Relative. A price that meets a rule exactly must pass, also where its inputs were stored as 32-bit floats.
TOLERANCE = 2e-7


class PricePoints:
    """The multiples of the price step that have a permitted ending, numbered in ascending order."""

    def __init__(self, settings: OptimiseSettings) -> None:
        self._scale = settings.minor_units
        step = round(settings.price_step * self._scale)
        self._period = math.lcm(step, 10 ** max(map(len, settings.endings), default=0))
        multiples = np.arange(0, self._period, step)
        fits = [multiples % 10 ** len(ending) == int(ending) for ending in settings.endings]
        self._residues = multiples[np.any(fits, axis=0)] if fits else multiples

    def count_below(self, price: np.ndarray) -> np.ndarray:
        """This is also the number of the first point at or above the price."""
        periods, rest = np.divmod(np.ceil(price * self._scale).astype(np.int64), self._period)
        return periods * len(self._residues) + np.searchsorted(self._residues, rest)

    def at(self, number: np.ndarray) -> np.ndarray:
        periods, rest = np.divmod(number, len(self._residues))
        return (periods * self._period + self._residues[rest]) / self._scale

    def holds(self, price: np.ndarray) -> np.ndarray:
        return self.at(self.count_below(price * (1 - 1e-12))) == price

    def snapped(self, price: np.ndarray) -> np.ndarray:
        """Whole cents without the noise of floating point. An average of prices stays as it is."""
        rounded = np.rint(price * self._scale) / self._scale
        return np.where(np.abs(rounded - price) <= TOLERANCE * price, rounded, price)


@dataclass(frozen=True, eq=False)
class Bound:
    """[groups] The tightest bound on one side, the rule that sets it, and the cell that it is set for."""

    price: np.ndarray
    rule: np.ndarray
    cell: np.ndarray


@dataclass(frozen=True, eq=False)
class Groups:
    """Cells that share one price: a family in a zone, or a cell alone. `of`, `today` and `names` are by cell."""

    of: np.ndarray
    today: np.ndarray
    names: np.ndarray
    low: Bound
    high: Bound

    def __len__(self) -> int:
        return len(self.low.price)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.of)

    @cached_property
    def first(self) -> np.ndarray:
        """[groups] A cell of each."""
        return np.unique(self.of, return_index=True)[1]

    def total(self, values: np.ndarray) -> np.ndarray:
        """From [cells] to [groups]."""
        return np.bincount(self.of, values, len(self))


def first_largest(values: np.ndarray, owner: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The argmax of each run of `values`. `owner` numbers the runs, which begin at `starts` and are not empty."""
    best = np.flatnonzero(values == np.maximum.reduceat(values, starts)[owner])
    return best[np.searchsorted(best, starts)]


def groups_of(settings: OptimiseSettings, shelf: pd.DataFrame, facts: pd.DataFrame) -> Groups:
    today = PricePoints(settings).snapped(shelf.price.to_numpy(float))
    family = pd.DataFrame({"zone": shelf.zone.fillna(""), "family": facts.family})
    number = family.groupby(["zone", "family"]).ngroup().fillna(-1).to_numpy(int)
    group = pd.factorize(np.where(number < 0, -1 - np.arange(len(shelf)), number))[0]

    def column(name: str, default: float | None = None) -> np.ndarray:
        return facts[name].astype(float).fillna(np.nan if default is None else default).to_numpy()

    locked, change = np.where(column("locked") == 1, today, np.nan), column("max_change", settings.max_change)
    low = {"locked": locked, "max_change": today * (1 - change), "min_price": column("min_price")}
    high = {"locked": locked, "max_change": today * (1 + change), "max_price": column("max_price")}
    low["min_margin"] = shelf.cost.to_numpy(float) / (1 - column("min_margin", settings.min_margin))
    if (band := settings.competitor_band) and band.below is not None:
        low["competitor_band"] = column("competitor_price") * (1 - band.below)
    if band and band.above is not None:
        high["competitor_band"] = column("competitor_price") * (1 + band.above)
    if settings.beyond_seen is not None:
        low["beyond_seen"] = np.fmin(shelf.lowest_seen.to_numpy(float), today) * (1 - settings.beyond_seen)
        high["beyond_seen"] = np.fmax(shelf.highest_seen.to_numpy(float), today) * (1 + settings.beyond_seen)
    names = "item '" + shelf.item_id + "'" + (" in zone '" + shelf.zone.fillna("") + "'").where(shelf.zone.notna(), "")
    names += (" of family '" + facts.family.fillna("").astype(str) + "'").where(facts.family.notna(), "")
    return Groups(group, today, names.to_numpy(), _tightest(low, group, 1), _tightest(high, group, -1))


def _tightest(bounds: dict[str, np.ndarray], group: np.ndarray, sign: int) -> Bound:
    """Of bounds [cells] that are NaN where they do not apply. A tie goes to the first rule."""
    signed = np.nan_to_num(sign * np.array(list(bounds.values())), nan=-np.inf, neginf=-np.inf)
    rule, price = signed.argmax(0), signed.max(0)
    order = np.argsort(group, kind="stable")
    cell = order[first_largest(price[order], group[order], np.unique(group[order], return_index=True)[1])]
    return Bound(sign * price[cell], np.array(list(bounds), object)[rule[cell]], cell)
