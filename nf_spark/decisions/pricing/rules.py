"""From the settings and the table of rules to the prices that a plan may choose among."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nf_spark.decisions.pricing.bounds import Groups, groups_of
from nf_spark.decisions.pricing.candidates import Candidates, candidates_of
from nf_spark.decisions.pricing.facts import read_facts
from nf_spark.decisions.pricing.ladders import Ladders, ladders_of
from nf_spark.errors import NFSparkError, suggest
from nf_spark.settings.optimise import OptimiseSettings
from nf_spark.settings.sources import FileSettings


@dataclass(frozen=True, eq=False)
class Rules:
    settings: OptimiseSettings
    groups: Groups
    ladders: Ladders
    candidates: Candidates
    notes: list[str]


def read_rules(settings: OptimiseSettings, shelf: pd.DataFrame, items: pd.DataFrame, files: FileSettings) -> Rules:
    """Validate the rules, and raise on any conflict but those with a limit on the whole plan. `units` is not read."""
    if shelf.empty:
        raise NFSparkError("No item is on sale, so there is no price to optimise. Check optimise.categories.")
    shelf = shelf.reset_index(drop=True).astype({"item_id": object, "zone": object, "category": object})
    if (wrong := ~(np.isfinite(shelf.price) & (shelf.price > 0))).any():
        raise NFSparkError(f"The item '{shelf.item_id[wrong].iloc[0]}' has no regular price above zero to start from.")
    facts, stated = read_facts(settings, shelf, items, files)
    _require_facts(settings, stated)
    if stated.peers.isna().all():
        facts = facts.assign(peers=shelf.category)
    groups = groups_of(settings, shelf, facts)
    ladders = ladders_of(settings, shelf, facts, groups)
    notes = [*_cost_notes(settings, shelf, facts), *_idle_rules(settings, shelf, facts, stated, ladders)]
    return Rules(settings, groups, ladders, candidates_of(settings, groups, ladders), notes)


def _require_facts(settings: OptimiseSettings, stated: pd.DataFrame) -> None:
    needs = {"competitor_band": "competitor_price", "brand_gaps": "brand", "pack_discount": "line"}
    for rule, fact in needs.items():
        if getattr(settings, rule) not in (None, []) and stated[fact].isna().all():
            raise NFSparkError(
                f"optimise.{rule} is set, and no item has a {fact}. Add that column to the table at optimise.path."
            )
    brands = sorted(stated.brand.dropna().unique())
    for number, gap in enumerate(settings.brand_gaps, 1):
        for brand in (gap.brand, gap.below):
            if brand not in brands:
                raise NFSparkError(
                    f"In gap {number} of optimise.brand_gaps, no item has the brand '{brand}'. {suggest(brand, brands)}"
                )


def _cost_notes(settings: OptimiseSettings, shelf: pd.DataFrame, facts: pd.DataFrame) -> Iterator[str]:
    unknown = shelf.cost.isna()
    floored = settings.min_margin is not None or facts.min_margin[unknown].notna().any()
    effects = ["move only where a rule forces them"] * (settings.weights[2] > 0) + ["have no margin floor"] * int(
        floored
    )
    if unknown.any() and effects:
        yield f"Prices without a cost ({unknown.sum():,} of {len(shelf):,}) {', and '.join(effects)}."


def _idle_rules(
    settings: OptimiseSettings, shelf: pd.DataFrame, facts: pd.DataFrame, stated: pd.DataFrame, ladders: Ladders
) -> Iterator[str]:
    """What was given, and binds less than its author may think."""
    for fact, rule in (("competitor_price", "competitor_band"), ("line", "pack_discount")):
        if getattr(settings, rule) is None and facts[fact].notna().any():
            yield f"The column {fact} has no effect, since optimise.{rule} is not set."
    if settings.competitor_band and (blank := int(facts.competitor_price.isna().sum())):
        yield f"Prices without a competitor_price ({blank:,} of {len(shelf):,}) have no band."
    if settings.pack_discount is not None and "pack_discount" not in ladders.rules:
        yield "optimise.pack_discount has no effect, since no line in the plan has two sizes."
    brands = facts.assign(zone=shelf.zone.fillna("")).dropna(subset="peers")
    for gap in settings.brand_gaps:
        if not (brands[brands.brand.isin([gap.brand, gap.below])].groupby(["zone", "peers"]).brand.nunique() > 1).any():
            yield f"The gap between '{gap.brand}' and '{gap.below}' has no effect, since no peers have both."
    absent = stated[~stated.item_id.isin(shelf.item_id)]
    used = {"family": True, "line": settings.pack_discount is not None, "peers": bool(settings.brand_gaps)}
    for fact in filter(used.get, used):
        if len(outside := absent[absent[fact].isin(facts[fact].dropna())]):
            yield (
                f"Items outside the plan ({outside.item_id.nunique():,}) do not bind the others of their {fact}, such "
                f"as '{outside.item_id.iloc[0]}' in '{outside[fact].iloc[0]}'."
            )
