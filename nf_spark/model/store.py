"""The stages' state, as the tensors and household columns of a model folder."""

import numpy as np
import pyarrow as pa
import torch

from nf_spark.estimators.folder import Tensors, as_lists, as_matrix, flattened, owners, write_household_file
from nf_spark.model.stage import History, Households, Stage
from nf_spark.panel.market import positions
from nf_spark.storage import Place


def _shared_views(stage: Stage) -> dict[str, torch.Tensor]:
    """The stage's shared state under its stored names. Writing to a view changes the stage."""
    shared = stage.shared
    parts = {"mean": shared.means, "log_std": shared.log_stds, "prior_variance": shared.unpack(shared.prior_variance)}
    views = {f"{stage.name}.{term}.{part}": view for part, terms in parts.items() for term, view in terms.items()}
    views |= {f"{stage.name}.joint.scale": stage.joint_scale} if stage.formula.joint else {}
    return views | {f"{stage.name}.household_prior.{term}": prior for term, prior in stage.household_priors.items()}


def shared_tensors(stages: list[Stage]) -> Tensors:
    return {name: view.numpy() for stage in stages for name, view in _shared_views(stage).items()}


def fill_stage(stage: Stage, tensors: Tensors, rows: dict[str, slice] | None = None) -> None:
    """Where the stage has only some `rows` of a latent, say which."""
    for name, view in _shared_views(stage).items():
        view.copy_(stage.tensor(tensors[name][(rows or {}).get(name.split(".")[1], slice(None))]))


def household_columns(stage: Stage, households: Households) -> dict[str, pa.Array]:
    """One list per household and column."""
    history = households.history
    by_purchase = np.searchsorted(history.bought, np.arange(len(households) + 1) * stage.options)

    def lists(values: np.ndarray, per_purchase: bool) -> pa.Array:
        return as_lists(values, by_purchase if per_purchase else None)

    columns = {
        "features": lists(history.features, False),
        "trips": pa.array(history.trips),
        "zone": pa.array(history.zone),
        "bought": lists(history.bought % stage.options, True),
        "count": lists(history.count, True),
    }
    for part, terms in (("mean", households.posterior.means), ("log_std", households.posterior.log_stds)):
        columns |= {f"{term}.{part}": lists(values.numpy(), term == "residual") for term, values in terms.items()}
    return {f"{stage.name}.{name}": values for name, values in columns.items()}


def write_households(
    folder: Place,
    ids: list[list[str]],
    fitted: dict[Stage, list[Households]],
    further: list[dict[str, pa.Array]],
    members: dict[int, pa.ChunkedArray],
) -> None:
    """Write one file per panel shard, however the households were dealt.

    `ids`, `fitted` and any `further` columns go by block.
    """
    tables = []
    for block, block_ids in enumerate(ids):
        columns = {"household_id": pa.array(block_ids, pa.string())}
        for stage, blocks in fitted.items():
            columns |= household_columns(stage, blocks[block])
        tables.append(pa.table(columns | further[block]))
    table = pa.concat_tables(tables).combine_chunks()
    for shard, wanted in members.items():
        rows = positions(wanted, table["household_id"].combine_chunks())
        write_household_file(folder, shard, table.take(rows))


def read_households(stage: Stage, table: pa.Table, options: slice | None = None) -> Households:
    """A stage's view of some rows from `HouseholdStore`. If the stage has only some `options`, say which."""

    def flat(name: str) -> np.ndarray:
        return flattened(table, f"{stage.name}.{name}")

    option = flat("bought") - (options.start if options else 0)
    kept = (option >= 0) & (option < stage.options)
    row, features = owners(table, f"{stage.name}.bought"), as_matrix(table, f"{stage.name}.features")
    trips, zone = (table[f"{stage.name}.{name}"].to_numpy() for name in ("trips", "zone"))
    bought = row[kept] * stage.options + option[kept]
    households = stage.households(History(features, trips, zone, bought, flat("count")[kept]))
    for part, terms in (("mean", households.posterior.means), ("log_std", households.posterior.log_stds)):
        for term, view in terms.items():
            values = flat(f"{term}.{part}")
            view.copy_(stage.tensor(values[kept] if term == "residual" else values).view_as(view))
    return households
