"""What the rankers of all roles work with: the sampled columns, the guesses so far, and candidates."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from nf_spark.cli.guessing.checks import ENOUGH, Pairs, combined, neighbours
from nf_spark.cli.guessing.columns import Column
from nf_spark.cli.guessing.exports import Export
from nf_spark.cli.guessing.names import is_opaque, name_score

_USUAL_BONUS = 1.5


@dataclass
class Candidate:
    """A column for a role. `facts` are what its values show, a `fault` rules it out, and `doubts` need the user.

    Unless it is `named` like the role, its values alone must make the case. `is_total` tells an amount from a price,
    and a negative discount `is_added` to an amount that is before it.
    """

    column: Column
    score: float
    named: bool
    facts: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    fault: str | None = None
    is_total: bool = False
    is_added: bool = False

    def rule_out(self, fault: str) -> None:
        self.fault = self.fault or fault

    def require(self, shown: object) -> None:
        """Of a column whose name says nothing."""
        if not self.named and not shown:
            self.rule_out("nothing speaks for it")


@dataclass
class Evidence:
    """`guesses` are the latest for each role. The columns in `taken` are no longer candidates."""

    columns: list[Column]
    rows: int
    export: Export | None
    guesses: dict[str, Candidate] = field(default_factory=dict)
    taken: list[Column] = field(default_factory=list)

    @property
    def is_large(self) -> bool:
        return self.rows >= 2 * ENOUGH

    def candidates(self, role: str, opaque: bool = True) -> Iterator[Candidate]:
        """The free columns that are named like the role, and those whose names say nothing."""
        for column in (column for column in self.columns if column not in self.taken):
            score = name_score(role, column.concepts)
            if self.export and self.export.uses(role, column.name):
                score = max(score or 0, 3) + _USUAL_BONUS
            if score is not None:
                empty = self.rows and not column.labels
                yield Candidate(column, score, named=True, fault="it is empty" if empty else None)
            elif opaque and self.is_large and column.labels and is_opaque(column.concepts, role):
                yield Candidate(column, -1.0, named=False)

    def coverage(self, values: np.ndarray) -> float:
        return float((~np.isnan(values)).sum() / max(1, self.rows))

    def keys(self, role: str) -> np.ndarray | None:
        return self.guesses[role].column.keys if role in self.guesses else None

    @property
    def times(self) -> np.ndarray | None:
        return self.guesses["time"].column.times if "time" in self.guesses else None

    @property
    def days(self) -> np.ndarray | None:
        return None if self.times is None else np.floor(self.times)

    @property
    def quantity(self) -> np.ndarray | None:
        """NaN for returns, which say nothing about prices."""
        numbers = self.guesses["quantity"].column.numbers if "quantity" in self.guesses else None
        return None if numbers is None else np.where(numbers > 0, numbers, np.nan)

    def receipts(self, numbers: np.ndarray) -> np.ndarray:
        """A key for each receipt, since a store may number them anew each day."""
        stores = self.guesses["zone"].column.codes if "zone" in self.guesses else None
        return combined(*(keys for keys in (numbers, self.days, stores) if keys is not None))

    def baskets(self) -> np.ndarray | None:
        """A key for the lines that were bought together, as far as the guesses show it."""
        receipts, households = self.keys("receipt"), self.keys("household_id")
        if self.times is None:
            return receipts
        if receipts is not None:
            return self.receipts(receipts)
        if households is not None:
            return combined(households, self.times)
        return self.times if self.guesses["time"].column.has_time_of_day else None

    def sales_of(self, items: np.ndarray | None) -> Pairs:
        """Successive sales of each item, in different baskets."""
        baskets = self.baskets()
        return neighbours(
            np.full(self.rows, np.nan) if items is None else items,
            self.times,
            apart=self.times if baskets is None else baskets,
        )

    def lines_of_baskets(self) -> Pairs:
        """Successive lines of each basket, with different items."""
        baskets = self.baskets()
        return neighbours(np.full(self.rows, np.nan) if baskets is None else baskets, apart=self.keys("item_id"))


def percent(share: float) -> str:
    """Neither 0% nor 100% unless it is exact."""
    return f"{min(max(share, 0.01), 0.99) if 0 < share < 1 else share:.0%}"
