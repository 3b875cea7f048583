"""Which pairs of items get a cross-price elasticity: all, or in a wide category each item's top rivals."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nf_spark.decisions.intervals import safe_divide
from nf_spark.decisions.study import Study
from nf_spark.evaluation.basis import Basis
from nf_spark.panel.market import Catalogue
from nf_spark.settings.decisions import ElasticitySettings

log = logging.getLogger(__name__)

CROSS = ["item_id", "other_item_id", "category", "elasticity", "diversion"]


@dataclass(frozen=True, eq=False)
class Rivals:
    """Diversion follows sales, so a wide category's top `count` rivals are sought among its `best_sellers`."""

    catalogue: Catalogue
    best_sellers: dict[int, np.ndarray]
    count: int

    @staticmethod
    def of(study: Study, categories: list[int], settings: ElasticitySettings) -> "Rivals":
        catalogue, most, best_sellers = study.catalogue, settings.full_width, {}
        if wide := [one for one in categories if catalogue.widths[one] > most]:
            purchases = np.zeros(len(catalogue.items))
            purchases[study.item_number] = Basis.of(study.panel, np.ones(len(study.item_number), bool)).purchases
            for one in wide:
                best_sellers[one] = np.sort(np.argsort(-purchases[catalogue.items_of(one)], kind="stable")[:most])
            log.info(
                "%d categories have over %d items, so their cross table has each item's top %d rivals",
                *(len(wide), most, min(settings.rivals, most)),
            )
        return Rivals(catalogue, best_sellers, settings.rivals)

    @property
    def cut_short(self) -> np.ndarray:
        """The names of the wide categories."""
        return self.catalogue.categories.category.to_numpy()[list(self.best_sellers)]

    def candidates(self, category: int) -> np.ndarray:
        """Their places in the category, in rising order."""
        return self.best_sellers.get(category, np.arange(self.catalogue.widths[category]))

    def table(self, category: int, units: np.ndarray, own: np.ndarray, cross: np.ndarray) -> pd.DataFrame:
        """The response of `other_item_id` to the price of `item_id`, for pairs of items that have any demand.

        `units` and their derivative in their `own` log price are [items], and `cross` is [items, candidates].
        """
        ids, candidates = (
            self.catalogue.items.item_id.to_numpy()[self.catalogue.items_of(category)],
            self.candidates(category),
        )
        kept = np.outer(units > 0, units[candidates] > 0) & (np.arange(len(ids))[:, None] != candidates)
        if category in self.best_sellers and self.count < len(candidates):
            weakest = np.argpartition(np.where(kept, -np.abs(cross), np.inf), self.count, axis=1)[:, self.count :]
            np.put_along_axis(kept, weakest, False, 1)
        priced, column = np.nonzero(kept)
        change, other, name = (
            cross[priced, column],
            candidates[column],
            self.catalogue.categories.category.iloc[category],
        )
        columns = ids[priced], ids[other], name, change / units[other], safe_divide(-change, own[priced])
        return pd.DataFrame(dict(zip(CROSS, columns, strict=True)))
