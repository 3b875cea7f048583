"""The `fold_in` step: a fitted model with new households, whose shared parameters stay as they are."""

import logging
import uuid
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from nf_spark.errors import NFSparkError
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.folder import StoredEstimator, household_file, write_household_file
from nf_spark.estimators.promotion_columns import warn_of_unmatched
from nf_spark.loading import load_model
from nf_spark.newcomers.household_baselines import counting_rows, hpf_rows, logit_rows
from nf_spark.newcomers.household_features import features_of
from nf_spark.newcomers.receipts import Newcomers, TripBuilder, leading_zero_match, read_receipts, training_lines
from nf_spark.panel.calendar import TRAIN
from nf_spark.panel.read import Panel
from nf_spark.panel.shard import BLOCK_CELLS
from nf_spark.settings.load import SettingsLike, load_settings
from nf_spark.settings.model import TrainSettings
from nf_spark.settings.outputs import claims_out
from nf_spark.storage import PathLike, Place, details_of, require_unchanged, staged_folder, write_manifest
from nf_spark.storage.files import copy_file
from nf_spark.tables import TableLike

log = logging.getLogger(__name__)

_BASELINES: dict[str, Callable[[Any, Newcomers], pa.Table]] = {
    "counting": counting_rows,
    "hpf": hpf_rows,
    "logit": logit_rows,
}
# A panel's shards are read together until they have this many lines, since each fit has a fixed cost.
_BATCH_LINES = 500_000


@claims_out
def fold_in(
    model: PathLike,
    panel: PathLike,
    receipts: TableLike | None,
    out: PathLike,
    settings: SettingsLike = None,
    *,
    households: TableLike | None = None,
    refit: bool = False,
) -> Estimator:
    """Write the model, with new households, to the folder `out`, which may be its own. No JVM is needed.

    `receipts` has household_id, date and item_id, zone if the panel has zones, and optionally quantity. Prices, stock
    and promotions are the panel's.

    With None, the panel's households that the model does not know are fitted to their training trips. `households`
    has household_id and features. With `refit`, known households are fitted again, to the given trips alone.
    """
    resolved, data = load_settings(settings), Panel(panel)
    opened = model if isinstance(model, Estimator) else load_model(model)
    if not isinstance(opened, StoredEstimator):
        raise NFSparkError(f"{type(opened).__name__} has no stored households, so it cannot take new ones.")
    warn_of_unmatched(opened, data)
    builder = TripBuilder(opened.design, data, from_panel=receipts is None)
    batches: Iterable[pd.DataFrame]
    if receipts is None:
        ids = pd.Index(data.household_table(list(data.shards))["household_id"].to_pandas())
        ids = ids if refit else ids[~opened.knows(ids.to_numpy())]
        batches = _panel_lines(data, ids, opened.has_history)
    else:
        batches = [lines := read_receipts(receipts, data, opened, resolved.files)]
        ids = pd.Index(lines.household_id.unique())
    _check_ids(opened, ids, refit)
    features, fit = features_of(ids, opened.design, data, households, resolved.files), _fitter(opened, resolved.train)

    with staged_folder(out, "model") as folder:
        shards: list[int] = []
        added, schema, shortened = [], opened.households.schema, []
        for lines in batches:
            blocks = _blocks(new := builder.newcomers(lines, features), opened)
            shortened += _shortened(opened, new) if refit else []
            # A model of an earlier release may have its columns in another order.
            parts = [fit(block).select(schema.names).cast(schema) for block in blocks]
            if parts:
                shards.append(max(shards or opened.manifest["shards"]) + 1)
                write_household_file(folder, shards[-1], table := pa.concat_tables(parts))
                added += table["household_id"].to_pylist()
        builder.report(blanks_expected=receipts is None)
        _write_manifest(opened, folder, _copy_unchanged(opened, folder, added), shards)
    if refit and opened.manifest["estimator"] in ("hpf", "logit") and receipts is not None:
        log.warning("The refit keeps nothing of these households' earlier trips, so give all of their receipts.")
    if shortened:
        log.warning(
            "The refit replaces the history of %s households with fewer trips, such as '%s': %s with %s. Give all of "
            "their receipts, or use `update` on a newer panel, which keeps their history.",
            *(f"{len(shortened):,}", *max(shortened, key=lambda one: one[1] - one[2])),
        )
    if len(left := ids[~ids.isin(added)]):
        log.warning("%d households, such as '%s', have no trip that counts, and are not fitted.", len(left), left[0])
    counts = (f"{count:,}" for count in (len(added), builder.tally["trips"], builder.tally["purchases"]))
    log.info("Folded in %s households, from %s trips and %s purchases", *counts)
    return load_model(out)


def _check_ids(model: StoredEstimator, ids: pd.Index, refit: bool) -> None:
    if ids.empty:
        raise NFSparkError("The model already knows every household of the panel. Give the receipts of new ones.")
    if not refit and len(known := ids[model.knows(ids.to_numpy())]):
        raise NFSparkError(
            f"The model already knows {len(known):,} of these households, such as '{known[0]}'. Remove their receipts, "
            "or give all of their receipts and ask to refit them."
        )
    if pair := leading_zero_match(ids.to_series(), model.households.ids):
        log.warning("'%s' is taken as a new household, though the model knows '%s'. Were leading zeros lost?", *pair)


def _shortened(model: StoredEstimator, new: Newcomers) -> list[tuple[str, int, int]]:
    """The known households that now have fewer training trips, each with its number before and after.

    HPF and the logits do not record a household's trips, so none of theirs is found.
    """
    ids = new.shard.households.household_id.to_numpy()
    before = pd.Series(model.households.trips(), model.households.ids).reindex(ids, fill_value=0).to_numpy(int)
    after = np.bincount(new.shard.trips.in_split(TRAIN).household, minlength=len(ids))
    return [(ids[row], before[row], after[row]) for row in np.flatnonzero(after < before)]


def _panel_lines(panel: Panel, ids: pd.Index, with_validation: bool) -> Iterator[pd.DataFrame]:
    waiting: list[pd.DataFrame] = []
    for number in panel.shards:
        shard = panel.read_shards([number])
        own = shard.take(np.flatnonzero(shard.households.household_id.isin(ids)))
        waiting.append(training_lines(panel, own, with_validation))
        if (size := sum(map(len, waiting))) >= _BATCH_LINES or (size and number == list(panel.shards)[-1]):
            yield pd.concat(waiting, ignore_index=True)
            waiting = []


def _fitter(model: Any, settings: TrainSettings) -> Callable[[Newcomers], pa.Table]:
    """PyTorch is imported lazily, since the baselines do not need it."""
    if model.manifest["estimator"] in _BASELINES:
        return partial(_BASELINES[model.manifest["estimator"]], model)
    from nf_spark.newcomers.household_terms import HouseholdFit

    return HouseholdFit(model, settings)


def _blocks(new: Newcomers, model: Estimator) -> Iterator[Newcomers]:
    """Blocks of whole households, each with about `BLOCK_CELLS` households by items plus trips by categories."""
    cells = np.bincount(new.shard.trips.household) * len(model.catalogue.categories) + len(model.items)
    block = np.cumsum(cells) // BLOCK_CELLS
    return (new.take(np.flatnonzero(block == number)) for number in np.unique(block))


def _copy_unchanged(model: StoredEstimator, folder: Place, fitted: list[str]) -> list[int]:
    """Copy the model's files, less the households that were fitted again, and return the shards that are left."""
    for name in model.manifest["contents"]:
        if (model.path / name).exists():
            copy_file(model.path / name, folder / name)
    shards = list(model.manifest["shards"])
    for shard in model.households.shards_of(np.array(fitted, object)):
        if len(rest := model.households.read(shard).filter(~pc.field("household_id").isin(fitted))):
            write_household_file(folder, shard, rest)
        else:
            household_file(folder, shard).unlink()
            shards.remove(shard)
    require_unchanged(model.path, model.manifest)
    return shards


def _write_manifest(model: StoredEstimator, folder: Place, kept: list[int], new: list[int]) -> None:
    """The result is not the model of the training run, so its scores must not be logged there."""
    details = details_of(model.manifest)
    folded = [shard for shard in details.get("folded_shards", []) if shard in kept] + new
    changes = {"id": uuid.uuid4().hex, "mlflow_run": None, "shards": kept + new, "folded_shards": folded}
    write_manifest(folder, "model", **details | changes)
