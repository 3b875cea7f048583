"""Choosing a candidate for each group, under the ladders and a few limits on the whole plan.

Dantzig-Wolfe column generation finds the limits' shadow prices. Those settle nearly every group, and a mixed-integer
programme decides the rest: the core.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, linprog, milp
from scipy.sparse import csr_matrix

from nf_spark.decisions.pricing.bounds import TOLERANCE
from nf_spark.decisions.pricing.candidates import Candidates
from nf_spark.decisions.pricing.closure import Closure, rungs_of
from nf_spark.decisions.pricing.ladders import Ladders
from nf_spark.errors import NFSparkError

# Candidates that join the core for being nearly the best. A problem with no more is solved whole.
_CORE = 120
# The share of the gain that may be given up, and the penalty for a broken limit, in gains per range of the limit.
_GAP, _PENALTY = 1e-3, 1e6
_MOST_COLUMNS, _MOST_NODES, _SECONDS = 150, 200, 60


@dataclass(frozen=True, eq=False)
class Limit:
    """The chosen candidates' `use` [candidates] adds up to no more than `most`."""

    rule: str
    use: np.ndarray
    most: float

    def allows(self, plan: np.ndarray) -> bool:
        return bool(self.use[plan].sum() <= self.most)


class Solver:
    """A plan is the number of a candidate for each group."""

    def __init__(self, ladders: Ladders, candidates: Candidates) -> None:
        self._ladders, self._candidates, self._closure = ladders, candidates, Closure(ladders, candidates)
        # Plans that obey the ladders, from which the next solve starts.
        self._columns: list[np.ndarray] = []

    def best(self, value: np.ndarray, limits: list[Limit]) -> np.ndarray | None:
        """The plan with the highest total `value` [candidates], or None if the limits allow none."""
        plan = self._closure.best(value)
        if all(limit.allows(plan) for limit in limits):
            return self._without_idle_moves(plan, value, limits)
        scale = np.abs(value[plan]).sum() or np.abs(value).max() or 1.0
        core, regret, size = np.ones(len(value), bool), np.zeros(len(value)), _CORE
        if len(value) > _CORE:
            if (relaxed := self._relaxed(value / scale, limits, plan)) is None:
                return None
            core, regret = relaxed
        order = np.argsort(np.where(core, np.inf, regret), kind="stable")
        while True:
            core[order[:size]] = True
            if (found := self._integer(value / scale, limits, np.flatnonzero(core), bool(core.all()))) is not None:
                return self._without_idle_moves(found, value, limits)
            if core.all():
                return None
            size *= 8

    def _relaxed(
        self, value: np.ndarray, limits: list[Limit], free: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """[candidates] Those that the linear relaxation mixes, and the reduced costs. None if it is infeasible."""
        starts, use = self._candidates.starts, np.array([limit.use for limit in limits])
        span = (np.maximum.reduceat(use, starts, 1) - np.minimum.reduceat(use, starts, 1)).sum(1)
        span[span == 0] = 1
        use, most = use / span[:, None], np.array([limit.most for limit in limits]) / span
        plans = [free, *self._columns]
        worth, excess = [value[plan].sum() for plan in plans], [use[:, plan].sum(1) - most for plan in plans]
        while True:
            master = linprog(
                np.r_[np.negative(worth), np.full(len(limits), _PENALTY)],
                A_ub=np.c_[np.transpose(excess), -np.eye(len(limits))],
                b_ub=np.zeros(len(limits)),
                A_eq=[[1] * len(plans) + [0] * len(limits)],
                b_eq=[1],
            )
            shadow = -master.ineqlin.marginals
            priced = value - shadow @ use
            plan = self._closure.best(priced)
            gap = priced[plan].sum() + shadow @ most + master.fun
            if gap <= _GAP * abs(master.fun) + 1e-9 or len(plans) >= _MOST_COLUMNS:
                break
            plans.append(plan)
            worth.append(value[plan].sum())
            excess.append(use[:, plan].sum(1) - most)
        if master.x[len(plans) :].any():
            least = self._closure.best(-shadow @ use)
            if shadow @ (use[:, least].sum(1) - most) > 1e-8 * shadow.sum():
                return None
        mixed = [one for one, share in zip(plans, master.x, strict=False) if share > 0]
        self._columns = mixed + plans[-6:]
        core = np.zeros(len(value), bool)
        core[np.concatenate(mixed)] = True
        return core, np.abs(priced[plan][self._candidates.group] - priced)

    def _integer(self, value: np.ndarray, limits: list[Limit], core: np.ndarray, is_last: bool) -> np.ndarray | None:
        """The best plan among the `core` candidates. Those alone in their group are constants."""
        kept = self._candidates.take(core)
        is_open = (kept.ends - kept.starts > 1)[kept.group]
        chosen, first = core[is_open], core[kept.starts]
        if not (n := len(chosen)):
            return first if all(limit.allows(first) for limit in limits) else None
        group = np.unique(kept.group[is_open], return_inverse=True)[1]
        # After the binaries come a constant 1, so that the gap is a share of the whole gain, and the ladders' levels.
        ladder_rows, low, high = self._ladder_rows(kept, is_open)
        width, base = n + 1 + len(low), first[kept.group[is_open]]
        rows = [LinearConstraint(csr_matrix((np.ones(n), (group, np.arange(n))), (group[-1] + 1, width)), 1, 1)]
        for limit in limits:
            extra = limit.use[chosen] - limit.use[base]
            # HiGHS's tolerances are absolute.
            unit = np.abs(extra).max() / 1e3 or 1e-12
            room = (limit.most - limit.use[first].sum()) / unit
            rows.append(LinearConstraint(np.r_[extra / unit, np.zeros(width - n)], ub=room))
        result = milp(
            -1e3 * np.r_[value[chosen] - value[base], value[first].sum(), np.zeros(len(low))],
            integrality=np.arange(width) < n,
            bounds=Bounds(np.r_[np.zeros(n), 1, low], np.r_[np.ones(n + 1), high]),
            constraints=rows + ladder_rows,
            options={"mip_rel_gap": _GAP, "time_limit": _SECONDS} | ({} if is_last else {"node_limit": _MOST_NODES}),
        )
        if result.x is None:
            if is_last and result.status != 2:
                rules = " and ".join(f"optimise.{limit.rule}" for limit in limits)
                raise NFSparkError(f"No plan was found within {rules} in {_SECONDS} seconds. Leave more room.")
            return None
        picked = chosen[result.x[:n] > 0.5]
        first[self._candidates.group[picked]] = picked
        return first

    def _ladder_rows(
        self, kept: Candidates, is_open: np.ndarray
    ) -> tuple[list[LinearConstraint], np.ndarray, np.ndarray]:
        """Each ladder that the core could break has a level between its two sides. With those levels' bounds."""
        cheap, dear = rungs_of(self._ladders, kept)
        top, bottom = np.full(len(self._ladders), -np.inf), np.full(len(self._ladders), np.inf)
        np.maximum.at(top, cheap.ladder, cheap.level)
        np.minimum.at(bottom, dear.ladder, dear.level)
        at_risk, n = top > bottom, int(is_open.sum())
        column, level_column, rows = np.cumsum(is_open) - 1, n + np.cumsum(at_risk), []
        low, high = bottom.copy(), top.copy()
        for side, sign, tighten, bound in ((cheap, 1, np.maximum, low), (dear, -1, np.minimum, high)):
            fixed, free = ~is_open[side.candidate], is_open[side.candidate] & at_risk[side.ladder]
            tighten.at(bound, side.ladder[fixed], side.level[fixed])
            _, first, row = np.unique(side.member[free], return_index=True, return_inverse=True)
            ladder = side.ladder[free]
            level = np.clip(side.level[free], bottom[ladder], top[ladder]) - bottom[ladder]
            cells = np.r_[row, row[first]], np.r_[column[side.candidate[free]], level_column[ladder[first]]]
            matrix = csr_matrix((sign * np.r_[level, -np.ones(len(first))], cells), (len(first), n + 1 + at_risk.sum()))
            rows += [LinearConstraint(matrix, ub=0)] if len(first) else []
        return rows, (low - bottom)[at_risk], (high - bottom)[at_risk]

    def _without_idle_moves(self, plan: np.ndarray, value: np.ndarray, limits: list[Limit]) -> np.ndarray:
        """Undo every move that neither pays nor is needed. The solvers' tolerances let small ones through."""
        stay, log_price = self._candidates.stay, self._candidates.log_price
        while True:
            idle = (stay >= 0) & (value[plan] < value[stay])
            floor, ceiling = self._ladders.floors(log_price[plan]).bound, self._ladders.ceilings(log_price[plan]).bound
            idle &= (log_price[stay] >= floor - TOLERANCE) & (log_price[stay] <= ceiling + TOLERANCE)
            # Cuts that are undone together cannot break a ladder that each obeys alone, nor can rises.
            if (cuts := idle & (stay > plan)).any() and self._undo(plan, np.flatnonzero(cuts), limits):
                continue
            if not self._undo(plan, np.flatnonzero(idle & (stay < plan)), limits):
                return plan

    def _undo(self, plan: np.ndarray, groups: np.ndarray, limits: list[Limit]) -> bool:
        """Return these groups to today's price, in place, as far as the limits allow. Says whether any did."""
        stay, before = self._candidates.stay[groups], plan[groups]
        room = np.array([limit.most - limit.use[plan].sum() for limit in limits])
        needs = np.array([limit.use[stay] - limit.use[before] for limit in limits]).reshape(len(limits), len(groups)).T
        for row in np.flatnonzero((needs <= room).all(1)):
            if (needs[row] <= room).all():
                plan[groups[row]], room = stay[row], room - needs[row]
        return bool((plan[groups] != before).any())
