"""New households' trips, from their receipts or from a panel, in a model's terms and by the panel's rules."""

import logging
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nf_spark.errors import NFSparkError, suggest
from nf_spark.estimators.design import Design
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.lines import lines_of, shard_of
from nf_spark.panel.calendar import TRAIN, VALIDATION
from nf_spark.panel.market import ONE_ZONE, Market
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import Shard, spans
from nf_spark.settings.sources import FileSettings
from nf_spark.tables import SmallTable, TableLike

log = logging.getLogger(__name__)

_TRIP = ["household_id", "day"]
_SKIPPED = {
    "unknown": "have no item that the model knows, and count only as a visit",
    "unavailable": "buy an item that the panel has off sale or without a price that day, and count only as a visit",
    "closed": "are from days on which the panel has nothing on offer, and do not count",
}


def leading_zero_match(ids: pd.Series, known: pd.Series | pd.Index) -> tuple[str, str] | None:
    """An unknown id, and a known one that differs from it only by leading zeros."""
    strange = ids[~ids.isin(known)].dropna().drop_duplicates()
    by_bare = dict(zip(known.str.lstrip("0"), known, strict=True)) if len(strange) else {}
    return next(((one, by_bare[one.lstrip("0")]) for one in strange if one.lstrip("0") in by_bare), None)


def read_receipts(receipts: TableLike, panel: Panel, model: Estimator, files: FileSettings) -> pd.DataFrame:
    """Lines of household_id, day, zone, item_id, split and, if it is given and the model reads it, quantity."""
    required = ["household_id", "date", "item_id", *(["zone"] if len(panel.zones) > 1 else [])]
    table = SmallTable(receipts, "receipts", [*required, "zone", "quantity"], required, files)
    if not len(table):
        raise NFSparkError("receipts has no rows.")
    zoned = "zone" in table and panel.zones != [ONE_ZONE]
    lines = pd.DataFrame(
        {
            "household_id": table.ids("household_id", required=True),
            "day": table.dates("date", required=True).to_numpy("datetime64[D]").astype(np.int64),
            "zone": table.ids("zone", required=True) if zoned else panel.zones[0],
            "item_id": table.ids("item_id"),
            "split": TRAIN,
        }
    )
    if "quantity" in table and (model.has_quantities or model.has_history):
        lines["quantity"] = table.numbers("quantity")
        for row in lines.index[~(lines.quantity > 0) & lines.item_id.notna()][:1]:
            raise NFSparkError(f"{table.where(row)}: quantity must be a number above zero. Leave returns out.")
    elif model.has_quantities:
        log.warning("receipts has no quantity, so these households are taken to buy the usual amounts.")
    for row, zone in lines.zone[~lines.zone.isin(panel.zones)].head(1).items():
        raise NFSparkError(f"{table.where(row)}: the panel has no zone '{zone}'. {suggest(zone, panel.zones)}")
    if pair := leading_zero_match(lines.item_id, pd.concat([model.items.item_id, panel.items.item_id])):
        raise NFSparkError(
            f"receipts has the item '{pair[0]}' where the model has '{pair[1]}'. Leading zeros were lost on one side: "
            "store item_id as text."
        )
    if late := int((lines.day > (last := panel.days.day.max())).sum()):
        log.warning(
            "%s lines are from after the panel's last trip, on %s. They face the latest prices and stock that it has.",
            *(f"{late:,}", np.datetime64(int(last), "D")),
        )
    return lines


def training_lines(panel: Panel, shard: Shard, with_validation: bool) -> pd.DataFrame:
    """The same lines for a shard's training trips. A trip without purchases has one, with no item.

    Validation trips are not fitted, but belong in a purchase history.
    """
    lines = lines_of(shard)
    trained = lines.household_id.isin(lines.household_id[lines.split == TRAIN])
    lines = lines[(lines.split == TRAIN) | ((lines.split == VALIDATION) & trained & with_validation)]
    item_id = np.array([*panel.items.item_id, None], object)[lines.item]
    lines = lines.assign(zone=np.array(panel.zones, object)[lines.zone], item_id=item_id)
    return lines.drop(columns=["item", *([] if panel.has_quantities else ["quantity"])])


@dataclass(frozen=True, eq=False)
class Newcomers:
    """Households with their features and trips. The trips' zones are the `market`'s, and their items the model's.

    `home` [market's zones] is the model's zone whose assortment is assumed for each: itself, or else the busiest.
    """

    shard: Shard
    market: Market
    home: np.ndarray

    def take(self, rows: np.ndarray) -> "Newcomers":
        return replace(self, shard=self.shard.take(rows))

    @property
    def last_days(self) -> np.ndarray:
        """[households] The day of each one's last trip."""
        trips = self.shard.trips
        return trips.day[np.diff(trips.household, append=-1) != 0]

    @property
    def at_home(self) -> Shard:
        """The shard with the model's zones."""
        return replace(self.shard, trips=replace(self.shard.trips, zone=self.home[self.shard.trips.zone]))


class TripBuilder:
    """Turns lines into trips, and keeps a `tally` of what became of them."""

    def __init__(self, design: Design, panel: Panel, from_panel: bool) -> None:
        self._catalogue, self._zones, self._seed = design.catalogue, panel.zones, panel.manifest["settings"]["seed"]
        item_ids, share = design.catalogue.items.item_id, design.reference.zone_share
        if not panel.items.item_id.isin(item_ids).any():
            raise NFSparkError(f"The model has none of the items of the panel {panel.path}.")
        in_model = pc.field("item_id").isin(pa.array(item_ids, pa.string()))
        prices, stock = (panel.table(name).filter(in_model) for name in ("prices", "availability"))
        if promotions := panel.promotion_tables():
            promotions = promotions._replace(changes=promotions.changes.filter(in_model))
        self._market = Market(prices, stock, item_ids, panel.zones, promotions)
        self._market.past = panel.market.past if design.recall else None
        self._keeps_every_line = from_panel or panel.split_by_time or panel.has_quantities or design.recall is not None
        home = pd.Index(design.zones).get_indexer(panel.zones)
        self._home = np.where((home >= 0) & (share[home] > 0), home, share.argmax())
        self.tally: Counter[str] = Counter()

    def newcomers(self, lines: pd.DataFrame, features: pd.DataFrame) -> Newcomers:
        """`features` is indexed by household_id. A household with no trip that counts is left out."""
        zone = lines.groupby(_TRIP).zone.transform("first")
        item = pd.Index(self._catalogue.items.item_id).get_indexer(lines.item_id)
        lines = lines.assign(zone=pd.Index(self._zones).get_indexer(zone), item=item)
        is_open = self._anything_on_offer(lines.zone.to_numpy(), lines.day.to_numpy())
        known = is_open & (item >= 0)
        on_offer = known & self._market.at(lines.zone.to_numpy(), lines.day.to_numpy(), item.clip(min=0))[1]
        bought = lines[on_offer] if self._keeps_every_line else self._one_per_category(lines[on_offer])
        kept = lines.assign(item=lines.item.where(lines.index.isin(bought.index), -1))[is_open]
        shard = shard_of(kept.assign(quantity=kept.get("quantity", 1.0)), kept.household_id.unique())
        trips = shard.trips if "quantity" in lines else replace(shard.trips, quantity=np.zeros(0, np.float32))
        self.tally.update(
            lines=len(lines),
            closed=int((~is_open).sum()),
            unknown=int((is_open & ~known).sum()),
            unavailable=int((known & ~on_offer).sum()),
            trips=int((trips.split == TRAIN).sum()),
            purchases=int(trips.basket_size[trips.split == TRAIN].sum()),
        )
        households = features.reindex(shard.households.household_id.to_numpy()).reset_index(names="household_id")
        return Newcomers(Shard(households, trips), self._market, self._home)

    def _anything_on_offer(self, zone: np.ndarray, day: np.ndarray) -> np.ndarray:
        shelves, shelf = np.unique(np.stack([zone, day]), axis=1, return_inverse=True)
        blocks = spans(shelves.shape[1], len(self._catalogue.items))
        return np.concatenate([self._market.shelves(*shelves[:, rows])[1].any(1) for rows in blocks])[shelf]

    def _one_per_category(self, lines: pd.DataFrame) -> pd.DataFrame:
        """As in the panel, a seeded hash picks one of a trip's distinct items in a category."""
        draw = pd.util.hash_pandas_object(lines[[*_TRIP, "item_id"]].assign(seed=self._seed), index=False)
        drawn = lines.assign(category=self._catalogue.category_of[lines.item], draw=draw)
        return drawn.sort_values("draw").drop_duplicates([*_TRIP, "category"])

    def report(self, blanks_expected: bool) -> None:
        """Say which lines bought nothing, and raise if no purchase is left."""
        tally = self.tally
        notes = {
            rule: f"{tally[rule]:,} of {tally['lines']:,} lines {reason}."
            for rule, reason in _SKIPPED.items()
            if tally[rule]
        }
        if not tally["purchases"]:
            raise NFSparkError(f"There is no purchase to learn from. {' '.join(notes.values())}")
        for rule, note in notes.items():
            log.log(logging.INFO if blanks_expected and rule == "unknown" else logging.WARNING, note)
