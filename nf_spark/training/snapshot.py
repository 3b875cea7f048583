"""A worker's file in a checkpoint: NumPy arrays in a zip, whose checksums show any damage."""

import zipfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import IO

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from nf_spark.panel.shard import ranges
from nf_spark.training.state import BlockRows

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class Snapshot:
    """Views of all that the rest of a fit depends on. Only the first worker writes the `shared` tensors."""

    shared: list[Tensor]
    blocks: list[BlockRows]
    generators: list[torch.Generator]

    def _arrays(self, with_shared: bool) -> Iterator[tuple[str, np.ndarray]]:
        for n, tensor in enumerate(self.shared if with_shared else ()):
            yield f"shared.{n}", tensor.cpu().numpy()
        for n, generator in enumerate(self.generators):
            yield f"generator.{n}", generator.get_state().numpy()
        yield "ids", np.concatenate([block.ids for block in self.blocks]).astype(str)
        yield "sizes", np.array([len(block.ids) for block in self.blocks])
        yield "bought", np.concatenate([block.pairs for block in self.blocks])
        for n, block in enumerate(self.blocks):
            yield f"households.{n}", block.take(by_pair=False)
            yield f"pairs.{n}", block.take(by_pair=True)

    def write(self, file: IO[bytes], with_shared: bool) -> None:
        """One array at a time, so that households that are streamed from disk need not fit in memory."""
        with zipfile.ZipFile(file, "w") as archive:
            for name, values in self._arrays(with_shared):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, values, allow_pickle=False)

    def read_shared(self, arrays: Arrays) -> None:
        for n, tensor in enumerate(self.shared):
            tensor.copy_(torch.from_numpy(arrays[f"shared.{n}"].reshape(tensor.shape)))

    def read_generators(self, arrays: Arrays) -> None:
        for n, generator in enumerate(self.generators):
            generator.set_state(torch.from_numpy(arrays[f"generator.{n}"]))

    def read_households(self, arrays: Arrays) -> int:
        """Take those of this worker's households that the file has, and count them."""
        sizes = np.array([len(block.ids) for block in self.blocks])
        block_of, row_of = np.arange(len(sizes)).repeat(sizes), ranges(np.zeros_like(sizes), sizes)
        ours = pd.Index(np.concatenate([block.ids for block in self.blocks])).get_indexer(arrays["ids"].astype(object))
        cuts = np.cumsum(arrays["sizes"])[:-1]
        for n, (found, bought) in enumerate(zip(np.split(ours, cuts), np.split(arrays["bought"], cuts), strict=True)):
            if len(kept := np.flatnonzero(found >= 0)):
                households, pairs = arrays[f"households.{n}"], arrays[f"pairs.{n}"]
                for number in np.unique(block_of[found[kept]]):
                    old = kept[block_of[found[kept]] == number]
                    block, new = self.blocks[number], row_of[found[old]]
                    block.put(False, new, households[old])
                    block.put(True, _pairs_of(new, block.pairs), pairs[_pairs_of(old, bought)])
        return int((ours >= 0).sum())


def _pairs_of(rows: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return ranges((np.cumsum(counts) - counts)[rows], counts[rows])
