"""Building a table of zones and days once among all workers and their threads."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from nf_spark.distributed.group import Group
from nf_spark.panel.aisle import Aisle, sweep
from nf_spark.panel.market import Catalogue, Market
from nf_spark.training.threads import Threads


@dataclass(frozen=True)
class Crew:
    group: Group = field(default_factory=Group)
    threads: Threads = field(default_factory=lambda: Threads(1))

    def fill(
        self,
        table: np.ndarray,
        catalogue: Catalogue,
        market: Market,
        days: pd.DataFrame,
        part: Callable[[Aisle, int, pd.Series], None],
    ) -> None:
        """`part` writes an aisle's share of the zeroed `table`, for a zone and its `days`. All workers call this."""
        zones, group = list(days.groupby("zone").day), self.group
        for number, aisle in enumerate(sweep(catalogue, market)):
            own = zones[(group.rank - number * len(zones)) % group.size :: group.size]
            self.threads.each(lambda zone, _, aisle=aisle: part(aisle, *zone), own)  # type: ignore[misc]
        group.sum_array(table)
