"""The `predict` step."""

from functools import partial
from pathlib import Path

import pyarrow.parquet as pq

from nf_spark.distributed.shards import sum_over_shards
from nf_spark.errors import NFSparkError
from nf_spark.estimator import PREDICTIONS, Estimator
from nf_spark.loading import load_model
from nf_spark.panel.read import Panel, split_number
from nf_spark.storage import PathLike, local_path, part_name, staged_folder, write_manifest


def open_for(model: PathLike, panel: Panel) -> Estimator:
    """Open a model, having checked that it has the panel's items and categories."""
    opened = model if isinstance(model, Estimator) else load_model(model)
    ours, theirs = (set(zip(side.items.item_id, side.items.category, strict=True)) for side in (opened, panel))
    if ours != theirs:
        item, category = min(ours ^ theirs)
        raise NFSparkError(
            f"The model {opened.path} was trained on other items than the panel {panel.path} has: "
            f"only one of them has the item '{item}' in the category '{category}'."
        )
    return opened


def predict(model: PathLike, panel: PathLike, out: PathLike, *, split: str = "test") -> Path:
    """Write the probability of every item on every trip of a split, as a folder of Parquet files."""
    opened = Panel(panel)
    estimator, number = open_for(model, opened), split_number(split)
    shards = opened.shards_with(split)
    with staged_folder(out, "predictions") as folder:
        rows = sum_over_shards(partial(_predict_shard, estimator, opened, number, folder), shards)
        write_manifest(folder, "predictions", split=split, rows=rows, panel=opened.fingerprint)
    return local_path(out)


def _predict_shard(model: Estimator, panel: Panel, split: int, folder: Path, number: int) -> int:
    shard = panel.read_shards([number])
    trips = shard.trips.in_split(split)
    # Without the Arrow schema, readers see the ids as plain text and not as dictionaries.
    options = {"store_schema": False, "use_dictionary": ["household_id", "date", "item_id"], "write_statistics": False}
    with pq.ParquetWriter(folder / part_name(number), PREDICTIONS, **options) as writer:
        for batch in model.prediction_rows(shard.ids_of(trips), trips.day, trips.zone, panel.market):
            writer.write_batch(batch)
    return len(trips) * len(panel.items)
