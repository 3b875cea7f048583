"""The distribution of trained households, as the start and sometimes the prior of new ones."""

import numpy as np
import pyarrow as pa

from nf_spark.model.fitted import NestedFactorization
from nf_spark.training.cpu.tables import HostTable
from nf_spark.training.tables import AdamStep, ParameterTable
from nf_spark.training.threads import Threads

_PEERS = 2000
# Trained means are shrunk, so they spread less than tastes do. Their covariance is inflated by this.
_INFLATION = 3.0


class Peers:
    """The Gaussian that `trained` households' means follow. The `new` ones are put at its centre.

    Where priors are not learned it is also their prior, since there it is early stopping, and not N(0, 1), that kept
    the trained ones from overfitting. Their means are then fitted in whitened coordinates, whose prior is N(0, 1).
    """

    def __init__(self, trained: ParameterTable, new: ParameterTable) -> None:
        self._new, self._free = new, np.flatnonzero(new.free)
        means, log_stds = trained.parameters[:, :, self._free].astype(float)
        self._mean, size = means.mean(0), len(self._free)
        variances, axes = np.linalg.eigh((means - self._mean).T @ (means - self._mean) / len(means))
        self._root = axes * np.sqrt(_INFLATION * variances.clip(min=0))
        self._whitened = ParameterTable(len(new), size, {"whitened": slice(0, size)})
        new.parameters[0][:, self._free], new.parameters[1][:, self._free] = self._mean, log_stds.mean(0)

    def update(self, adam: AdamStep) -> None:
        """Step the new households' means, which consumes their gradient. Their variances stay."""
        new, whitened, size = self._new, self._whitened, len(self._free)
        whitened.gradient[:, :size], whitened.draw[:] = new.gradient[:, self._free] @ self._root, whitened.parameters[0]
        HostTable(whitened, Threads(1)).update(adam)
        new.parameters[0][:, self._free] = self._mean + whitened.parameters[0, :, :size] @ self._root.T
        new.gradient[:] = 0


def trained_rows(model: NestedFactorization) -> pa.Table:
    """The first files hold a random sample of the households that were there from the start."""
    tables: list[pa.Table] = []
    for shard in model.manifest["shards"]:
        size = sum(map(len, tables))
        if size >= _PEERS or (size and shard in model.manifest.get("folded_shards", [])):
            break
        table = model.households.read(shard)
        tables.append(table.filter(table["item.trips"].to_numpy() > 0))
    return pa.concat_tables(tables).slice(0, _PEERS)
