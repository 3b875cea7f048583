"""The rule that keeps each price from a better one."""

import numpy as np

from nf_spark.decisions.pricing.bounds import TOLERANCE
from nf_spark.decisions.pricing.curves import Curve
from nf_spark.decisions.pricing.problem import Problem
from nf_spark.decisions.pricing.solver import Limit

UNCERTAIN, NO_COST = "uncertain gain", "no cost"
_PROBES = 21


def binding_rules(problem: Problem, plan: np.ndarray, curve: Curve, limits: list[Limit]) -> np.ndarray:
    """[cells] By the objective's `curve` and the `limits` with which the plan was chosen. "" is a free optimum."""
    rules = problem.rules
    settings, groups, candidates = rules.settings, rules.groups, rules.candidates
    gain = problem.along(curve)
    value, price, moved = problem.value(gain), candidates.price[plan], candidates.changed[plan] > 0
    ideal = _ideal_prices(problem, curve)
    up = np.where(np.isclose(ideal, price, rtol=TOLERANCE), ideal >= groups.high.price * (1 - TOLERANCE), ideal > price)

    # What stands in the way, in the direction of the ideal price.
    sign, is_last = np.where(up, 1, -1), plan == np.where(up, candidates.ends - 1, candidates.starts)
    wall = np.where(up, groups.high.price, groups.low.price)
    following = np.where(is_last, wall, candidates.price[np.where(is_last, plan, plan + sign)])
    rooms = rules.ladders.ceilings(np.log(price)), rules.ladders.floors(np.log(price))
    room, ladder = np.where(up, rooms[0].bound, rooms[1].bound), np.where(up, rooms[0].ladder, rooms[1].ladder)
    on_ladder = (sign * (np.log(following) - room) > TOLERANCE) & (sign * (np.log(ideal) - room) > 0)
    at_wall = is_last & np.isclose(ideal, wall, rtol=TOLERANCE)
    coarse = "endings" if settings.endings else "min_change" if settings.min_change else "price_step"
    best, forcing = candidates.best(value), problem.obeying(price)
    unpaid = moved & (value[plan] <= 0)
    has_choice = np.maximum.reduceat(candidates.changed, candidates.starts) > 0
    is_wall = np.isclose(price, wall, rtol=0, atol=settings.price_step)

    reasons = [
        ((groups.low.rule == "locked") | (groups.high.rule == "locked"), "locked"),
        (unpaid & (forcing != ""), forcing),
        (problem.costless & ~moved, NO_COST),
        (~has_choice & (groups.low.price >= groups.high.price), groups.high.rule),
        (~moved & (value[best] <= 0) & (gain[candidates.best(gain)] > 0), UNCERTAIN),
        (on_ladder, np.append(rules.ladders.rules, "")[ladder]),
        (at_wall & has_choice & (moved | is_wall), np.where(up, groups.high.rule, groups.low.rule)),
        *((limit.use[best] - limit.use[plan] > limit.most - limit.use[plan].sum(), limit.rule) for limit in limits),
        (groups.sizes > 1, "family"),
        (~moved & ((coarse != "price_step") | ~has_choice), coarse),
    ]
    return np.select([where for where, _ in reasons], [np.asarray(rule, object) for _, rule in reasons], "")[groups.of]


def _ideal_prices(problem: Problem, curve: Curve) -> np.ndarray:
    """[groups] The best price within the bounds alone, roughly."""
    groups = problem.rules.groups
    probes, cells = np.linspace(groups.low.price, groups.high.price, _PROBES), np.arange(len(groups.of))
    gains = [groups.total(curve.at(cells, np.log(probe[groups.of] / groups.today))) for probe in probes]
    return probes[np.argmax(gains, 0), np.arange(len(groups))]
