"""The `predict` step."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.errors import NFSparkError
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.prediction import ItemList, Selection, prediction_rows, prediction_schema
from nf_spark.estimators.promotion_columns import warn_of_unmatched
from nf_spark.loading import load_model
from nf_spark.panel.read import Panel, split_number
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.storage import PathLike, Place, locate, part_name, staged_folder, write_manifest
from nf_spark.storage.parquet import parquet_writer


def open_for(model: PathLike, panel: Panel) -> Estimator:
    """Open a model, having checked that it has the panel's items and categories."""
    opened = model if isinstance(model, Estimator) else load_model(model)
    warn_of_unmatched(opened, panel)
    ours, theirs = (side.items[["item_id", "category"]] for side in (opened, panel))
    if ours.equals(theirs):
        return opened
    if len(added := pd.Index(opened.manifest.get("added_items", []), object).difference(theirs.item_id)):
        raise NFSparkError(
            f"The model {opened.path} has added items, such as '{added[0]}', that the panel {panel.path} lacks. Use "
            "the model from before add_items, or launch them with a what-if."
        )
    if len(unmatched := pd.concat([ours, theirs]).drop_duplicates(keep=False)):
        item, category = unmatched.sort_values(["item_id", "category"]).iloc[0]
        raise NFSparkError(
            f"The model {opened.path} was trained on other items than the panel {panel.path} has: "
            f"only one of them has the item '{item}' in the category '{category}'."
        )
    return opened


def warn_of_unknown(model: Estimator, panel: Panel, splits: Sequence[str]) -> bool:
    """Say so if the model does not know some household with trips in these splits, and return whether that is so."""
    shards = [n for n in panel.shards if not model.knows(panel.household_table([n])["household_id"].to_numpy()).all()]
    shoppers = sum_over_shards(partial(_shoppers, panel, splits), shards) if shards else []
    # Asking for the population here chooses it once, and not in every task.
    return model.warn_of_unknown(np.array(shoppers, object)) and len(model.population) > 0


def _shoppers(panel: Panel, splits: Sequence[str], number: int) -> list[str]:
    shard = panel.read_shards([number])
    in_splits = np.isin(shard.trips.split, [split_number(split) for split in splits])
    return shard.households.household_id.iloc[np.unique(shard.trips.household[in_splits])].tolist()


@claims_out
def predict(
    model: PathLike,
    panel: PathLike,
    out: PathLike,
    settings: SettingsLike = None,
    *,
    split: str = "test",
    top_k: int | None = None,
    items: ItemList | None = None,
    exact: bool = False,
) -> Place:
    """Write the probability of every item on every trip of a split, as a folder of Parquet files.

    `items` keeps only these: ids, or a table or file with item_id. `top_k` keeps each trip's likeliest, in falling
    order, which among 50,000 items or more is approximate unless `exact`.
    An unknown household gets the population's prediction, and all files then have the column known_household.
    A model of quantities adds the expected `units`.
    """
    opened = Panel(panel)
    estimator, number = open_for(model, opened), split_number(split)
    shards, trips = opened.shards_with(split), opened.total(f"{split}_trips")
    selection = Selection.of(estimator.catalogue, items, top_k, load_settings(settings).files, exact)
    with staged_folder(out, "predictions") as folder:
        selection.require_disk(trips, folder)
        schema = prediction_schema(estimator, warn_of_unknown(estimator, opened, [split]))
        rows = sum_over_shards(partial(_predict_shard, estimator, selection, opened, number, schema, folder), shards)
        asked = {"top_k": top_k and int(top_k), "items": len(selection.items)}
        write_manifest(folder, "predictions", split=split, rows=rows, panel=opened.fingerprint, **asked)
    return locate(out)


def _predict_shard(
    model: Estimator, selection: Selection, panel: Panel, split: int, schema: pa.Schema, folder: Place, number: int
) -> int:
    shard = panel.read_shards([number])
    trips = shard.trips.in_split(split)
    # Without the Arrow schema, readers see the ids as plain text and not as dictionaries.
    options = {"store_schema": False, "use_dictionary": ["household_id", "date", "item_id"], "write_statistics": False}
    with parquet_writer(folder / part_name(number), schema, **options) as writer:
        for batch in prediction_rows(
            model, selection, shard.ids_of(trips), trips.day, trips.zone, panel.market, schema
        ):
            writer.write_batch(batch)
    return len(trips) * selection.per_trip
