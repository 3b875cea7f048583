"""How each item is measured: whether it is counted or weighed, its usual amount, and which lines are gross outliers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from nf_spark.distributed.group import Group
from nf_spark.panel.market import Catalogue
from nf_spark.panel.shard import Trips

# An outlier is this many times the geometric mean of its item's other lines. In logs it is also this many of its
# category's mean absolute deviations above that, so a wholesaler's large orders stay in.
_OUTLIER_RATIO, _OUTLIER_DEVIATIONS = 20.0, 6.5
# The weight, in lines, of the category in an item's geometric mean, and of the shop in a category's deviation.
_CENTRE_LINES, _DEVIATION_LINES = 0.5, 20.0
# An item is weighed if this share of its lines is fractional. So is one with a mean above this, as in whole grams.
_FRACTIONAL_SHARE, _LARGEST_COUNT = 0.1, 12.0


@dataclass(frozen=True, eq=False)
class Measures:
    """`limit` [items] is the largest quantity of an ordinary line. `usual_weight` [items] is the mean quantity of a
    weighed item, and 0 for a counted one. `left_out` has the number of the other lines, and their units. `ordinary`
    has flags [purchases] for each of this worker's parts.
    """

    limit: np.ndarray
    usual_weight: np.ndarray
    left_out: np.ndarray
    ordinary: list[np.ndarray]


def measures_of(parts: list[Trips], catalogue: Catalogue, group: Group) -> Measures:
    """From all workers' trips. An item that nobody bought is measured as most of its category's lines are."""
    of, items = catalogue.category_of, len(catalogue.items)

    def by_item(values: Iterable[np.ndarray]) -> np.ndarray:
        total = np.zeros(items)
        for trips, own in zip(parts, values, strict=True):
            total += np.bincount(trips.item, own, items)
        return group.sum_array(total)

    def centre(count: np.ndarray, total: np.ndarray, item: np.ndarray, own: np.ndarray | None = None) -> np.ndarray:
        """The shrunk mean log quantity of these items, without the line whose log quantity is `own`."""
        lines, logs = (0.0, 0.0) if own is None else (1.0, own)
        of_count, of_total = (catalogue.by_category(values)[of[item]] for values in (count, total))
        above = (of_total - logs) / (of_count - lines + _CENTRE_LINES)
        return (total[item] - logs + _CENTRE_LINES * above) / (count[item] - lines + _CENTRE_LINES)

    def logs() -> Iterator[np.ndarray]:
        return (np.log(np.where(good, trips.units, 1.0)) for trips, good in zip(parts, valid, strict=True))

    valid = [np.isfinite(trips.units) & (trips.units > 0) for trips in parts]
    count, total = by_item(valid), by_item(logs())
    gaps = [
        (good * (own - centre(count, total, trips.item, own))).astype(np.float32)
        for trips, own, good in zip(parts, logs(), valid, strict=True)
    ]
    spread = catalogue.by_category(by_item(np.abs(gap).clip(max=np.log(_OUTLIER_RATIO)) for gap in gaps))
    spread = (spread + _DEVIATION_LINES * spread.sum() / max(count.sum(), 1)) / (
        catalogue.by_category(count) + _DEVIATION_LINES
    )
    allowed = np.maximum(np.log(_OUTLIER_RATIO), _OUTLIER_DEVIATIONS * spread)[of]
    ordinary = [good & (gap <= allowed[trips.item]) for trips, gap, good in zip(parts, gaps, valid, strict=True)]

    kept = list(zip(parts, ordinary, strict=True))
    lines, units = by_item(ordinary), by_item(np.where(own, trips.units, 0) for trips, own in kept)
    fractional = by_item(own & (np.abs(trips.units - np.rint(trips.units)) > 1e-4) for trips, own in kept)
    weighed = (fractional > _FRACTIONAL_SHARE * lines) | (units > _LARGEST_COUNT * lines)
    weighed_lines, weighed_units, all_lines = catalogue.by_category(np.stack([weighed * lines, weighed * units, lines]))
    of_category = np.where(2 * weighed_lines > all_lines, weighed_units / weighed_lines.clip(min=1), 0)
    usual_weight = np.where(lines > 0, weighed * units / lines.clip(min=1), of_category[of])
    total = by_item(own * values for own, values in zip(ordinary, logs(), strict=True))
    left_out = np.zeros(2)
    for trips, own in kept:
        left_out += np.count_nonzero(~own), np.nan_to_num(trips.units[~own], posinf=0, neginf=0).sum(dtype=float)
    limit = np.exp(centre(lines, total, np.arange(items)) + allowed)
    return Measures(limit, usual_weight, group.sum_array(left_out), ordinary)
