"""The best prices within the rules, by successive separable approximations of demand."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from nf_spark.decisions.pricing.binding import UNCERTAIN, binding_rules
from nf_spark.decisions.pricing.curves import Curve, Measured, Probe, Respond, Responses
from nf_spark.decisions.pricing.problem import Problem
from nf_spark.decisions.pricing.rules import Rules, read_rules
from nf_spark.decisions.pricing.solver import Limit

__all__ = ["PricePlan", "Respond", "Responses", "Rules", "best_plan", "read_rules"]

# Calls of `respond` with trials, and further ones without, to meet the floor on volume.
_ROUNDS, _REPAIRS = 3, 6
# A round that promises less than this share of the gain so far is the last.
_SETTLED = 0.002


@dataclass(frozen=True, eq=False)
class PricePlan:
    """[cells] `rule` is the setting that binds a price, or why it is left alone. It is "" at a free optimum."""

    price: np.ndarray
    rule: np.ndarray
    notes: list[str]


class _Step(NamedTuple):
    """A plan, with the curve and the limits by which it was chosen."""

    plan: np.ndarray
    curve: Curve
    limits: list[Limit]


def best_plan(shelf: pd.DataFrame, rules: Rules, respond: Respond, error: np.ndarray) -> PricePlan:
    """`error` [3, cells] is the half-width of the interval of d(total units, revenue, profit) / d log price."""
    problem = Problem(shelf, rules, error)
    step = _Search(problem, Probe(rules, respond), shelf.price.to_numpy(float)).run()
    price, rule = problem.prices(step.plan), binding_rules(problem, step.plan, step.curve, step.limits)
    changed, notes = price != shelf.price.to_numpy(float), list(rules.notes)
    if uncertain := int((rule == UNCERTAIN).sum()):
        notes.append(f"{uncertain:,} of {len(rule):,} prices stay, since the data cannot tell their gain from zero.")
    capped = int((changed & np.isin(rule, ["max_change", "beyond_seen"])).sum())
    if 2 * capped > changed.sum():
        notes.append(
            f"{capped:,} of {changed.sum():,} changed prices go to the cap. The model does not count the visits that "
            "higher prices lose, so it overstates what rises earn. Consider optimise.max_average_change or "
            "optimise.min_volume."
        )
    return PricePlan(price, rule, notes)


class _Search:
    """Each round measures every price's own effect around the last plan, and solves as if those effects added up."""

    def __init__(self, problem: Problem, probe: Probe, today: np.ndarray) -> None:
        self._problem, self._probe, self._groups = problem, probe, problem.rules.groups
        self._today, self._start = today, probe.around(today)
        share = problem.rules.settings.min_volume
        self._floor = -np.inf if share is None else share * self._start.units.sum() * (1 - 1e-12)
        # Plans with their exact units and objective.
        self._tried: list[tuple[_Step, float, float]] = []

    def run(self) -> _Step:
        price, measured, earlier = self._today, self._start, None
        self._try_today()
        for remaining in reversed(range(_ROUNDS)):
            step = self._step(price, measured, earlier)
            new = self._problem.prices(step.plan)
            if (new == price).all():
                self._tried.insert(0, (step, measured.units.sum(), measured.objective.sum()))
                break
            promised = self._change(step.curve, new).sum() - self._change(step.curve, price).sum()
            if not remaining or abs(promised) < _SETTLED * (measured.objective - self._start.objective).sum():
                self._confirm(step)
                break
            earlier, price, measured = (price, measured), new, self._probe.around(new)
            self._tried.append((step, measured.units.sum(), measured.objective.sum()))
        self._repair(measured)
        if allowed := [one for one in self._tried if one[1] >= self._floor]:
            return max(allowed, key=lambda one: one[2])[0]
        step, units, _ = max(self._tried, key=lambda one: one[1])
        reached = f"the best plan found sells {units / self._start.units.sum():.4f} times today's units"
        return self._problem.refuse("min_volume", reached, self._problem.limits, step.plan)

    def _try_today(self) -> None:
        problem, stay, start = self._problem, self._problem.rules.candidates.stay, self._start
        if (stay < 0).any() or (problem.obeying(problem.rules.candidates.price[stay]) != "").any():
            return
        if all(limit.allows(stay) for limit in problem.limits):
            limits = self._limits(self._today, start.units.sum(), start.units_curve)
            self._tried.append((_Step(stay, start.objective_curve, limits), start.units.sum(), start.objective.sum()))

    def _confirm(self, step: _Step) -> None:
        units, objective = self._probe.totals(self._problem.prices(step.plan))
        self._tried.append((step, units.sum(), objective.sum()))

    def _change(self, curve: Curve, price: np.ndarray) -> np.ndarray:
        """[cells] From today's price."""
        return curve.at(np.arange(len(price)), np.log(price / self._groups.today))

    def _limits(self, price: np.ndarray, units: float, curve: Curve) -> list[Limit]:
        """With the floor on volume, given the `units` that are sold at `price`."""
        if self._floor == -np.inf:
            return self._problem.limits
        spare = units - self._change(curve, price).sum() - self._floor
        return [*self._problem.limits, Limit("min_volume", -self._problem.along(curve), spare)]

    def _solve(self, curve: Curve, limits: list[Limit]) -> _Step:
        """Where the floor on volume seems out of reach, the plan that sells most."""
        problem = self._problem
        plan = problem.solver.best(problem.value(problem.along(curve)), limits)
        if plan is None and len(limits) > len(problem.limits):
            plan = problem.solver.best(-limits[-1].use, problem.limits)
        return problem.refuse_limits() if plan is None else _Step(plan, curve, limits)

    def _step(self, price: np.ndarray, measured: Measured, earlier: tuple[np.ndarray, Measured] | None) -> _Step:
        """Substitutes that move together make steps too short, or make them swing back and forth.

        A category's steps shrink by a steady ratio, so Aitken's method extrapolates the curves to their limit.
        """
        limits = self._limits(price, measured.units.sum(), measured.units_curve)
        step = self._solve(measured.objective_curve, limits)
        if earlier is None:
            return step
        (before, then), market, weight = earlier, self._problem.market, self._start.units * self._today
        last, following = np.log(price / before), np.log(self._problem.prices(step.plan) / price)
        ratio = np.bincount(market, weight * last * following) / (np.bincount(market, weight * last**2) + 1e-300)
        if np.abs(ratio := np.clip(ratio, -1, 0.8)).max() < 0.05:
            return step
        new, old = measured.objective_curve.coefficients, then.objective_curve.coefficients
        curve = Curve(new + (ratio / (1 - ratio))[market] * (new - old))
        return self._solve(curve, limits)

    def _repair(self, measured: Measured) -> None:
        """While the last plan sells too little, correct the approximation by its miss, and aim ever higher."""
        for attempt in range(_REPAIRS):
            step, units, _ = self._tried[-1]
            if units >= self._floor:
                return
            aim = units - (self._floor - units) * 0.25 * 3**attempt
            limits = self._limits(self._problem.prices(step.plan), aim, measured.units_curve)
            repaired = self._solve(step.curve, limits)
            if (repaired.plan == step.plan).all():
                return
            self._confirm(repaired)
