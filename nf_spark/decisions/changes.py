"""A what-if's changes: reading them, and applying them to the shelves that trips faced."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from nf_spark.decisions.study import HouseholdGroup, Study
from nf_spark.errors import NFSparkError, suggest
from nf_spark.estimators.demand import WeightedTrips
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.promotion_columns import PromotionEncoding
from nf_spark.estimators.situation import Shelves
from nf_spark.panel.promotions import UNRECORDED_CUT
from nf_spark.settings.sources import FileSettings
from nf_spark.tables import SmallTable, TableLike
from nf_spark.tables.columns import RawColumn

log = logging.getLogger(__name__)

_EFFECTS = ["price", "price_factor", "available"]
_LIMITS = ["start", "end", "zone", "household_id"]
# Columns for people. Any other could be a misspelt limit, and so is refused.
_IGNORED = ["name", "category", "note"]
_FAR = 2**22
# Depths of cut that differ by less are equal but for rounding.
_SAME_CUT = 1e-9


@dataclass(frozen=True)
class Scenario:
    """The trips that a change touches, which are these `rows` of all, `before` and `after` it.

    The two have the same shelves. `trips` [changes] counts those on which each row of the file made a difference.
    """

    rows: np.ndarray
    before: WeightedTrips
    after: WeightedTrips
    trips: np.ndarray


@dataclass(frozen=True, eq=False)
class Changes:
    """`table` has a row per change, with numbers for item, category, zone (-1 for all), start and end.

    `promotions` has the features' new values [changes], or NaN. `moves_cuts` is whether the model tells cuts apart.
    """

    table: pd.DataFrame
    written: pd.DataFrame
    promotions: dict[str, np.ndarray]
    moves_cuts: bool

    @property
    def categories(self) -> list[int]:
        return sorted(set(self.table.category.tolist()))

    def scenario(self, group: HouseholdGroup, category: int, trips: WeightedTrips) -> Scenario:
        changes = self.table[self.table.category == category]
        changes = changes.assign(household=pd.Index(group.ids).get_indexer(changes.household_id))
        changes = changes[changes.household_id.isna() | (changes.household >= 0)]
        # A household that is named has shelves of its own.
        named = np.where(np.isin(trips.row, changes.household), trips.row, -1)
        _, first, shelf = np.unique((named + 1) * len(trips.shelves) + trips.shelf, True, return_inverse=True)
        before = self._completed(trips.shelves.take(trips.shelf[first]))
        shelves = pd.DataFrame(
            {"zone": group.shard.trips.zone[first], "day": trips.day[first], "household": named[first]}
        )
        matches = _matching_shelves(changes, shelves.rename_axis("shelf").reset_index())
        cell = matches.shelf.to_numpy(int), matches["item"].to_numpy(int) - group.study.catalogue.starts[category]

        after = self._applied(before, matches, cell, group)
        moved = after.price != before.price
        for name, values in before.promotions.items():
            moved |= after.promotions[name] != values
        if before.cut is not None and after.cut is not None:
            moved |= np.abs(after.cut - before.cut) > _SAME_CUT
        differs = (after.available != before.available) | (after.available & moved)
        counts = np.bincount(matches.row.to_numpy(int), np.bincount(shelf)[cell[0]] * differs[cell], len(self.table))
        rows = np.flatnonzero(differs.any(1)[shelf])
        sides = [replace(trips, shelf=shelf, shelves=side).take(rows) for side in (before, after)]
        return Scenario(rows, sides[0], sides[1], counts)

    def _completed(self, shelves: Shelves) -> Shelves:
        """With zeros for whatever the changes may set and the panel lacks."""
        zeros = np.zeros(shelves.price.shape, np.float32)
        cut = np.zeros(zeros.shape) if shelves.cut is None and self.moves_cuts else shelves.cut
        return replace(shelves, cut=cut, promotions=dict.fromkeys(self.promotions, zeros) | shelves.promotions)

    def _applied(
        self, before: Shelves, matches: pd.DataFrame, cell: tuple[np.ndarray, np.ndarray], group: HouseholdGroup
    ) -> Shelves:
        """`cell` holds the shelf and the item [matches] that each of the `matches` changes."""

        def changed(values: np.ndarray, given: np.ndarray, new: np.ndarray) -> np.ndarray:
            _refuse_overlap(matches[given], group)
            values = values.copy()
            values[cell[0][given], cell[1][given]] = new[given]
            return values

        new_price = matches.price.fillna(matches.price_factor * before.price[cell]).to_numpy(float)
        priced, scaled = (matches.price.notna() | matches.price_factor.notna()).to_numpy(), matches.price_factor.notna()
        price, cut, promotions = changed(before.price, priced, new_price), before.cut, dict(before.promotions)
        stock = changed(before.available, matches.available.notna().to_numpy(), matches.available.eq(1).to_numpy())
        if cut is not None and self.moves_cuts:
            # A temporary price leaves the regular one as it was. Otherwise a factor scales both, and a price sets both.
            below_regular = np.fmax(cut[cell] + np.log(before.price[cell] / new_price), 0)
            cut = changed(cut, priced, np.where(matches.temporary.to_numpy(bool), below_regular, scaled * cut[cell]))
        stated = np.zeros(price.shape, bool)
        for name, values in self.promotions.items():
            given = ~np.isnan(new := values[matches.row.to_numpy(int)])
            promotions[name], stated[cell[0][given], cell[1][given]] = changed(promotions[name], given, new), True
        if UNRECORDED_CUT in promotions and UNRECORDED_CUT not in self.promotions and cut is not None:
            promotions[UNRECORDED_CUT] = promotions[UNRECORDED_CUT] * (~stated & (cut > _SAME_CUT))
        return replace(before, price=price, available=stock & ~np.isnan(price), cut=cut, promotions=promotions)


def _matching_shelves(changes: pd.DataFrame, shelves: pd.DataFrame) -> pd.DataFrame:
    """A join of each change with each shelf to which it applies."""
    parts, limits = [], np.array(["zone", "household"])
    for limited, alike in changes.groupby([changes[name] >= 0 for name in limits]):
        keys = limits[list(limited)].tolist()
        matches = alike.merge(shelves[[*keys, "shelf", "day"]], on=keys or None, how="inner" if keys else "cross")
        parts.append(matches[matches.day.between(matches.start, matches.end)])
    return pd.concat(parts, ignore_index=True) if parts else changes.assign(shelf=0, day=0)


def _refuse_overlap(matches: pd.DataFrame, group: HouseholdGroup) -> None:
    clashing = matches[matches.duplicated(["shelf", "item"], keep=False)].sort_values(["shelf", "item", "row"])
    if len(clashing):
        first, second = clashing.iloc[0], clashing.iloc[1]
        raise NFSparkError(
            f"Both {first['where']} and {second['where']} change the item "
            f"'{group.study.catalogue.items.item_id.iloc[first['item']]}' on {np.datetime64(int(first.day), 'D')} "
            "for the same trips. Remove one, or limit them to different dates, zones or households."
        )


def read_changes(source: TableLike, study: Study, model: Estimator, files: FileSettings) -> Changes:
    own, columns = ["item_id", *_EFFECTS, "temporary", *_LIMITS, *_IGNORED], PromotionEncoding(model.promotion_features)
    known, in_panel = [*columns.names, *own], PromotionEncoding(study.panel.promotion_features).names
    given = SmallTable(source, "changes", known, ["item_id"], files)
    for name in given.columns:
        if name in in_panel and name not in known:
            raise NFSparkError(f"The changes set '{name}', which the model cannot use. {columns.advice(name)}")
        if name not in known:
            hint = "Limit a change with start and end." if "date" in name.casefold() else suggest(name, known)
            raise NFSparkError(f"The changes have an unknown column '{name}'. {hint}")
    if not len(given):
        raise NFSparkError("The changes have no rows. Each needs an item_id, and a price, price_factor or available.")
    written = pd.DataFrame(
        {
            "item_id": given.ids("item_id", required=True),
            "price": given.numbers("price"),
            "price_factor": given.numbers("price_factor"),
            "available": given.flags("available"),
            "start": given.dates("start"),
            "end": given.dates("end"),
            "zone": given.text("zone"),
            "household_id": given.ids("household_id"),
        }
    )
    features = [name for name in given.columns if name not in own]
    promotions = columns.read(RawColumn(name, given.text(name), given.where, files=files) for name in features)
    temporary = given.flags("temporary").fillna(False).astype(bool)
    promoted = pd.DataFrame(promotions, written.index).notna().any(axis=1)
    _check(written.assign(temporary=temporary, promoted=promoted), given, study)
    if temporary.any() and not model.has_cut_term:
        log.warning("The model %s responds to a temporary cut as to any price, so temporary has no effect.", model.path)
    item = pd.Index(study.catalogue.items.item_id).get_indexer(written.item_id)
    table = written.assign(
        row=np.arange(len(written)),
        where=[given.where(row) for row in range(len(written))],
        item=item,
        category=study.catalogue.category_of[item],
        available=written.available.astype(float),
        temporary=temporary,
        zone=pd.Index(study.panel.zones).get_indexer(written.zone),
        start=_days(written.start, -_FAR),
        end=_days(written.end, _FAR),
    )
    further = ({"temporary": temporary} if "temporary" in given else {}) | promotions
    return Changes(table.drop(columns="item_id"), written.assign(**further), promotions, model.has_cut_term)


def _days(dates: pd.Series, blank: int) -> np.ndarray:
    return np.where(dates.isna(), blank, dates.to_numpy("datetime64[D]").astype(np.int64))


def _check(changes: pd.DataFrame, given: SmallTable, study: Study) -> None:
    def refuse(wrong: pd.Series, problem: str) -> None:
        if wrong.any():
            raise NFSparkError(f"In {given.where(int(wrong.argmax()))}, {problem}")

    def refuse_unknown(column: str, known: pd.Series, owner: str, advice: str) -> None:
        if (wrong := changes[column].notna() & ~changes[column].isin(known)).any():
            value = changes[column][wrong].iloc[0]
            if len(alike := known[known.str.lstrip("0") == value.lstrip("0")]):
                advice = f"It has '{alike.iloc[0]}': were leading zeros lost? Keep ids as text."
            refuse(wrong, f"the {owner} has no {column.removesuffix('_id')} '{value}'. {advice}")

    panel = study.panel
    missing = "The panel's filters may have removed it."
    refuse_unknown("item_id", study.catalogue.items.item_id, "model", f"{missing} add-items adds a new one.")
    refuse_unknown("zone", pd.Series(panel.zones), "panel", f"Its zones are: {', '.join(panel.zones[:30])}.")
    if changes.household_id.notna().any():
        ids = panel.household_table(list(panel.shards))["household_id"].to_pandas()
        refuse_unknown("household_id", ids, "panel", missing)
    idle, unpriced = (changes[names].isna().all(axis=1) for names in (_EFFECTS, ["price", "price_factor"]))
    refuse(idle & ~changes.promoted, "nothing changes. Give a price, a price_factor, available or a promotion feature.")
    refuse(changes.temporary & unpriced, "temporary is true, and there is no price or price_factor for it to describe.")
    refuse(changes.price.notna() & changes.price_factor.notna(), "there is both a price and a price_factor. Keep one.")
    refuse(changes.price <= 0, "the price must be above zero. To take an item off sale, set available to false.")
    refuse(changes.price_factor <= 0, "the price_factor must be above zero. For 20% off, it is 0.8.")
    refuse(changes.end < changes.start, "the end is before the start.")
    first, last = panel.days.day.min(), panel.days.day.max()
    refuse(
        pd.Series((_days(changes.start, -_FAR) > last) | (_days(changes.end, _FAR) < first)),
        f"the dates miss the panel, which runs from {np.datetime64(int(first), 'D')} to "
        f"{np.datetime64(int(last), 'D')}. A what-if replays the panel's trips, so choose dates within it.",
    )
