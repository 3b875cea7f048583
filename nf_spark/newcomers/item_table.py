"""Reading and checking the table of new items."""

import logging

import numpy as np
import pandas as pd

from nf_spark.errors import NFSparkError, suggest
from nf_spark.estimators.folder import StoredEstimator
from nf_spark.newcomers.launch import fitted_items
from nf_spark.settings.sources import FileSettings
from nf_spark.tables import SmallTable, TableLike
from nf_spark.tables.numbers import LEAST_PRICE, MOST_PRICE

log = logging.getLogger(__name__)

_REQUIRED = ("item_id", "category", "price")
_OPTIONAL = ("class", "subclass", "name", "cost")
# A number this many times the fitted items' range outside that range is taken for a mistake of units.
_FAR_OUTSIDE = 5


def read_new_items(source: TableLike, model: StoredEstimator, files: FileSettings) -> pd.DataFrame:
    """The given columns, typed as in the model's item table and sorted by category and id."""
    old = model.items
    features = [name for name in old.columns if name not in (*_REQUIRED, *_OPTIONAL)]
    known = [*_REQUIRED, *_OPTIONAL, *features]
    table = SmallTable(source, "items", known, _REQUIRED, files)
    for name in (name for name in table.columns if name not in known):
        raise NFSparkError(f"items has a column '{name}' that the model's items lack. {suggest(name, known)}")
    if not len(table):
        raise NFSparkError("items has no rows. Give each new item a row with its item_id, category and price.")

    def refuse(wrong: pd.Series, values: pd.Series, problem: str, choices: pd.Series | None = None) -> None:
        if wrong.any():
            row = int(wrong.to_numpy().argmax())
            hint = "" if choices is None else " " + suggest(values[row], sorted(choices.dropna().unique()))
            raise NFSparkError(f"{table.where(row)}: {values.name} '{values[row]}' {problem}{hint}")

    ids, category, price = table.ids("item_id", True), table.ids("category", True), table.numbers("price", True)
    refuse(ids.isin(old.item_id), ids, "is already in the model. To change its price, use a what-if.")
    refuse(ids.duplicated(), ids, "appears twice. Give each new item one row.")
    refuse(~category.isin(old.category), category, "is not one of the model's.", old.category)
    unseen = "was on offer on no training trip, so there is no item to learn from."
    refuse(~category.isin(old.category[fitted_items(model)]), category, unseen)
    refuse(price <= 0, price, "must be above zero.")
    refuse((price < LEAST_PRICE) | (price > MOST_PRICE), price, f"must be from {LEAST_PRICE:g} to {MOST_PRICE:g}.")
    new = pd.DataFrame({"item_id": ids, "category": category, "price": price})
    for name in (name for name in table.columns if name not in _REQUIRED):
        is_number = name == "cost" or (name in features and pd.api.types.is_numeric_dtype(old[name]))
        values = new[name] = table.numbers(name) if is_number else table.text(name)
        if name == "cost":
            refuse(values < 0, values, "cannot be negative.")
        elif is_number and (low := old[name].min()) < (high := old[name].max()):
            outside = np.maximum(low - values, values - high) > _FAR_OUTSIDE * (high - low)
            refuse(outside, values, f"is far outside the model's items' {low:g} to {high:g}. Check its unit.")
        elif name in features and not is_number:
            unknown = "is not a level that the model's items have. Use one of theirs, or leave it blank."
            refuse(values.notna() & ~values.isin(old[name]), values, unknown, old[name])
    for name in new.columns.intersection(old.columns).intersection(["class", "subclass"]):
        seen = pd.MultiIndex.from_frame(new[["category", name]]).isin(list(zip(old.category, old[name], strict=True)))
        if (strange := new[~seen & new[name].notna()]).size:
            first = strange.iloc[0]
            message = (
                "%d of the new items have a %s that is new to their category, such as '%s' in %s. It has no effect."
            )
            log.warning(message, len(strange), name, first[name], first.category)
    return new.sort_values(["category", "item_id"], ignore_index=True)
