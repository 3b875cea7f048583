"""New items in the quantity stage: each is bought in the amounts of its category's average item."""

import numpy as np
import pyarrow as pa

from nf_spark.estimators.folder import Tensors, as_lists, flattened, owners
from nf_spark.model.quantity_stage import BY_OPTION, COUNTED, WEIGHED, QuantityPosterior
from nf_spark.newcomers.launch import Launch


def quantities_with_new_items(launch: Launch) -> Tensors:
    """The tensors that go by item. A new item is weighed if most of its category's items are."""
    tensors, catalogue = launch.model.tensors, launch.model.catalogue

    def mean(values: np.ndarray, among: np.ndarray) -> np.ndarray:
        """[new] Over these items of each new item's category, and 0 if it has none."""
        total, count = catalogue.by_category(np.stack([values * among, among]).astype(float))
        return (total / count.clip(min=1))[launch.category]

    everything = np.ones(len(catalogue.items), bool)
    weighed = mean(tensors[f"quantity.{WEIGHED}.scale"] > 0, everything) > 0.5
    limit = tensors["quantity.limit"]
    found = {"quantity.limit": launch.merged(limit, np.exp(mean(np.log(limit), everything)))}
    for name, applies in ((COUNTED, ~weighed), (WEIGHED, weighed)):
        old = QuantityPosterior.stored(name, tensors)
        alike = old.scale > 0
        scale, amount = mean(old.scale, alike), mean(old.scale * np.exp(old.intercept), alike)
        intercept = np.log(np.divide(amount, scale, out=np.ones_like(scale), where=scale > 0))
        logs = old.intercept + np.log(np.where(alike, old.scale, 1.0))
        variance = mean(logs**2 + old.intercept_variance, alike) - mean(logs, alike) ** 2
        for part, values in zip(BY_OPTION, (scale * applies, intercept, variance.clip(min=0)), strict=True):
            found[f"quantity.{name}.{part}"] = launch.merged(getattr(old, part), values)
    return found


def renumbered_habits(launch: Launch, households: pa.Table) -> pa.Table:
    """Stored households, with the items of any habits in the larger catalogue's numbers."""
    for name in (COUNTED, WEIGHED) if launch.model.has_quantities else ():
        column = f"quantity.{name}.item"
        offsets = np.searchsorted(owners(households, column), np.arange(len(households) + 1))
        items = as_lists(launch.old_places[flattened(households, column)].astype(np.int32), offsets)
        households = households.set_column(households.column_names.index(column), column, items)
    return households
