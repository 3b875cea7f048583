"""Which of a panel's promotion features a logit takes. Its design records them among the encodings."""

from dataclasses import replace

from nf_spark.errors import NFSparkError, suggest
from nf_spark.estimators.design import Design
from nf_spark.panel.promotions import UNRECORDED_CUT
from nf_spark.panel.read import Panel

_SETTING = "logit.promotions"


def with_promotions(design: Design, panel: Panel) -> Design:
    """The name of a categorical feature chooses all of its levels. Any choice brings `unrecorded_cut` along."""
    choice, names = design.settings.logit.promotions, panel.promotion_features
    if choice != "all":
        meanings = {name: {name, name.partition("=")[0]} for name in names}
        known = sorted(set().union(*meanings.values()))
        if unknown := [name for name in choice if name not in known]:
            advice = suggest(unknown[0], known) if known else "It has no promotions."
            raise NFSparkError(f"model.{_SETTING}: the panel has no promotion feature '{unknown[0]}'. {advice}")
        names = [name for name in names if choice and meanings[name] & {*choice, UNRECORDED_CUT}]
    if not names:
        return design
    return replace(design, encodings=design.encodings | {_SETTING: [{"feature": name} for name in names]})


def promotions_of(design: Design) -> tuple[str, ...]:
    return tuple(column["feature"] for column in design.encodings.get(_SETTING, ()))
