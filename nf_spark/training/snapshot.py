"""A worker's file in a checkpoint: NumPy arrays in a zip, whose checksums show any damage.

Arrays are keyed by latent, and not by their place in a table, so any engine, device or row layout can take them up.
"""

import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import IO

import numpy as np
import pandas as pd
import torch

from nf_spark.panel.shard import ranges
from nf_spark.training.state import State
from nf_spark.training.tables import ParameterTable
from nf_spark.training.trainer import Trainer

NamedArrays = Mapping[str, np.ndarray]

PARTS = ("mean", "log_std")
MOMENTS = tuple(f"{part}.{moment}" for part in PARTS for moment in ("first", "second"))


def as_records(rows: int, columns: NamedArrays) -> np.ndarray:
    """A structured array, from matrices [rows, width] by name."""
    records = np.empty(
        rows, [(name, np.float32, values.shape[1:]) for name, values in columns.items() if values.shape[1]]
    )
    for name in records.dtype.names or ():
        records[name] = columns[name]
    return records


@dataclass(frozen=True)
class Snapshot:
    """Views of all that the rest of a fit depends on: the trainer's optimiser, and `states` by name."""

    trainer: Trainer
    states: dict[str, State]

    def _views(self, table: ParameterTable, parameters: list[np.ndarray]) -> dict[str, np.ndarray]:
        """`parameters` are the table's in each state."""
        layers = {
            (state, part): one[n]
            for state, one in zip(self.states, parameters, strict=True)
            for n, part in enumerate(PARTS)
        }
        layers |= {("adam", moment): table.moments[:, n] for n, moment in enumerate(MOMENTS)}
        return {
            f"{copy}.{name}.{part}": values[:, place]
            for (copy, part), values in layers.items()
            for name, place in table.places.items()
        }

    def _shared(self) -> dict[str, np.ndarray]:
        shared = self.trainer.shared
        views: dict[str, np.ndarray] = {}
        for n, table in enumerate(shared.tables):
            views |= self._views(table, [state.parameters[n] for state in self.states.values()])
            for name, place in table.places.items():
                views |= {f"{copy}.{name}.prior": state.priors[n][place] for copy, state in self.states.items()}
                views |= {f"adam.{name}.decay": table.decay, f"adam.{name}.updated": table.updated}
        for name in shared.stage.household_priors:
            for copy, state in self.states.items():
                views[f"{copy}.{name}.household_prior"] = shared.household_prior(name, state.household_priors)
        return views

    def _is_spread(self, name: str) -> bool:
        copy, latent = name.split(".")[:2]
        return copy == "adam" and self.trainer.owners is not None and latent in self.trainer.shared.options.places

    def _gathered(self, owned: np.ndarray) -> np.ndarray:
        table = self.trainer.shared.options
        whole = np.zeros((len(table), *owned.shape[1:]), owned.dtype)
        whole[table.owned] = owned
        return self.trainer.group.sum_array(whole)

    def _own(self, block: int) -> list[dict[str, np.ndarray]]:
        """Those [households, columns], and those with a number for each pair, wrapped into rows."""
        tables = enumerate(self.trainer.blocks[block].tables)
        return [
            *(self._views(table, [state.own[block][n] for state in self.states.values()]) for n, table in tables),
            {},
        ][:2]

    def _pair_counts(self, block: int) -> np.ndarray:
        """[households] The options that each has bought."""
        own = self.trainer.blocks[block]
        return np.bincount(own.history.bought // self.trainer.stage.options, minlength=len(own.ids))

    def _arrays(self, with_shared: bool) -> Iterator[tuple[str, np.ndarray]]:
        blocks = self.trainer.blocks
        for name, view in self._shared().items():
            # All workers must take part in gathering a state that is spread among them.
            whole = self._gathered(view) if self._is_spread(name) else view
            yield from [(name, whole)] * with_shared
        yield "order", self.trainer.order.get_state().numpy()
        yield "ids", np.concatenate([block.ids for block in blocks]).astype(str)
        yield "sizes", np.array([len(block.ids) for block in blocks])
        yield "bought", np.concatenate([self._pair_counts(n) for n in range(len(blocks))])
        for n, block in enumerate(blocks):
            (households, pairs), count = self._own(n), len(block.history.bought)
            yield f"households.{n}", as_records(len(block.ids), households)
            yield f"pairs.{n}", as_records(count, {name: view.reshape(-1, 1)[:count] for name, view in pairs.items()})

    def write(self, file: IO[bytes], with_shared: bool) -> None:
        """One array at a time, so that households that are streamed from disk need not fit in RAM."""
        with zipfile.ZipFile(file, "w") as archive:
            for name, values in self._arrays(with_shared):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, values, allow_pickle=False)

    def read_shared(self, arrays: NamedArrays) -> None:
        for name, view in self._shared().items():
            rows = self.trainer.shared.options.owned if self._is_spread(name) else ...
            view[...] = arrays[name][rows].reshape(view.shape)

    def read_order(self, arrays: NamedArrays) -> None:
        """Version 1 saved a GPU's generator, whose state fits no other. The blocks then come in a new order."""
        if len(state := arrays["order"]) == len(self.trainer.order.get_state()):
            self.trainer.order.set_state(torch.from_numpy(state))

    def read_households(self, arrays: NamedArrays) -> int:
        """Take those of this worker's households that the file has, and count them."""
        blocks = self.trainer.blocks
        sizes = np.array([len(block.ids) for block in blocks])
        block_of, row_of = np.arange(len(sizes)).repeat(sizes), ranges(np.zeros_like(sizes), sizes)
        ours = pd.Index(np.concatenate([block.ids for block in blocks])).get_indexer(arrays["ids"].astype(object))
        cuts = np.cumsum(arrays["sizes"])[:-1]
        for n, (found, bought) in enumerate(zip(np.split(ours, cuts), np.split(arrays["bought"], cuts), strict=True)):
            if len(kept := np.flatnonzero(found >= 0)):
                households, pairs = arrays[f"households.{n}"], arrays[f"pairs.{n}"]
                for block in np.unique(block_of[found[kept]]):
                    old = kept[block_of[found[kept]] == block]
                    new, (by_household, by_pair) = row_of[found[old]], self._own(block)
                    for name, view in by_household.items():
                        if view.size:
                            view[new] = households[name][old].reshape(len(old), view.shape[1])
                    for name, view in by_pair.items():
                        view.flat[_pairs_of(new, self._pair_counts(block))] = pairs[name][_pairs_of(old, bought), 0]
        return int((ours >= 0).sum())


def _pairs_of(rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return ranges((np.cumsum(counts) - counts)[rows], counts[rows])
