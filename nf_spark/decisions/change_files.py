"""Reading and checking a what-if's changes, or a forecast's plan."""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd

from nf_spark.decisions.changes import Changes
from nf_spark.decisions.study import Study
from nf_spark.errors import NFSparkError, suggest
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.promotion_columns import PromotionEncoding
from nf_spark.settings.sources import FileSettings
from nf_spark.tables import SmallTable, TableLike
from nf_spark.tables.columns import RawColumn
from nf_spark.tables.csv_files import unescaped
from nf_spark.tables.numbers import LEAST_PRICE, MOST_PRICE

log = logging.getLogger(__name__)

_EFFECTS = ["price", "price_factor", "available"]
_LIMITS = ["start", "end", "zone", "household_id"]
# What `optimise` writes beside a price.
_OF_A_PRICE_PLAN = [
    *("old_price", "price_change", "cost", "units", "rule", "flags", "currency"),
    *("gain", "gain_lower", "gain_upper"),
    *(f"{name}_change{end}" for name in ("units", "revenue", "profit") for end in ("", "_lower", "_upper")),
]
# Columns for people. Any other could be a misspelt limit, and so is refused.
_IGNORED = ["name", "category", "note", *_OF_A_PRICE_PLAN]
FAR_DAY = 2**22
_MOST_FACTOR = 1e6


class Horizon(NamedTuple):
    """The `first` and `last` day of a forecast, and the items that it covers without the model."""

    first: int
    last: int
    other_items: pd.Series


def read_changes(
    source: TableLike, study: Study, model: Estimator, files: FileSettings, horizon: Horizon | None = None
) -> Changes:
    """With a `horizon` they are a plan. That may be empty, and a price of it that has an end is temporary."""
    own, columns = ["item_id", *_EFFECTS, "temporary", *_LIMITS, *_IGNORED], PromotionEncoding(model.promotion_features)
    known, in_panel = [*columns.names, *own], PromotionEncoding(study.panel.promotion_features).names
    given = SmallTable(source, "plan" if horizon else "changes", known, ["item_id"], files)
    for name in given.columns:
        if name in in_panel and name not in known:
            raise NFSparkError(f"The changes set '{name}', which the model cannot use. {columns.advice(name)}")
        if name not in known:
            hint = "Limit a change with start and end." if "date" in name.casefold() else suggest(name, known)
            raise NFSparkError(f"The changes have an unknown column '{name}'. {hint}")
    if not len(given) and not horizon:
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
    ids = study.catalogue.items.item_id
    written["item_id"] = written.item_id.where(written.item_id.isin(ids), written.item_id.map(unescaped))
    features = [name for name in given.columns if name not in own]
    promotions = columns.read(RawColumn(name, given.text(name), given.where, files=files) for name in features)
    ends = written.end.notna() & (written.price.notna() | written.price_factor.notna()) & bool(horizon)
    stated = given.flags("temporary")
    temporary = stated.fillna(ends).astype(bool)
    promoted = pd.DataFrame(promotions, written.index).notna().any(axis=1)
    _check(written.assign(temporary=temporary, promoted=promoted), given, study, horizon)
    if stated.any() and not model.has_cut_term:
        log.warning("The model %s responds to a temporary cut as to any price, so temporary has no effect.", model.path)
    item = pd.Index(ids).get_indexer(written.item_id)
    table = written.assign(
        row=np.arange(len(written)),
        where=[given.where(row) for row in range(len(written))],
        item=item,
        category=np.where(item < 0, -1, study.catalogue.category_of[item]),
        available=written.available.astype(float),
        temporary=temporary,
        zone=pd.Index(study.panel.zones).get_indexer(written.zone),
        start=days_or(written.start, -FAR_DAY),
        end=days_or(written.end, FAR_DAY),
    )
    further = ({"temporary": temporary} if "temporary" in given else {}) | promotions
    if len(beyond := table["where"][item < 0]):
        log.warning(
            "The model lacks the items of %d rows, such as %s, so they have no effect.", len(beyond), beyond.iloc[0]
        )
    table, written = table.drop(columns="item_id"), written.assign(**further)
    return Changes(table, written, promotions, model.has_cut_term, study.catalogue)


def days_or(dates: pd.Series, blank: int) -> np.ndarray:
    """Days since 1970. A blank start is -FAR_DAY, and a blank end FAR_DAY."""
    return np.where(dates.isna(), blank, dates.to_numpy("datetime64[D]").astype(np.int64))


def _check(changes: pd.DataFrame, given: SmallTable, study: Study, horizon: Horizon | None) -> None:
    refuse = given.refuse

    def refuse_unknown(column: str, known: pd.Series, owner: str, advice: str) -> None:
        if (wrong := changes[column].notna() & ~changes[column].isin(known)).any():
            value = changes[column][wrong].iloc[0]
            if len(alike := known[known.str.lstrip("0") == value.lstrip("0")]):
                advice = f"It has '{alike.iloc[0]}': were leading zeros lost? Keep ids as text."
            refuse(wrong, f"the {owner} has no {column.removesuffix('_id')} '{value}'. {advice}")

    panel = study.panel
    missing = "The panel's filters may have removed it."
    items = pd.concat([study.catalogue.items.item_id, *([horizon.other_items] if horizon else [])])
    refuse_unknown("item_id", items, "model", f"{missing} add-items adds a new one.")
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
    for name, least, most in (("price", LEAST_PRICE, MOST_PRICE), ("price_factor", 1 / _MOST_FACTOR, _MOST_FACTOR)):
        advice = f"Keep it from {least:g} to {most:g}. To take an item off sale, set available to false."
        refuse((changes[name] < least) | (changes[name] > most), f"the {name} is beyond what can be computed. {advice}")
    refuse(changes.end < changes.start, "the end is before the start.")
    first, last = horizon[:2] if horizon else (panel.days.day.min(), panel.days.day.max())
    replays = "A what-if replays the panel's trips, so choose dates within it. For later ones, use forecast."
    refuse(
        pd.Series((days_or(changes.start, -FAR_DAY) > last) | (days_or(changes.end, FAR_DAY) < first)),
        f"the dates miss the {'forecast' if horizon else 'panel'}, which runs from {np.datetime64(int(first), 'D')} to "
        f"{np.datetime64(int(last), 'D')}. {'Remove the row, or ask for more weeks.' if horizon else replays}",
    )
