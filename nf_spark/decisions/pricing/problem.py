"""What each candidate is worth, and what it uses of the limits on the whole plan."""

from itertools import combinations
from typing import NoReturn

import numpy as np
import pandas as pd

from nf_spark.decisions.pricing.bounds import TOLERANCE
from nf_spark.decisions.pricing.candidates import refuse
from nf_spark.decisions.pricing.curves import Curve
from nf_spark.decisions.pricing.rules import Rules
from nf_spark.decisions.pricing.solver import Limit, Solver

# Of two moves that gain nothing for certain, the smaller wins by this share of revenue per unit of log price.
_RELUCTANCE = 1e-3


class Problem:
    """`limits` are those that do not depend on demand. `revenue` and `costless` are by group."""

    def __init__(self, shelf: pd.DataFrame, rules: Rules, error: np.ndarray) -> None:
        self.rules, self.solver = rules, Solver(rules.ladders, rules.candidates)
        settings, groups, candidates = rules.settings, rules.groups, rules.candidates
        self._today = shelf.price.to_numpy(float)
        self._cell, self._candidate = candidates.of(groups.of)
        self._move = np.log(candidates.price[self._candidate] / groups.today[self._cell])

        weights, revenue = np.array(settings.weights), shelf.units.to_numpy(float) * groups.today
        error = weights[weights > 0] @ np.nan_to_num(error[weights > 0], nan=1e200, posinf=1e200)
        self._doubt = self._summed(np.abs(self._move) * error[self._cell])
        self.revenue = groups.total(revenue) + 1e-6 * (revenue.mean() or 1)
        self.costless = groups.total(shelf.cost.isna().to_numpy() & (weights[2] > 0)) > 0
        self.market = shelf.groupby(["category", "zone"], dropna=False, observed=True).ngroup().to_numpy()
        distance = self._summed(np.abs(self._move)) / groups.sizes[candidates.group]
        self._reluctance = _RELUCTANCE * self.revenue[candidates.group] * distance
        # Without a cost a cut looks free, so it is charged more than any move in its category could earn.
        stake = np.bincount(self.market, revenue)[self.market[groups.first]] + self.revenue
        self._forbidding = stake[candidates.group] * ((candidates.changed > 0) + distance)

        self.limits = []
        if settings.max_changed_prices is not None:
            self.limits.append(Limit("max_changed_prices", candidates.changed * 1.0, settings.max_changed_prices))
        if settings.max_average_change is not None:
            most = (settings.max_average_change + 1e-12) * revenue.sum()
            self.limits.append(
                Limit("max_average_change", self._summed(revenue[self._cell] * np.expm1(self._move)), most)
            )

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """[candidates] Over the cells of each one's group."""
        return np.bincount(self._candidate, values, len(self.rules.candidates))

    def along(self, curve: Curve) -> np.ndarray:
        """[candidates] The change from today's prices."""
        return self._summed(curve.at(self._cell, self._move))

    def value(self, gain: np.ndarray) -> np.ndarray:
        """[candidates] A gain that the data cannot tell from zero counts for nothing. A loss always counts."""
        value = np.where(gain > self._doubt, gain, np.minimum(gain, 0) - self._reluctance)
        return np.where(self.costless[self.rules.candidates.group], -self._forbidding, value)

    def prices(self, plan: np.ndarray) -> np.ndarray:
        """[cells] A price that stays is today's, to the last bit."""
        price = self.rules.candidates.price[plan][self.rules.groups.of]
        return np.where(price == self.rules.groups.today, self._today, price)

    def obeying(self, price: np.ndarray) -> np.ndarray:
        """[groups] The rule that forbids each group alone to return to today's price from `price` [groups], or ""."""
        groups, ladders = self.rules.groups, self.rules.ladders
        today = groups.today[groups.first]
        floor, ceiling = ladders.floors(np.log(price)), ladders.ceilings(np.log(price))
        names = np.append(ladders.rules, "")
        reasons = [
            (groups.total(groups.today != today[groups.of]) > 0, "family"),
            (today < groups.low.price * (1 - TOLERANCE), groups.low.rule),
            (today > groups.high.price * (1 + TOLERANCE), groups.high.rule),
            (np.log(today) < floor.bound - TOLERANCE, names[floor.ladder]),
            (np.log(today) > ceiling.bound + TOLERANCE, names[ceiling.ladder]),
        ]
        return np.select([where for where, _ in reasons], [np.asarray(rule, object) for _, rule in reasons], "")

    def refuse_limits(self) -> NoReturn:
        """Name the fewest of the `limits` that no plan can keep."""
        subsets = (list(some) for n in range(1, len(self.limits) + 1) for some in combinations(self.limits, n))
        *others, last = next((some for some in subsets if self.solver.best(-some[0].use, some) is None), self.limits)
        plan = self.solver.best(-last.use, others)
        assert plan is not None
        least = last.use[plan].sum()
        if last.rule == "max_changed_prices":
            self.refuse(last.rule, f"at least {least:,.0f} prices must change", others, plan)
        average = least / self.revenue.sum()
        self.refuse(last.rule, f"the average price changes by {average:+.2%} at the lowest", others, plan)

    def refuse(self, rule: str, reached: str, others: list[Limit], nearest: np.ndarray) -> NoReturn:
        """`nearest` is the plan that comes closest to the limit `rule` within the `others`."""
        settings, groups = self.rules.settings, self.rules.groups
        price = self.rules.candidates.price[nearest]
        within = [f"{limit.rule} ({getattr(settings, limit.rule)})" for limit in others]
        if rule != "max_changed_prices":
            within += [*np.unique(groups.low.rule), *np.unique(self.rules.ladders.rules)]
            within += ["endings"] * bool(settings.endings) + ["min_change"] * (settings.min_change > 0)
        lines = [f"{rule} is {getattr(settings, rule)}, and {reached}{', given ' * bool(within)}{', '.join(within)}."]
        forcing = self.obeying(price)
        for name in np.unique(forcing[forcing != ""]):
            forced = groups.names[groups.first[forcing == name]]
            more = f" and {len(forced) - 5:,} more" * (len(forced) > 5)
            lines.append(f"{name} forces a move of {', '.join(forced[:5])}{more}.")
        refuse(lines)
