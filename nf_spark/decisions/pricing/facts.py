"""What the rules need to know of each item, from the table of rules and the product features."""

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError, suggest
from nf_spark.settings.optimise import OptimiseSettings
from nf_spark.settings.sources import FileSettings
from nf_spark.tables import SmallTable
from nf_spark.tables.cells import NO_TEXT, as_text
from nf_spark.tables.columns import RawColumn

_LABELS = ["family", "brand", "peers", "line"]
_POSITIVE = ["min_price", "max_price", "competitor_price", "size"]
_SHARES = ["max_change", "min_margin"]
_FACTS = ["locked", *_LABELS, *_POSITIVE, *_SHARES]
# Columns for people. Any other could be a misspelt rule, and so is refused.
_IGNORED = ["name", "category", "note"]


def read_facts(
    settings: OptimiseSettings, shelf: pd.DataFrame, items: pd.DataFrame, files: FileSettings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The facts of each cell of the shelf, and the same columns for every item and row that states any.

    A row for a zone takes precedence over a row for all zones, and that over a product feature.
    """
    given = _read_table(settings, shelf, items, files)
    features = _features(settings, items, files)
    general = _filled(given[given.zone.isna()].set_index("item_id").reindex(features.index), features)
    zoned = given[given.zone.notna()]
    cells = pd.MultiIndex.from_arrays([shelf.item_id, shelf.zone.fillna("")])
    own = zoned.set_index(["item_id", "zone"]).reindex(cells).reset_index(drop=True)
    facts = _filled(own, general.reindex(shelf.item_id).reset_index(drop=True))
    stated = pd.concat([general.reset_index().astype(object), zoned.astype(object)], ignore_index=True)
    return facts[_FACTS], stated


def _filled(table: pd.DataFrame, fallback: pd.DataFrame) -> pd.DataFrame:
    shared = table.columns.intersection(fallback.columns)
    return table.assign(**{name: np.where(table[name].isna(), fallback[name], table[name]) for name in shared})


def _features(settings: OptimiseSettings, items: pd.DataFrame, files: FileSettings) -> pd.DataFrame:
    features = pd.DataFrame(index=pd.Index(items.item_id, name="item_id"))
    named = settings.columns.model_dump(exclude_none=True)
    for fact, name in (({"brand": "brand"} if "brand" in items else {}) | named).items():
        if name not in items:
            raise NFSparkError(
                f"optimise.columns.{fact} is '{name}', which is not among the panel's product features. "
                f"{suggest(name, items.columns)}"
            )
        column = RawColumn(name, items[name].tolist(), lambda row: f"item '{features.index[row]}'", files=files)
        features[fact] = column.numbers() if fact == "size" else column.values(as_text, NO_TEXT)
        if fact == "size" and (wrong := features[fact] <= 0).any():
            raise column.error(int(wrong.argmax()), "must be above zero, to serve as a size.")
    return features


def _read_table(
    settings: OptimiseSettings, shelf: pd.DataFrame, items: pd.DataFrame, files: FileSettings
) -> pd.DataFrame:
    known = ["item_id", "zone", *_FACTS, *_IGNORED]
    source = pd.DataFrame(columns=["item_id"]) if settings.path is None else settings.path
    given = SmallTable(source, "optimise.path", known, ["item_id"], files)
    for name in given.columns:
        if name not in known:
            raise NFSparkError(f"The rules in {settings.path} have an unknown column '{name}'. {suggest(name, known)}")
    table = pd.DataFrame(
        {"item_id": given.ids("item_id", required=True), "locked": given.flags("locked").astype(float)}
        | {name: given.text(name) for name in ("zone", *_LABELS)}
        | {name: given.numbers(name) for name in (*_POSITIVE, *_SHARES)}
    )

    def refuse(wrong: pd.Series, problem: str) -> None:
        if wrong.any():
            raise NFSparkError(f"In {given.where(int(wrong.argmax()))}, {problem}")

    if (unknown := ~table.item_id.isin(items.item_id)).any():
        item, advice = table.item_id[unknown].iloc[0], "The panel's filters may have removed it."
        if len(alike := items.item_id[items.item_id.str.lstrip("0") == item.lstrip("0")]):
            advice = f"It has '{alike.iloc[0]}': were leading zeros lost? Keep ids as text."
        refuse(unknown, f"the model has no item '{item}'. {advice}")
    if not settings.by_zone:
        refuse(table.zone.notna(), "the rule is for one zone, and the plan is for all. Set optimise.by_zone to true.")
    if (unknown := table.zone.notna() & ~table.zone.isin(shelf.zone)).any():
        zone = table.zone[unknown].iloc[0]
        refuse(unknown, f"the plan has no zone '{zone}'. {suggest(zone, shelf.zone.dropna().unique())}")
    if (repeated := table.duplicated(["item_id", "zone"])).any():
        refuse(repeated, f"the item '{table.item_id[repeated].iloc[0]}' appears again. Put its rules on one row.")
    for name in _POSITIVE:
        refuse(table[name] <= 0, f"{name} must be above zero, or blank.")
    for name in _SHARES:
        refuse(table[name] >= 1, f"{name} must be below 1. For 20%, it is 0.2.")
    refuse(table.max_change < 0, "max_change must not be negative. It bounds both cuts and rises.")
    refuse(table.min_price > table.max_price, "min_price is above max_price.")
    return table
