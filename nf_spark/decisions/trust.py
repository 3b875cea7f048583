"""The flags that say why a row's figures deserve less trust than their interval suggests."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nf_spark.decisions.study import Study
from nf_spark.errors import NFSparkError
from nf_spark.panel.price_record import DOUBTS
from nf_spark.settings.schema import Settings
from nf_spark.storage import locate, read_manifest
from nf_spark.storage.manifests import any_manifest
from nf_spark.tables.csv_files import read_csv

# A price is far if it lies beyond the lowest or the highest that was seen, by this factor.
_FAR = 1.25
FLAGS = {
    "far_price": "the price is far outside those that the data has seen",
    "assumed_cost": "the cost is assumed",
    "failed_placebo": "the category fails a placebo test, so its price effects may not be causal",
    "borrowed": "the price never moved, so its effect is borrowed from other items",
    "zones_differ": "the zones' prices differ today, and without optimise.by_zone the plan gives them one",
    "off_sale": "the item is off sale, as it was on the last day or as the plan has it",
    "cut_short": "the event may go on beyond the weeks that were reviewed",
    **DOUBTS,
}


@dataclass(frozen=True, eq=False)
class Trust:
    study: Study
    settings: Settings

    @cached_property
    def seen(self) -> tuple[np.ndarray, np.ndarray]:
        """[items] The lowest and the highest price up to the panel's last day. NaN for an item without any."""
        count = len(self.study.catalogue.items)
        _, series, day, price = self.study.market.change_points(stock=False)
        known = day <= self.study.panel.days.day.max()
        ends = pd.Series(price[known]).groupby(series[known] % count).agg(["min", "max"]).reindex(range(count))
        return ends["min"].to_numpy(), ends["max"].to_numpy()

    @cached_property
    def _failed(self) -> np.ndarray:
        """[items] From `outlook.placebo`, or else from tests of this panel in the folder `placebo` beside it."""
        panel, named = self.study.panel, self.settings.outlook.placebo
        folder = locate(named) if named else panel.path.with_name("placebo")
        manifest = read_manifest(folder, "placebo") if named else any_manifest(folder)
        failed = []
        if manifest.get("kind") == "placebo" and (named or manifest["panel"]["fingerprint"] == panel.fingerprint):
            tests = read_csv(folder / "placebo.csv")
            if not tests.category.isin(self.study.catalogue.categories.category).any():
                raise NFSparkError(f"outlook.placebo: {folder} tests none of the model's categories.")
            failed = tests.category[tests.failed].tolist()
        return self.study.catalogue.items.category.isin(failed).to_numpy()

    def flags(self, items: np.ndarray, prices: np.ndarray | None, assumed: np.ndarray) -> pd.DataFrame:
        """A column for each of `FLAGS`. `prices` [..., items] are those to be set, or NaN."""
        lowest, highest = (end[items] for end in self.seen)
        planned = np.full((1, len(items)), np.nan) if prices is None else np.atleast_2d(prices)
        found = {
            "far_price": ((planned < lowest / _FAR) | (planned > highest * _FAR)).any(0),
            "assumed_cost": assumed,
            "failed_placebo": self._failed[items],
            "borrowed": (lowest == highest) & ~np.isnan(planned).all(0),
        }
        return pd.DataFrame(found | {name: self.study.price_record[name].to_numpy()[items] for name in DOUBTS})


def as_text(flags: pd.DataFrame) -> np.ndarray:
    """[rows] The names of the flags that are set, with spaces between them."""
    code, kinds = pd.factorize(flags.to_numpy(bool) @ (1 << np.arange(flags.shape[1])))
    texts = [" ".join(name for bit, name in enumerate(flags) if kind >> bit & 1) for kind in kinds]
    return np.array(texts, object)[code]


def flag_notes(flags: pd.DataFrame, ids: np.ndarray, what: str) -> list[str]:
    """A sentence for each flag that any row has. Costs have sentences of their own."""
    return [
        f"{len(named):,} of the {what}, such as '{named[0]}', are flagged as {flag}: {FLAGS[flag]}."
        for flag in flags.columns.drop("assumed_cost")
        if len(named := pd.unique(ids[flags[flag].to_numpy(bool)]))
    ]
