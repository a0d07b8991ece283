"""A continuous-time Markov chain whose rows are shared out among ranks."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ddqueue import kernels
from ddqueue.arrays import Bools, Floats, Ints
from ddqueue.chain.grid import Grid
from ddqueue.errors import MethodError
from ddqueue.numerics.plain_weights import plain_weights
from ddqueue.parallel.halo import Halo
from ddqueue.parallel.team import Route, Team, owners

# Within a rank, indices have 32 bits; across ranks, 64.
MOST_LOCAL_ENTRIES = 2**31 - 1


def chain_bytes(states: float, transitions: float) -> float:
    """A key, a row pointer and an outflow for each state, and a source and a rate for each transition."""
    return 20 * states + 12 * transitions


@dataclass(frozen=True, eq=False)
class Chain:
    """The balance equations are outflow ⊙ p = inflow · halo.extend(p), so A = diag(outflow) − inflow.

    States are numbered rank by rank, from `starts[rank]`. `inflow[i, j]` is the positive rate from j
    into this rank's state i ≠ j; its columns are the own states and then the ghosts, sorted in each
    row. `keys` places the own states on the grid.
    """

    team: Team
    grid: Grid
    keys: Ints
    starts: Ints
    inflow: sparse.csr_matrix
    halo: Halo

    @property
    def size(self) -> int:
        """The number of states on all ranks."""
        return int(self.starts[-1])

    @property
    def owned(self) -> int:
        return len(self.keys)

    @functools.cached_property
    def outflow(self) -> Floats:
        """Each own state's total rate out. Collective on first use."""
        return self.halo.fold(self.inflow.T @ np.ones(self.owned))

    @property
    def kernel_rows(self) -> tuple[int, Ints, Ints, Floats]:
        """`inflow` as the kernels take it."""
        return self.owned, self.inflow.indptr, self.inflow.indices, self.inflow.data

    def numbers(self) -> Ints:
        """The common number of each column: the own states, then the ghosts."""
        first = self.starts[self.team.rank]
        return np.concatenate([np.arange(first, first + self.owned), self.halo.ghosts])

    def extended_keys(self) -> Ints:
        """The key of each column. Collective."""
        keys, extend = self.keys, self.halo.extend
        if self.team.size == 1:
            return keys
        # The halo carries doubles, which hold half a key exactly.
        return (
            extend(keys)
            if math.prod(self.grid.shape) <= 2**53
            else extend(keys >> 32) << 32 | extend(keys & 0xFFFFFFFF)
        )

    def rows(self) -> Ints:
        """The row of each entry of `inflow`."""
        return np.repeat(np.arange(self.owned, dtype=np.int32), np.diff(self.inflow.indptr))

    @classmethod
    def from_rows(cls, team: Team, grid: Grid, keys: Ints, pointers: Ints, sources: Ints, rates: Floats) -> "Chain":
        """From each rank's rows in CSR form, where `sources` holds common numbers. Collective."""
        starts = team.starts(len(keys))
        if team.any(len(rates) > MOST_LOCAL_ENTRIES):
            raise MethodError(f"a rank holds at most {MOST_LOCAL_ENTRIES:,} transitions: use more ranks")
        ghosts = np.empty(0, np.int64)
        if team.size > 1:
            foreign = np.flatnonzero((sources < starts[team.rank]) | (sources >= starts[team.rank + 1]))
            ghosts, places = np.unique(sources[foreign].astype(np.int64), return_inverse=True)
            sources = sources - int(starts[team.rank])
            sources[foreign] = len(keys) + places
        shape = len(keys), len(keys) + len(ghosts)
        columns = sources.astype(np.int32, copy=False)
        inflow = sparse.csr_matrix((rates, columns, pointers.astype(np.int32, copy=False)), shape=shape)
        inflow.sum_duplicates()
        return cls(team, grid, keys, starts, inflow, Halo(team, len(keys), ghosts))

    @classmethod
    def from_transitions(
        cls, team: Team, grid: Grid, keys: Ints, sources: Ints, targets: Ints, rates: Floats
    ) -> "Chain":
        """From transitions between common numbers, held by any ranks. Loops and zero rates are dropped."""
        starts = team.starts(len(keys))
        real = (sources != targets) & (rates > 0)
        if team.size == 1:
            rates = rates if real.all() else np.where(real, rates, 0)
        else:
            sources, targets, rates = sources[real], targets[real], rates[real]
            route = Route(team, owners(starts, targets))
            sources, targets = route.send(sources.astype(np.int64)), route.send(targets.astype(np.int64))
            rates, targets = route.send(rates), targets - starts[team.rank]
        rows = sparse.csr_matrix((rates, (targets, sources)), shape=(len(keys), int(starts[-1])))
        rows.eliminate_zeros()
        return cls.from_rows(team, grid, keys, rows.indptr, rows.indices, rows.data)

    def restricted(self, keep: Bools) -> "Chain":
        """The chain on some of the states, without the transitions to or from the others. Collective."""
        count, inflow = np.count_nonzero(keep), self.inflow
        starts = self.team.starts(count)
        numbers: Ints = np.full(self.owned, -1, np.int32 if starts[-1] < 2**31 else np.int64)
        numbers[keep] = np.arange(starts[self.team.rank], starts[self.team.rank + 1], dtype=numbers.dtype)
        numbers = self.halo.extend(numbers)
        if kernels.load("rows") is None or numbers.dtype != np.int32:
            kept = inflow[np.flatnonzero(keep)][:, np.flatnonzero(numbers >= 0)]
            pointers, sources, rates = kept.indptr, numbers[numbers >= 0][kept.indices], kept.data
        else:
            pointers, sources, rates = (
                np.empty(count + 1, np.int32),
                np.empty_like(inflow.indices),
                np.empty(inflow.nnz),
            )
            kernels.run("rows", "keep_states", *self.kernel_rows, numbers, pointers, sources, rates)
            sources.resize(pointers[-1], refcheck=False)
            rates.resize(pointers[-1], refcheck=False)
        return Chain.from_rows(self.team, self.grid, self.keys[keep], pointers, sources, rates)

    def gathered(self) -> "Chain":
        """The whole chain, in the common numbering, as a one-process chain on every rank. Collective."""
        if self.team.size == 1:
            return self
        join = self.team.concatenate
        pointers = np.append(0, np.cumsum(join(np.diff(self.inflow.indptr))))
        sources = join(self.numbers()[self.inflow.indices])
        return Chain.from_rows(Team(), self.grid, join(self.keys), pointers, sources, join(self.inflow.data))

    def own_part(self, whole: Floats) -> Floats:
        """This rank's part of a vector over all states."""
        return whole[self.starts[self.team.rank] : self.starts[self.team.rank + 1]]

    def scaled_inflow(self, log_guess: Floats) -> sparse.csr_matrix:
        """B with B[i, j] = inflow[i, j]·g[j] / (outflow[i]·g[i]), for g = exp(log_guess). Collective.

        The ratio u = p / g solves u = B u. Nothing underflows, and B·1 − 1 is each state's imbalance.
        """
        counts = np.diff(self.inflow.indptr)
        entries = self.halo.extend(log_guess)[self.inflow.indices]
        entries -= np.repeat(log_guess, counts)
        np.exp(np.minimum(entries, 600, out=entries), out=entries)
        entries *= self.inflow.data
        entries /= np.repeat(self.outflow, counts)
        return sparse.csr_matrix((entries, self.inflow.indices, self.inflow.indptr), shape=self.inflow.shape)

    def imbalance(self, log_guess: Floats) -> Floats:
        """Each state's flow in over its flow out, less 1. Collective."""
        if self.size == 1:
            return np.zeros(self.owned)
        if kernels.load("sums") is None:
            return self.scaled_inflow(log_guess) @ np.ones(self.halo.extended) - 1
        logs, imbalance = np.ascontiguousarray(self.halo.extend(log_guess), np.float64), np.empty(self.owned)
        weights = plain_weights(logs, self.outflow)
        kernel, values = ("imbalances", logs) if weights is None else ("plain_imbalances", weights)
        kernels.run("sums", kernel, *self.kernel_rows, self.outflow, values, imbalance)
        return imbalance
