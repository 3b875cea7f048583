"""A panel with nothing kept for a test, for the fit from which decisions are taken."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nf_spark.panel.read import Panel
from nf_spark.storage import PathLike

_HELD_OUT = ["test", "unscored"]


class AllWeeks(Panel):
    """A view in which test and unscored trips are training trips. Validation trips stay as they are."""

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        for sizes in self.shards.values():
            for split in _HELD_OUT:
                for count in ("trips", "purchases"):
                    sizes[f"train_{count}"] += sizes[f"{split}_{count}"]
                    sizes[f"{split}_{count}"] = 0

    def __reduce__(self) -> tuple[Any, ...]:
        return AllWeeks, *super().__reduce__()[1:]

    @cached_property
    def days(self) -> pd.DataFrame:
        days = super().days
        return days.assign(train=days.train + days[_HELD_OUT].sum(axis=1), **dict.fromkeys(_HELD_OUT, 0))

    def trip_table(self, shards: Sequence[int]) -> pa.Table:
        table = super().trip_table(shards)
        split = pc.if_else(pc.is_in(table["split"], pa.array(_HELD_OUT)), "train", table["split"])
        return table.set_column(table.column_names.index("split"), "split", split)
