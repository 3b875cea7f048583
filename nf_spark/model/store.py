"""The model folder: safetensors, Parquet and JSON, and no pickle. docs/formats.md describes it."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import torch
from safetensors import SafetensorError
from safetensors.numpy import load_file, save_file

from nf_spark.errors import NFSparkError
from nf_spark.model.design import Design, Reference
from nf_spark.model.stage import History, Households, Stage
from nf_spark.panel.calendar import Calendar
from nf_spark.panel.market import Catalogue, positions
from nf_spark.panel.read import read_parquet
from nf_spark.settings.model import ModelSettings
from nf_spark.storage import part_name, require_unchanged


def _shared_views(stage: Stage) -> dict[str, torch.Tensor]:
    """The stage's shared state under its stored names. Writing to a view changes the stage."""
    shared = stage.shared
    parts = {"mean": shared.means, "log_std": shared.log_stds, "prior_variance": shared.unpack(shared.prior_variance)}
    views = {f"{stage.name}.{term}.{part}": view for part, terms in parts.items() for term, view in terms.items()}
    return views | {f"{stage.name}.household_prior.{term}": prior for term, prior in stage.household_priors.items()}


def write_shared(folder: Path, design: Design, stages: list[Stage]) -> None:
    tensors = {f"reference.{name}": values for name, values in vars(design.reference).items()}
    tensors |= {name: view.cpu().numpy() for stage in stages for name, view in _shared_views(stage).items()}
    save_file({name: np.ascontiguousarray(values) for name, values in tensors.items()}, folder / "shared.safetensors")
    design.catalogue.items.to_parquet(folder / "items.parquet", index=False)
    design.catalogue.categories.to_parquet(folder / "categories.parquet", index=False)
    facts = {
        "settings": design.settings.model_dump(mode="json"),
        "change_weekday": design.calendar.change_weekday,
        "zones": design.zones,
        "encodings": design.encodings,
    }
    (folder / "design.json").write_text(json.dumps(facts, indent=2) + "\n", encoding="utf-8")


def read_shared(folder: Path) -> tuple[Design, dict[str, np.ndarray]]:
    """The design, and the tensors for `fill_stage`."""
    try:
        tensors = load_file(folder / "shared.safetensors")
        facts = json.loads((folder / "design.json").read_text(encoding="utf-8"))
    except (OSError, ValueError, SafetensorError) as error:
        raise NFSparkError(
            f"The model in {folder} is incomplete or damaged, and must be trained again: {error}"
        ) from None
    reference = {name.partition(".")[2]: values for name, values in tensors.items() if name.startswith("reference.")}
    design = Design(
        settings=ModelSettings.model_validate(facts["settings"]),
        catalogue=Catalogue(
            *(read_parquet(folder / f"{name}.parquet").to_pandas() for name in ("items", "categories"))
        ),
        calendar=Calendar(facts["change_weekday"]),
        zones=facts["zones"],
        reference=Reference(**reference),
        encodings=facts["encodings"],
    )
    return design, tensors


def fill_stage(stage: Stage, tensors: dict[str, np.ndarray]) -> None:
    for name, view in _shared_views(stage).items():
        view.copy_(stage.tensor(tensors[name]))


def _household_columns(stage: Stage, households: Households) -> dict[str, pa.Array]:
    """One list per household and column."""
    history = households.history
    by_purchase = np.searchsorted(history.bought, np.arange(len(households) + 1) * stage.options)

    def lists(values: np.ndarray, per_purchase: bool) -> pa.Array:
        offsets = by_purchase if per_purchase else np.arange(len(households) + 1) * values.shape[1]
        return pa.LargeListArray.from_arrays(offsets, values.ravel())

    columns = {
        "features": lists(history.features, False),
        "trips": pa.array(history.trips),
        "zone": pa.array(history.zone),
        "bought": lists(history.bought % stage.options, True),
        "count": lists(history.count, True),
    }
    for part, terms in (("mean", households.posterior.means), ("log_std", households.posterior.log_stds)):
        columns |= {f"{term}.{part}": lists(values.cpu().numpy(), term == "residual") for term, values in terms.items()}
    return {f"{stage.name}.{name}": values for name, values in columns.items()}


def write_households(
    folder: Path, ids: list[list[str]], fitted: dict[Stage, list[Households]], members: dict[int, pa.ChunkedArray]
) -> None:
    """Write one file per panel shard, however the households were dealt. `ids` and `fitted` go by block."""
    tables = []
    for block, block_ids in enumerate(ids):
        columns = {"household_id": pa.array(block_ids, pa.string())}
        for stage, blocks in fitted.items():
            columns |= _household_columns(stage, blocks[block])
        tables.append(pa.table(columns))
    table = pa.concat_tables(tables).combine_chunks()
    (folder / "households").mkdir(exist_ok=True)
    for shard, wanted in members.items():
        rows = positions(wanted, table["household_id"].combine_chunks())
        pq.write_table(table.take(rows), folder / "households" / part_name(shard), use_dictionary=False)


def read_households(stage: Stage, table: pa.Table) -> Households:
    """A stage's view of some rows from `HouseholdStore`."""

    def flat(name: str) -> Any:
        return table[f"{stage.name}.{name}"].combine_chunks().flatten().to_numpy()

    row = table[f"{stage.name}.bought"].combine_chunks().value_parent_indices().to_numpy()
    features = flat("features").reshape(len(table), -1)
    trips, zone = (table[f"{stage.name}.{name}"].to_numpy() for name in ("trips", "zone"))
    households = stage.households(History(features, trips, zone, row * stage.options + flat("bought"), flat("count")))
    for part, terms in (("mean", households.posterior.means), ("log_std", households.posterior.log_stds)):
        for term, view in terms.items():
            view.copy_(stage.tensor(flat(f"{term}.{part}")).view_as(view))
    return households


class HouseholdStore:
    """Finds households by id, and holds in memory only the files that the last request needed."""

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self._folder, self._manifest = folder, manifest
        self._open: dict[int, pa.Table] = {}

    def _read(self, shard: int, columns: list[str] | None = None) -> pa.Table:
        require_unchanged(self._folder, self._manifest)
        return read_parquet(self._folder / "households" / part_name(shard), columns)

    @cached_property
    def _places(self) -> pd.DataFrame:
        ids = {shard: self._read(shard, ["household_id"]).to_pandas() for shard in self._manifest["shards"]}
        table = pd.concat(ids, names=["part", "row"]).reset_index()
        return table.set_index("household_id")

    def take(self, ids: np.ndarray) -> pa.Table:
        found = self._places.index.get_indexer(ids)
        if (found < 0).any():
            raise NFSparkError(
                f"The model was not trained on household '{ids[found < 0][0]}'. "
                "Train it on a panel that holds this household."
            )
        part, row = self._places.part.to_numpy()[found], self._places.row.to_numpy()[found]
        needed = np.unique(part).tolist()
        self._open = {n: self._open[n] if n in self._open else self._read(n) for n in needed}
        by_part = pa.concat_tables(self._open[n].take(row[part == n]) for n in needed)
        return by_part.take(np.argsort(np.argsort(part, kind="stable")))
