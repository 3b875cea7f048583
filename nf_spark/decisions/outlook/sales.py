"""What the panel's households bought, by item, zone and day."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from nf_spark.decisions.study import Study
from nf_spark.distributed.shards import sum_over_shards
from nf_spark.panel.calendar import day_numbers
from nf_spark.panel.promotions import UNRECORDED_CUT
from nf_spark.panel.series import positions

# A purchase of over this many times the usual amount is a one-off, and tells nothing of the weeks ahead.
_BULK = 20
# An item with fewer rows than this has its category's usual amount.
_OWN_AMOUNT_FROM = 3


@dataclass(frozen=True, eq=False)
class ItemSales:
    """`table` has item, zone, day, purchases, units and revenue, in order of item. Items are the catalogue's rows."""

    study: Study
    table: pd.DataFrame

    @staticmethod
    def of(study: Study) -> "ItemSales":
        panel = study.panel
        if panel.has_table("sales"):
            stored = panel.table("sales")
            where = {
                "item": positions(stored["item_id"], study.catalogue.items.item_id),
                "zone": positions(stored["zone"], panel.zones),
                "day": day_numbers(stored["date"]),
            }
            table = pd.DataFrame(where | {name: stored[name].to_numpy() for name in ("purchases", "units", "revenue")})
        else:
            table = pd.concat(sum_over_shards(lambda group: [_counted(study, group)], range(len(study.groups))))
        return ItemSales(study, table.sort_values("item", kind="stable", ignore_index=True))

    @cached_property
    def _items(self) -> np.ndarray:
        return self.table["item"].to_numpy()

    def within(self, items: slice) -> pd.DataFrame:
        """With these items numbered from 0."""
        rows = self.table.iloc[slice(*np.searchsorted(self._items, [items.start, items.stop]))]
        return rows.assign(item=rows["item"] - items.start)

    def by_day(self, first: int, end: int) -> np.ndarray:
        """[3, days, categories] From the day `first` to before `end`: the purchases, the sum of their cuts' depths, and
        those that had a promotion feature.
        """
        rows, catalogue = self.table[self.table.day < end], self.study.catalogue
        shape = end - first, len(catalogue.categories)
        cell = (rows.day.to_numpy() - first) * shape[1] + catalogue.category_of[rows["item"]]
        cut, features = self.study.market.offer_at(*(rows[name].to_numpy() for name in ("zone", "day", "item")))
        shown = np.any([values != 0 for name, values in features.items() if name != UNRECORDED_CUT], 0)
        parts = (rows.purchases * each for each in (1, 0 if cut is None else cut, shown))
        return np.stack([np.bincount(cell, part, np.prod(shape)).reshape(shape) for part in parts])


def _counted(study: Study, group: int) -> pd.DataFrame:
    """A panel without a table of sales has no quantities either."""
    trips = study.panel.read_shards(study.groups[group]).trips
    lines = {"item": study.item_number[trips.item], "zone": trips.zone[trips.buyer], "day": trips.day[trips.buyer]}
    rows = pd.DataFrame(lines).value_counts(sort=False).rename("purchases").reset_index()
    price, _ = study.market.at(*(rows[name].to_numpy() for name in ("zone", "day", "item")))
    return rows.assign(units=rows.purchases.astype(float), revenue=rows.purchases * price)


def without_bulk(rows: pd.DataFrame) -> pd.DataFrame:
    """Of one category's sales. A one-off counts as a purchase of the usual amount."""
    amount = rows.units / rows.purchases
    by_item = amount.groupby(rows["item"])
    usual = by_item.transform("median").where(by_item.transform("size") >= _OWN_AMOUNT_FROM, amount.median())
    # The other purchases of the same item, zone and day must not hide it.
    bulk = rows.units - usual * (rows.purchases - 1) > _BULK * usual * np.sqrt(rows.purchases)
    return rows.assign(units=rows.units.mask(bulk, usual * rows.purchases))


def weekly(rows: pd.DataFrame, column: str, first: int, weeks: int, items: int) -> np.ndarray:
    """[weeks, items] Sums over blocks of seven days from the day `first`."""
    week = (rows.day.to_numpy() - first) // 7
    kept = (week >= 0) & (week < weeks)
    cell = week[kept] * items + rows["item"].to_numpy()[kept]
    return np.bincount(cell, rows[column].to_numpy()[kept], weeks * items).reshape(weeks, items).astype(float)
