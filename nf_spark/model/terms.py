"""Every term of the model, declared once. Names, row widths, stored tensors and the RAM estimate derive from these.

The options are items and x is minus the price, or they are categories and x is the inclusive value.

| Latent | Item stage in the paper | Category stage in the paper |
| --- | --- | --- |
| taste, attributes | theta, beta | vartheta, beta |
| demographic_effect | rho | rho |
| feature_taste | sigma | psi |
| slope_taste, slope_loading | gamma, lambda | phi, lambda |
| week_loading, week_factor, weekday_effect | | mu, delta, w |
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from nf_spark.errors import NFSparkError
from nf_spark.estimators.design import Design
from nf_spark.history.loyalty import LOYALTY
from nf_spark.history.timing import TIMING
from nf_spark.history.trends import TRENDS
from nf_spark.model.choice_rows import ChoiceRows
from nf_spark.model.term import Axis, Covariate, Latent, Observed, Role, Term

_CATEGORY = ("category",)
# Where a factor's learned prior starts. A rare option's posterior variance drifts toward it with every step of the
# warm-up, and comes back only slowly, so from 1 a fit would be the worse the more steps a pass has.
_FIRST_FACTOR_STD = 0.2


def _factor(name: str, axis: Axis) -> Latent:
    """Only the product of two factors is identified, so the prior scale is learned on the options' side alone."""
    return Latent(name, axis, learned=axis is Axis.OPTION, first_std=_FIRST_FACTOR_STD, is_factor=True)


def _deal_proneness(rows: ChoiceRows) -> np.ndarray:
    """About 1 for a keen buyer of deals. It is never negative, or some households would come to like higher prices."""
    return 10 * rows.deal_record.clip(min=0)


def _as_counting(features: tuple[str, ...], *counts: str) -> tuple[float, ...]:
    """Coefficients that predict a household's own shrunk frequencies, which is where a fit starts."""
    return tuple(float(name in counts) for name in features)


def _by_category(name: str, first_mean: tuple[float, ...] = ()) -> tuple[Latent, Latent]:
    """Coefficients by category, shrunk to a common mean."""
    overall = Latent(f"{name}_overall", Axis.OVERALL, learned=False, first_mean=first_mean)
    return Latent(f"{name}_category", Axis.CATEGORY, first_std=0.3), overall


_INTERCEPT = Latent("intercept", Axis.OPTION)
_OVERALL_INTERCEPT = Latent("intercept_overall", Axis.OVERALL, 5.0, learned=False, when=lambda s: s.learn_priors)
_OVERALL_SLOPE = Latent("slope_overall", Axis.OVERALL, 3.0, learned=False)
_OWN_SLOPE = Latent("slope_own", Axis.OPTION, when=lambda s: s.slope == "factorised")
_CATEGORY_SLOPE = replace(_OWN_SLOPE, name="slope_category", axis=Axis.CATEGORY)

BUILT_IN = (
    Term(
        "tastes",
        Role.LEVEL,
        _factor("taste", Axis.HOUSEHOLD),
        (_factor("attributes", Axis.OPTION),),
        lambda s: s.factors,
    ),
    Term("demographics", Role.LEVEL, Observed.FEATURES, (Latent("demographic_effect", Axis.OPTION),)),
    Term("feature tastes", Role.LEVEL, Latent("feature_taste", Axis.HOUSEHOLD), Observed.FEATURES),
    Term("popularity", Role.LEVEL, Observed.ONE, (_INTERCEPT,), stages=("item",)),
    Term("base rate", Role.LEVEL, Observed.ONE, (_INTERCEPT, _OVERALL_INTERCEPT), stages=_CATEGORY),
    Term(
        "basket size",
        Role.LEVEL,
        Latent("intercept", Axis.HOUSEHOLD),
        Observed.ONE,
        stages=_CATEGORY,
        when=lambda s: s.residuals,
    ),
    Term("habit", Role.LEVEL, Latent("residual", Axis.PAIR), Observed.ONE, when=lambda s: s.residuals),
    Term(
        "slope factors",
        Role.SLOPE,
        _factor("slope_taste", Axis.HOUSEHOLD),
        (_factor("slope_loading", Axis.OPTION),),
        lambda s: s.slope_factors,
        when=lambda s: s.slope == "factorised",
    ),
    Term(
        "household slope",
        Role.SLOPE,
        Latent("slope_taste", Axis.HOUSEHOLD),
        Observed.ONE,
        when=lambda s: s.slope == "household",
    ),
    Term(
        "price sensitivity",
        Role.SLOPE,
        Observed.ONE,
        (_OWN_SLOPE, _CATEGORY_SLOPE, _OVERALL_SLOPE),
        stages=("item",),
        when=lambda s: s.pooled_slope,
    ),
    Term(
        "nesting",
        Role.SLOPE,
        Observed.ONE,
        (_OWN_SLOPE, _OVERALL_SLOPE),
        stages=_CATEGORY,
        when=lambda s: s.pooled_slope,
    ),
    Term(
        "weeks",
        Role.SHIFT,
        _factor("week_factor", Axis.WEEK),
        (Latent("week_loading", Axis.OPTION, is_factor=True),),
        lambda s: s.week_factors,
        _CATEGORY,
    ),
    Term(
        "weekdays",
        Role.SHIFT,
        Observed.WEEKDAY,
        (Latent("weekday_effect", Axis.OPTION),),
        stages=_CATEGORY,
        when=lambda s: s.weekday_effects,
    ),
    Term(
        "own price",
        Role.SHIFT,
        Covariate(lambda rows: rows.price_gap, price_derivative=lambda rows: -1.0, steady=True, personal=False),
        (Latent("own_price_category", Axis.CATEGORY), Latent("own_price_overall", Axis.OVERALL, learned=False)),
        stages=_CATEGORY,
        when=lambda s: s.own_price,
    ),
    Term(
        "cuts",
        Role.SHIFT,
        Covariate(lambda rows: rows.cut, cut_derivative=lambda rows: 1.0, steady=True, personal=False),
        _by_category("cut"),
        when=lambda s: s.cuts,
    ),
    Term(
        "promotions",
        Role.SHIFT,
        Covariate(lambda rows: rows.promotions, steady=True, personal=False),
        _by_category("promotion"),
        lambda s: len(s.promotions),
        when=lambda s: s.promotions,
    ),
    Term(
        "deal proneness",
        Role.SHIFT,
        Covariate(
            lambda rows: _deal_proneness(rows) * rows.price_gap,
            price_derivative=lambda rows: -_deal_proneness(rows),
            steady=True,
        ),
        _by_category("deal_proneness"),
        when=lambda s: s.history and s.pooled_slope,
    ),
    Term(
        "loyalty",
        Role.LEVEL,
        Covariate(lambda rows: rows.own_history),
        _by_category("loyalty", _as_counting(LOYALTY, "shrunk share")),
        len(LOYALTY),
        ("item",),
        lambda s: s.history,
    ),
    Term(
        "timing",
        Role.LEVEL,
        Covariate(lambda rows: rows.own_history),
        _by_category("timing", _as_counting(TIMING, "rate", "basket")),
        len(TIMING),
        _CATEGORY,
        lambda s: s.history,
    ),
    Term(
        "recent demand",
        Role.LEVEL,
        Covariate(lambda rows: rows.recent_demand, personal=False),
        _by_category("recent_demand"),
        len(TRENDS),
        ("item",),
        lambda s: s.history,
    ),
    # A category's demand is one time series. Coefficients of its own would come out near 0 if that was steady in the
    # training weeks, and then ignore the first change of season.
    Term(
        "recent category demand",
        Role.LEVEL,
        Covariate(lambda rows: rows.recent_demand, personal=False),
        (Latent("recent_demand_overall", Axis.OVERALL, learned=False),),
        len(TRENDS),
        _CATEGORY,
        lambda s: s.history,
    ),
)

# Terms from outside the package, by name. A model stores the names alone, so opening one never runs foreign code.
_DECLARED: dict[str, Term] = {}


@contextmanager
def declared(*terms: Term) -> Iterator[None]:
    """Within the block, new fits have these terms too, and models that have them can be opened."""
    before = dict(_DECLARED)
    _declare(terms)
    try:
        yield
    finally:
        _DECLARED.clear()
        _DECLARED.update(before)


def _declare(terms: tuple[Term, ...]) -> "TermNames":
    _DECLARED.update({term.name: term for term in terms})
    return TermNames(term.name for term in terms)


class TermNames(tuple[str, ...]):
    """Names that carry their terms to a worker: unpickling them declares those there."""

    def __reduce__(self) -> tuple[object, ...]:
        return _declare, (extra_terms(self),)


def declared_names() -> TermNames:
    return TermNames(_DECLARED)


def with_declared_terms(design: Design) -> Design:
    return replace(design, extra_terms=declared_names())


def extra_terms(names: tuple[str, ...]) -> tuple[Term, ...]:
    for name in names:
        if name not in _DECLARED:
            raise NFSparkError(
                f"The model has the term '{name}', which is not part of this release. Open it where that term is "
                "declared, or upgrade nf-spark."
            )
    return tuple(_DECLARED[name] for name in names)
