"""The model folder that every estimator shares: safetensors, Parquet and JSON. docs/formats.md describes it."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from safetensors import SafetensorError, safe_open
from safetensors.numpy import load, load_file, save_file

from nf_spark.errors import NFSparkError
from nf_spark.estimators.design import Design, Reference
from nf_spark.estimators.estimator import Estimator
from nf_spark.estimators.population import candidates, profiles, representatives
from nf_spark.history.folder import read_recall, write_basis
from nf_spark.panel.calendar import Calendar
from nf_spark.panel.market import Catalogue
from nf_spark.panel.past import PastPurchases
from nf_spark.settings.stored import stored_model_settings
from nf_spark.storage import PathLike, Place, locate, part_name, read_manifest, require_unchanged
from nf_spark.storage.files import uploading
from nf_spark.storage.parquet import read_parquet, write_parquet

Tensors = dict[str, np.ndarray]

# Where each baseline records a household's training trips.
_TRIPS = {"counting": "counting.trips", "hpf": None, "logit": None}
# Tensors of more bytes than this are memory-mapped, so all tasks of a machine share their pages.
_MAPPED_FROM = 2**26
_NUMPY_TYPES = {"F32": "<f4", "F64": "<f8", "I32": "<i4", "I64": "<i8", "BOOL": "?"}


class StoredEstimator(Estimator):
    """An estimator with its design and shared tensors in memory, and its households on disk."""

    def __init__(self, path: PathLike) -> None:
        self.path = locate(path)
        self.manifest = read_manifest(self.path, "model")
        self.households = HouseholdStore(self.path, self.manifest)
        self.design, self.tensors = _read_shared(self.path, self.households)
        self.catalogue = self.design.catalogue

    def __reduce__(self) -> tuple[Any, ...]:
        """Once the population is chosen, it is pickled along, so that workers need not choose it again."""
        return *super().__reduce__(), vars(self).get("population")

    def __setstate__(self, population: np.ndarray) -> None:
        self.households.cache(population)
        self.population = population

    @cached_property
    def added(self) -> np.ndarray:
        """[items] Those that `add_items` gave the model after it was fitted."""
        return self.items.item_id.isin(self.manifest.get("added_items", [])).to_numpy()

    def knows(self, household_ids: np.ndarray) -> np.ndarray:
        return self.households.ids.get_indexer(household_ids) >= 0

    def preload(self, household_ids: np.ndarray) -> None:
        wanted = pd.unique(np.append(household_ids[self.knows(household_ids)], vars(self).get("population", [])))
        if len(wanted):
            self.households.cache(wanted)

    def preload_history(self, household_ids: np.ndarray, past: PastPurchases | None) -> None:
        if self.design.recall is not None and len(household_ids):
            self.design.recall.preload(household_ids, past)

    def _known_ids(self) -> pd.Index:
        return self.households.ids

    @cached_property
    def population(self) -> np.ndarray:
        """Chosen so that, at the reference, their mean prediction is that of the average training trip."""
        reference, ids, trips = self.design.reference, self.households.ids.to_numpy(), self.households.trips()
        rows = candidates(ids, trips, len(self.items))
        ids, trips = ids[rows], trips[rows]
        self.households.cache(ids)
        chosen = np.sort(
            ids[representatives(profiles(self, ids, reference.weeks[-1], reference.price, ~self.added), trips)]
        )
        self.households.cache(chosen)
        return chosen


def write_shared(folder: Place, design: Design, tensors: Tensors) -> None:
    reference = {f"reference.{name}": values for name, values in vars(design.reference).items()}
    tensors = tensors | {name: values for name, values in reference.items() if len(values)}
    with uploading(folder) as local:
        save_file(
            {name: np.ascontiguousarray(values) for name, values in tensors.items()}, local / "shared.safetensors"
        )
    write_parquet(design.catalogue.items, folder / "items.parquet")
    write_parquet(design.catalogue.categories, folder / "categories.parquet")
    facts = {
        "settings": design.settings.in_use(),
        "change_weekday": design.calendar.change_weekday,
        "zones": design.zones,
        "encodings": design.encodings,
        "price_unit": design.price_unit,
        **({"extra_terms": design.extra_terms} if design.extra_terms else {}),
        **({"promotion_scales": design.promotion_scales} if design.promotion_scales else {}),
        **({"history": write_basis(folder, design.recall.basis)} if design.recall else {}),
    }
    (folder / "design.json").write_bytes(json.dumps(facts, indent=2).encode() + b"\n")


def _read_shared(folder: Place, households: "HouseholdStore") -> tuple[Design, Tensors]:
    try:
        tensors = _read_tensors(folder / "shared.safetensors")
        facts = json.loads((folder / "design.json").read_bytes())
    except (OSError, ValueError, SafetensorError) as error:
        raise NFSparkError(
            f"The model in {folder} is incomplete or damaged, and must be trained again, with --force: {error}"
        ) from None
    design = Design(
        settings=stored_model_settings(facts["settings"]),
        catalogue=Catalogue(
            *(read_parquet(folder / f"{name}.parquet").to_pandas() for name in ("items", "categories"))
        ),
        calendar=Calendar(facts["change_weekday"]),
        zones=facts["zones"],
        reference=Reference(**under("reference", tensors)),
        encodings=facts["encodings"],
        price_unit=facts.get("price_unit") or float(np.median(tensors["reference.price"])),
        extra_terms=tuple(facts.get("extra_terms", ())),
        promotion_scales=facts.get("promotion_scales", {}),
        recall=read_recall(folder, facts["history"], tensors, households.take_known) if "history" in facts else None,
    )
    return design, tensors


def _read_tensors(path: Place) -> Tensors:
    if not isinstance(path, Path):
        return load(path.read_bytes())
    if path.stat().st_size < _MAPPED_FROM:
        return load_file(path)
    # Opening checks the header against the file's length.
    with safe_open(path, "numpy") as file:
        data = np.asarray(np.memmap(path, np.uint8, mode="c"))
        start = 8 + int(data[:8].view("<u8")[0])
        header, tensors = json.loads(data[8:start].tobytes()), {}
        for name in file.keys():  # noqa: SIM118
            entry, kind = header[name], _NUMPY_TYPES.get(header[name]["dtype"])
            own = data[start:][slice(*entry["data_offsets"])]
            tensors[name] = own.view(kind).reshape(entry["shape"]) if kind else file.get_tensor(name)
    return tensors


def under(prefix: str, tensors: Tensors) -> Tensors:
    """The tensors named PREFIX.NAME, by NAME."""
    return {name.partition(".")[2]: values for name, values in tensors.items() if name.startswith(f"{prefix}.")}


def as_lists(values: np.ndarray, offsets: np.ndarray | None = None) -> pa.Array:
    """A column with one list per household: its row of `values`, or its run between `offsets`."""
    if offsets is None:
        offsets = np.arange(len(values) + 1) * int(np.prod(values.shape[1:]))
    return pa.LargeListArray.from_arrays(offsets, values.ravel())


def flattened(table: pa.Table, column: str) -> np.ndarray:
    return table[column].combine_chunks().flatten().to_numpy()


def as_matrix(table: pa.Table, column: str) -> np.ndarray:
    """[households, length] A column whose lists have one length."""
    return flattened(table, column).reshape(len(table), -1)


def owners(table: pa.Table, column: str) -> np.ndarray:
    """The row of each value in `flattened`."""
    return table[column].combine_chunks().value_parent_indices().to_numpy()


def household_file(folder: Place, shard: int) -> Place:
    return folder / "households" / part_name(shard)


def write_household_file(folder: Place, shard: int, table: pa.Table) -> None:
    """There is one file per panel shard, in the shard's order."""
    (folder / "households").mkdir(exist_ok=True)
    write_parquet(table, household_file(folder, shard), use_dictionary=False)


class HouseholdStore:
    """Finds households by id, and holds in memory only the files that the last request needed."""

    def __init__(self, folder: Place, manifest: dict[str, Any]) -> None:
        self._folder, self._manifest = folder, manifest
        self._open: dict[int, pa.Table] = {}
        self._cached: tuple[pd.Index, pa.Table] | None = None

    def read(self, shard: int, columns: list[str] | None = None) -> pa.Table:
        require_unchanged(self._folder, self._manifest)
        return read_parquet(household_file(self._folder, shard), columns)

    @cached_property
    def _places(self) -> pd.DataFrame:
        ids = {shard: self.read(shard, ["household_id"]).to_pandas() for shard in self._manifest["shards"]}
        table = pd.concat(ids, names=["part", "row"]).reset_index()
        return table.set_index("household_id")

    @property
    def ids(self) -> pd.Index:
        return self._places.index

    @property
    def schema(self) -> pa.Schema:
        return self.read(self._manifest["shards"][0]).schema

    def shards_of(self, ids: np.ndarray) -> list[int]:
        """The files that hold any of these households."""
        return np.unique(self._places.part[self.ids.isin(ids)]).tolist()

    def trips(self) -> np.ndarray:
        """[households] The training trips of each of `ids`, or 1 if the estimator does not record them."""
        column = _TRIPS.get(self._manifest["estimator"], "item.trips")
        if column is None:
            return np.ones(len(self.ids))
        parts = (self.read(shard, [column])[column].to_numpy() for shard in self._manifest["shards"])
        return np.array([np.sum(trips) for part in parts for trips in part], float)

    def cache(self, ids: np.ndarray) -> None:
        """Hold these households in memory, without the many files that they come from."""
        if self._cached is not None and pd.Index(ids).isin(self._cached[0]).all():
            table = self.take(ids)
        else:
            by_part = self._places.loc[ids].groupby("part").row
            table = pa.concat_tables(self.read(part).take(rows.to_numpy()) for part, rows in by_part)
        self._cached = pd.Index(table["household_id"].to_pandas()), table.combine_chunks()
        del table
        pa.default_memory_pool().release_unused()

    def take_known(self, ids: np.ndarray) -> pa.Table:
        known = ids[self.ids.get_indexer(ids) >= 0]
        return self.take(known) if len(known) else self.take(self.ids[:1].to_numpy()).slice(0, 0)

    def take(self, ids: np.ndarray) -> pa.Table:
        if self._cached is not None and (found := self._cached[0].get_indexer(ids)).min(initial=0) >= 0:
            return self._cached[1].take(found)
        found = self.ids.get_indexer(ids)
        if (found < 0).any():
            raise NFSparkError(
                f"The model was not trained on household '{ids[found < 0][0]}'. "
                "Fold it in, or train on a panel that holds this household."
            )
        part, row = self._places.part.to_numpy()[found], self._places.row.to_numpy()[found]
        needed = np.unique(part).tolist()
        self._open = {n: self._open[n] if n in self._open else self.read(n) for n in needed}
        by_part = pa.concat_tables(self._open[n].take(row[part == n]) for n in needed)
        return by_part.take(np.argsort(np.argsort(part, kind="stable")))
