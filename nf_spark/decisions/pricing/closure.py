"""The best prices under ladders alone. That is a maximum-weight closure, which a minimum cut solves exactly."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import breadth_first_order, connected_components, maximum_flow

from nf_spark.decisions.pricing.bounds import TOLERANCE
from nf_spark.decisions.pricing.candidates import Candidates
from nf_spark.decisions.pricing.ladders import Ladders, Side

# SciPy's capacities are 32-bit integers.
_UNCUTTABLE = 2**30 - 1
# Each phase of Dinic's algorithm visits a whole graph, so unrelated parts are cut in batches of about this many nodes.
_BATCH = 4_000


class Rungs(NamedTuple):
    """Every candidate of every member on one side of the ladders. A `level` is a rank, and compares within a ladder."""

    member: np.ndarray
    ladder: np.ndarray
    candidate: np.ndarray
    level: np.ndarray


def rungs_of(ladders: Ladders, candidates: Candidates) -> tuple[Rungs, Rungs]:
    """The cheap side and the dear side. A plan obeys a ladder if no cheap level in it is above a dear one."""

    def keys(side: Side, slack: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        member, candidate = candidates.of(side.group)
        return (
            member,
            candidate,
            side.ladder[member] + 1j * (candidates.log_price[candidate] + side.offset[member] + slack),
        )

    cheap, dear = keys(ladders.cheap, 0), keys(ladders.dear, TOLERANCE)
    levels = np.unique(cheap[2])
    first, second = (
        Rungs(member, key.real.astype(int), candidate, np.searchsorted(levels, key, "right") - 1)
        for member, candidate, key in (cheap, dear)
    )
    return first, second


class Closure:
    """A candidate's node says that its group's price is at least that high. A level's node says so of a cheap side."""

    def __init__(self, ladders: Ladders, candidates: Candidates) -> None:
        self._ladders, self._candidates = ladders, candidates
        cheap, dear = rungs_of(ladders, candidates)
        n, levels = len(candidates), int(cheap.level.max(initial=-1)) + 1
        ladder = np.full(levels + 1, -1)
        ladder[cheap.level] = cheap.ladder
        # The lowest prices are a plan, so the nodes of the lowest candidates always hold, and need no edges.
        self._raised = np.diff(candidates.group, prepend=-1) == 0
        linked = np.isin(candidates.group, np.r_[ladders.cheap.group, ladders.dear.group])
        chain = np.flatnonzero(linked & self._raised & np.roll(self._raised, 1))
        above = np.flatnonzero(ladder[1:] == ladder[:-1]) + 1
        pushes = self._raised[cheap.candidate]
        # A level above that of a dear candidate implies the next candidate.
        too_low = (ladder[dear.level + 1] == dear.ladder) & np.roll(self._raised, -1)[dear.candidate]
        tails = np.r_[chain, n + above, cheap.candidate[pushes], n + dear.level[too_low] + 1]
        heads = np.r_[chain - 1, n + above - 1, n + cheap.level[pushes], dear.candidate[too_low] + 1]
        self._implies = csr_matrix((np.ones(len(tails), bool), (tails, heads)), (n + levels, n + levels))
        self._part = connected_components(self._implies, directed=False)[1]

    def best(self, value: np.ndarray) -> np.ndarray:
        """[groups] The candidates with the highest total `value` [candidates] that obey every ladder."""
        candidates, plan = self._candidates, self._candidates.best(value)
        if not len(self._ladders):
            return plan
        log_price = candidates.log_price[plan]
        broken = np.flatnonzero(self._ladders.floors(log_price).bound > log_price + TOLERANCE)
        if not len(broken):
            return plan
        nodes = np.flatnonzero(np.isin(self._part, self._part[plan[broken] + 1]))
        nodes = nodes[np.argsort(self._part[nodes], kind="stable")]
        weight, holds = np.zeros(len(self._part)), np.zeros(len(self._part), bool)
        weight[: len(value)] = np.diff(value, prepend=0)
        holds[: len(value)] = np.arange(len(value)) <= plan[candidates.group]
        starts = np.flatnonzero(np.diff(self._part[nodes], prepend=-1))
        for batch in np.split(nodes, starts[np.flatnonzero(np.diff(starts // _BATCH)) + 1]):
            part = np.unique(self._part[batch], return_inverse=True)[1]
            scale = np.bincount(part, np.abs(weight[batch]))[part] + 1e-300
            holds[batch] = _closure(self._implies[batch][:, batch].tocoo(), weight[batch] / scale)
        return candidates.starts + np.add.reduceat(holds[: len(value)] & self._raised, candidates.starts)


def _closure(implies: csr_matrix, weight: np.ndarray) -> np.ndarray:
    """[nodes] The heaviest set that no edge leaves. In each connected part, the weights' sizes add up to 1 at most."""
    source, sink, node = len(weight), len(weight) + 1, np.arange(len(weight))
    tails = np.r_[implies.row, np.where(weight > 0, source, node)]
    heads = np.r_[implies.col, np.where(weight > 0, node, sink)]
    capacity = np.r_[np.full(implies.nnz, _UNCUTTABLE), np.rint(np.abs(weight) * 0.99 * _UNCUTTABLE)].astype(np.int32)
    graph = csr_matrix((capacity, (tails, heads)), (sink + 1, sink + 1))
    residual = (graph - maximum_flow(graph, source, sink).flow) > 0
    return np.isin(node, breadth_first_order(residual, source, return_predecessors=False))
