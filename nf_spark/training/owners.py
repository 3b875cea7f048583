"""A large catalogue's rows among several workers. Row r belongs to worker r mod N, who draws it and updates it.

For each step a worker tells the owners which rows its batches use, gets their draws, and returns their gradients. The
means of other workers' rows, which only derived residuals read, are brought up to date after each pass.
"""

from collections.abc import Callable, Iterable

import numpy as np
import torch

from nf_spark.distributed.group import Chore, Group, Pending
from nf_spark.training.engine import WorkingTable
from nf_spark.training.tables import ParameterTable


class RowOwners:
    """`wanted` has, by owner, the rows that this worker uses in the step. `asked` has, by worker, those of its own rows
    that the others use. Neither has any under its own rank. `active` are its own rows that any worker uses.
    """

    def __init__(self, group: Group, table: ParameterTable) -> None:
        table.keep_state_of(group.rank, group.size)
        self._group, self._table = group, table
        # Columns of data are in no message.
        table.draw[:] = table.parameters[0]
        self.wanted: list[np.ndarray] = []
        self.asked: list[np.ndarray] = []
        self.active = np.zeros(0, np.int64)

    def flags(self) -> np.ndarray:
        """[rows, and some beyond] In which to mark the rows in use."""
        unit = 8 * self._group.size
        return np.zeros(-(-len(self._table) // unit) * unit, bool)

    def start_asking(self, used: np.ndarray) -> Callable[[], None]:
        """Requests travel as bitmaps. The result's function waits for them, and sets the three attributes."""
        group, by_owner = self._group, np.ascontiguousarray(used.reshape(-1, self._group.size).T)
        one_each = [1] * group.size
        pending = group.start_exchange(torch.from_numpy(np.packbits(by_owner, 1)), one_each, one_each)

        def rows(flags: np.ndarray, owner: int) -> np.ndarray:
            return np.flatnonzero(flags) * group.size + owner

        def receive() -> None:
            by_worker = np.unpackbits(pending.wait().numpy(), 1).view(bool)
            self.active = rows(np.logical_or.reduce(by_worker), group.rank)
            by_worker[group.rank] = by_owner[group.rank] = False
            self.wanted = [rows(flags, owner) for owner, flags in enumerate(by_owner)]
            self.asked = [rows(flags, group.rank) for flags in by_worker]

        return receive

    def share_draws(self, options: WorkingTable, chores: Iterable[Chore]) -> None:
        """The `active` rows must have been drawn."""
        pending = self._start(options.draws_of(np.concatenate(self.asked)), self.asked, self.wanted)
        options.set_draws(np.concatenate(self.wanted), pending.after(chores))

    def start_returning(self, options: WorkingTable) -> Callable[[Iterable[Chore]], None]:
        """The result's function waits for the gradients of this worker's rows, and adds them in order of rank."""
        pending = self._start(options.pop_gradients(np.concatenate(self.wanted)), self.wanted, self.asked)

        def receive(chores: Iterable[Chore]) -> None:
            by_worker = pending.after(chores).split(list(map(len, self.asked)))
            for rows, gradients in zip(self.asked, by_worker, strict=True):
                options.add_gradients(rows, gradients)

        return receive

    def _start(self, values: torch.Tensor, to: list[np.ndarray], coming: list[np.ndarray]) -> Pending:
        return self._group.start_exchange(values, list(map(len, to)), list(map(len, coming)))

    def share_parameters(self) -> None:
        for owner in set(range(self._group.size)) - {self._group.rank}:
            self._table.parameters[:, owner :: self._group.size] = 0
        self._group.sum_array(self._table.parameters)
