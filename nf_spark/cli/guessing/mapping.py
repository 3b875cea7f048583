"""From a sample to a column for each role, with the runners-up."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nf_spark.cli.guessing.columns import columns_of
from nf_spark.cli.guessing.discounts import rank_discounts, rank_regular_prices
from nf_spark.cli.guessing.evidence import Candidate, Evidence
from nf_spark.cli.guessing.exports import Export, export_of
from nf_spark.cli.guessing.ids import rank_categories, rank_households, rank_items, rank_receipts, rank_zones
from nf_spark.cli.guessing.money import rank_money, rank_quantities
from nf_spark.cli.guessing.row_filters import RowFilter, row_filters
from nf_spark.cli.guessing.times import rank_times

# An earlier role has the first pick of the columns.
_RANKERS: dict[str, Callable[[Evidence], list[Candidate]]] = {
    "time": rank_times,
    "receipt": rank_receipts,
    "quantity": rank_quantities,
    "item_id": rank_items,
    "money": rank_money,
    "household_id": rank_households,
    "category": rank_categories,
    "zone": rank_zones,
    "regular_price": rank_regular_prices,
    "discount": rank_discounts,
}
# The checks of one role need the others, so each round starts from the guesses of the one before.
_MOST_ROUNDS = 5


@dataclass(frozen=True)
class Guess:
    """By role: the candidate that was `chosen`, if any, and the `others` that are worth naming, best first."""

    chosen: dict[str, Candidate]
    others: dict[str, list[Candidate]]
    filters: list[RowFilter]
    export: Export | None


def guess(cells: pd.DataFrame) -> Guess:
    columns = columns_of(cells)
    filters = row_filters(columns)
    kept = np.all([np.ones(len(cells), bool), *(one.kept for one in filters if one.certain)], axis=0)
    if not kept.all():
        used = [one.column.name for one in filters if one.certain]
        columns = columns_of(cells[kept].drop(columns=used))
    evidence, others = Evidence(columns, int(kept.sum()), export_of(cells)), {}
    for _ in range(_MOST_ROUNDS):
        before, evidence.taken = _names(evidence), []
        for role, rank in _RANKERS.items():
            others[role] = _choose(role, rank(evidence), evidence)
        if _names(evidence) == before:
            break
    for role, candidates in others.items():
        others[role] = [candidate for candidate in candidates if candidate.column not in evidence.taken]
    return Guess(evidence.guesses, others, filters, evidence.export)


def _names(evidence: Evidence) -> dict[str, str]:
    return {role: candidate.column.name for role, candidate in evidence.guesses.items()}


def _choose(role: str, candidates: list[Candidate], evidence: Evidence) -> list[Candidate]:
    """Record the best candidate, and return the others."""
    ranked = [candidate for candidate in candidates if candidate.named or not candidate.fault]
    ranked.sort(key=lambda candidate: (bool(candidate.fault), -round(candidate.score, 2), len(candidate.column.name)))
    evidence.guesses.pop(role, None)
    if not ranked or ranked[0].fault:
        return ranked
    evidence.guesses[role] = best = ranked[0]
    evidence.taken.append(best.column)
    return [candidate for candidate in ranked[1:] if candidate.named or not best.named]
