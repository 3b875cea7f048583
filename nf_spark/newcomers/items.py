"""The `add_items` step: a fitted model with items that nobody has bought yet."""

import uuid
from collections.abc import Callable

import pyarrow as pa

from nf_spark.baselines.logit.fitted import Logit
from nf_spark.errors import NFSparkError
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.folder import StoredEstimator, Tensors, write_household_file, write_shared
from nf_spark.loading import load_model
from nf_spark.newcomers.item_alternatives import NewAlternatives
from nf_spark.newcomers.item_quantities import quantities_with_new_items, renumbered_habits
from nf_spark.newcomers.item_table import read_new_items
from nf_spark.newcomers.launch import Launch
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.outputs import claims_out
from nf_spark.storage import PathLike, details_of, require_unchanged, staged_folder, write_manifest
from nf_spark.storage.files import copy_file
from nf_spark.tables import TableLike


@claims_out
def add_items(model: PathLike, items: TableLike, out: PathLike, settings: SettingsLike = None) -> Estimator:
    """Write the model, with these new items, to the folder `out`, which may be its own. No JVM is needed.

    `items` has item_id, category and the usual price, and optionally class, subclass, name, cost and the features
    of the model's items. A new item's terms are predicted from those. While it is not on offer, nothing changes.
    """
    files, opened = load_settings(settings).files, model if isinstance(model, Estimator) else load_model(model)
    if not (isinstance(opened, StoredEstimator) and opened.has_price_term):
        raise NFSparkError(
            f"The {opened.manifest['estimator']} model in {opened.path} knows an item only by its purchases, so it "
            "cannot take new ones. Use Nested Factorization or a logit."
        )
    launch = Launch(opened, read_new_items(items, opened, files))
    with staged_folder(out, "model") as folder:
        tensors, households = _extended(launch)
        write_shared(folder, launch.design, tensors)
        for shard in opened.manifest["shards"]:
            write_household_file(folder, shard, households(opened.households.read(shard)))
        for name in opened.manifest["contents"]:
            if not (folder / name).exists() and (opened.path / name).exists():
                copy_file(opened.path / name, folder / name)
        require_unchanged(opened.path, opened.manifest)
        details = details_of(opened.manifest)
        added = sorted([*details.get("added_items", []), *launch.new.item_id])
        # The result is not the model of the training run, so its scores must not be logged there.
        write_manifest(folder, "model", **details | {"id": uuid.uuid4().hex, "mlflow_run": None, "added_items": added})
    return load_model(out)


def _extended(launch: Launch) -> tuple[Tensors, Callable[[pa.Table], pa.Table]]:
    """The new tensors, and what to do to a file of households. PyTorch is imported lazily."""
    if isinstance(launch.model, Logit):
        alternatives = NewAlternatives(launch, launch.model.categories)
        return alternatives.tensors(), alternatives.households
    from nf_spark.newcomers.item_terms import renumbered, with_item_terms

    quantities = quantities_with_new_items(launch) if launch.model.has_quantities else {}
    return with_item_terms(launch) | quantities, lambda rows: renumbered_habits(launch, renumbered(launch, rows))
