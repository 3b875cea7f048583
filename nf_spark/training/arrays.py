"""The arrays that grow with a worker's households: in RAM up to a budget, and then in memory-mapped temporary files.

A step reads one block, so the system pages such a file in as training streams through it, and drops the rest at will.
"""

import math
import os
import tempfile
import weakref
from dataclasses import fields, replace
from typing import Any

import numpy as np

from nf_spark.errors import NFSparkError
from nf_spark.simd.lanes import zeros

# The size of the first files. Later ones are larger, since each holds a file descriptor.
_FILE_BYTES = 2**26


class ArrayStore:
    def __init__(self, budget_bytes: float) -> None:
        self._room, self._free = budget_bytes, np.empty(0, np.uint8)
        self.on_disk = 0

    def zeros(self, *shape: int, dtype: Any = np.float32) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size <= self._room or not size:
            held, self._room = zeros(*shape, dtype=dtype), self._room - size
            weakref.finalize(held.base, self._release, size).atexit = False
            return held
        if size > len(self._free):
            self._free = _scratch(max(size, _FILE_BYTES, self.on_disk // 8))
        self.on_disk += size
        memory, self._free = self._free[:size], self._free[-(-size // 64) * 64 :]
        return memory.view(dtype).reshape(shape)

    def _release(self, size: int) -> None:
        self._room += size

    def keep(self, values: np.ndarray) -> np.ndarray:
        kept = self.zeros(*values.shape, dtype=values.dtype)
        kept[...] = values
        return kept

    def keep_fields(self, record: Any) -> Any:
        """The same for a dataclass of arrays."""
        return replace(record, **{field.name: self.keep(getattr(record, field.name)) for field in fields(record)})


def _scratch(size: int) -> np.ndarray:
    """The file is unlinked, so it goes when its arrays do, or the process."""
    try:
        with tempfile.TemporaryFile() as file:
            # A disk that filled up later would kill the process without a word.
            os.posix_fallocate(file.fileno(), 0, size) if hasattr(os, "posix_fallocate") else file.truncate(size)
            return np.asarray(np.memmap(file, np.uint8, "r+", shape=(size,)))
    except OSError as error:
        raise NFSparkError(
            f"Households beyond train.memory_mb go to {tempfile.gettempdir()}, which cannot take them: "
            f"{error.strerror}. Set TMPDIR to a larger disk, raise train.memory_mb, or add workers."
        ) from None
