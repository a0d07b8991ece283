"""A chain's transitions in both directions, and an order of its states, as the kernels read them."""

import copy
import functools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ddqueue import kernels
from ddqueue.arrays import Bools, Floats, Ints

# A state is *dense*, like a dense row of a sparse matrix, with over so many transitions plus so many times the mean.
_DENSE_DEGREE, _DENSE_MULTIPLE = 20, 5
# So many transitions show which kinds of step are common.
_SAMPLE = 1000


@dataclass(frozen=True)
class Ordering:
    """The states in the order of elimination, and where each block starts; the last start is their number."""

    order: Ints
    starts: Ints

    @classmethod
    def of(cls, order: Ints, starts: Ints, last: Bools) -> "Ordering":
        """Blocks of the other states, and then the `last` ones as one block."""
        starts = np.append(starts, [len(order), len(last)] if last.any() else len(order))
        return cls(np.append(order, np.flatnonzero(last)).astype(np.int32), starts.astype(np.int32))

    def ending_with(self, kept: Ints) -> "Ordering":
        """The same, with these states of the last block at its very end."""
        others, last = np.split(self.order, [self.starts[-2]])
        return Ordering(np.concatenate([others, last[~np.isin(last, kept)], kept], dtype=np.int32), self.starts)

    @functools.cached_property
    def place(self) -> Ints:
        place = np.empty_like(self.order)
        place[self.order] = np.arange(len(place), dtype=np.int32)
        return place


class Graph:
    """Row i of `into` holds the rates into state i, and row i of `out_of` those out of it. Loops are ignored.

    The `kept` states are not eliminated, and end every order. Without any, whichever state comes last is kept.
    """

    def __init__(self, rates: sparse.spmatrix, kept: Ints | None = None) -> None:
        self.into, self.out_of = _for_kernels(rates.T), _for_kernels(rates)
        self.states, self.transitions = self.into.shape[0], self.into.nnz
        self.degrees = np.diff(self.into.indptr) + np.diff(self.out_of.indptr)
        # A dense state would spoil every band and separator, so it goes last.
        self.dense: Bools = self.degrees > _DENSE_DEGREE + _DENSE_MULTIPLE * 2 * self.transitions / self.states
        self.kept = np.empty(0, np.int32) if kept is None else kept
        self.kept_count = max(len(self.kept), 1)
        self.dense[self.kept] = True

    def slowed(self, speeds: Floats) -> "Graph":
        """The same graph, with the rates out of each state multiplied by its speed."""
        other, into, out_of = copy.copy(self), self.into, self.out_of
        other.into, other.out_of = (
            sparse.csr_matrix((rows.data * factors, rows.indices, rows.indptr), rows.shape)
            for rows, factors in ((into, speeds[into.indices]), (out_of, np.repeat(speeds, np.diff(out_of.indptr))))
        )
        return other

    def sampled_transitions(self) -> tuple[Ints, Ints]:
        """The sources and targets of some transitions, the same at every call."""
        entries = np.random.default_rng(0).integers(self.transitions, size=_SAMPLE)
        return self.into.indices[entries], np.searchsorted(self.into.indptr, entries, side="right") - 1

    def without_loops(self) -> sparse.csr_matrix:
        return sparse.csr_matrix(sparse.triu(self.out_of, 1) + sparse.tril(self.out_of, -1))

    def for_kernels(self, ordering: Ordering | None = None) -> kernels.Struct:
        rows = kernels.struct("elimination", "Rows")
        chain = kernels.struct("elimination", "Ordered")(states=self.states)
        chain.into, chain.out_of = (
            rows(pointers=side.indptr, neighbours=side.indices, rates=side.data) for side in (self.into, self.out_of)
        )
        if ordering is not None:
            chain.order, chain.place, chain.starts = ordering.order, ordering.place, ordering.starts
            chain.blocks = len(ordering.starts) - 1
        return chain


def _for_kernels(matrix: sparse.spmatrix) -> sparse.csr_matrix:
    rows = sparse.csr_matrix(matrix, dtype=np.float64)
    rows.indptr, rows.indices = (np.ascontiguousarray(array, np.int32) for array in (rows.indptr, rows.indices))
    rows.data = np.ascontiguousarray(rows.data)
    return rows
