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

from nf_spark.errors import NFSparkError
from nf_spark.estimators.design import Design
from nf_spark.model.term import Axis, Latent, Observed, Role, Term

_CATEGORY = ("category",)
# Where a factor's learned prior starts. A rare option's posterior variance drifts toward it with every step of the
# warm-up, and comes back only slowly, so from 1 a fit would be the worse the more steps a pass has.
_FIRST_FACTOR_STD = 0.2


def _factor(name: str, axis: Axis) -> Latent:
    """Only the product of two factors is identified, so the prior scale is learned on the options' side alone."""
    return Latent(name, axis, learned=axis is Axis.OPTION, first_std=_FIRST_FACTOR_STD, is_factor=True)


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
