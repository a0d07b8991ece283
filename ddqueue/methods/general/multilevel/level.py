"""One level of the hierarchy: the rows shift·x[i] + Σ shares[i, j]·(x[i] − x[j]) = f[i] of one rank.

kernels/level.h describes the storage. A level's pattern numbers its rows in the order of the sweeps, but its vectors
are in the stored order: `order` gives the row at each place, and `places` the place of each row.
"""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddqueue import kernels
from ddqueue.arrays import Ints, Singles, zeros
from ddqueue.errors import MethodError
from ddqueue.parallel.halo import Halo
from ddqueue.parallel.team import Team

# As in kernels/level.h.
SLICE, DISCARDED = 8, 32
_MOST_SLOTS = 2**31 - 2 - DISCARDED
_VECTORS = ("inverse_pivots", "fill", "f", "x", "change", "late_change")
_Callback = ctypes.CFUNCTYPE(ctypes.c_int)


class Failures(list[BaseException]):
    """An exception cannot cross C, so one from a callback waits here while the cycle unwinds."""

    def callback(self, action: Callable[[], object]) -> Any:
        def guarded() -> int:
            try:
                action()
            except BaseException as error:
                self.append(error)
                return 1
            return 0

        return _Callback(guarded)

    def run(self, *call: Any) -> None:
        if kernels.run(*call):
            raise self.pop()


class Level:
    """A level leads to a coarser one, or to a copy of itself gathered on every rank, or is solved directly.

    It is made, collectively, from a CSR pattern whose columns past the own rows are `halo`'s ghosts.
    With `numbers_entries`, `entry_slots` gives the slots of that pattern's entries, until their user drops it.
    Below the finest level, `members` counts the chain's states in each, and `sites` are the coarsening's.
    """

    def __init__(
        self, halo: Halo, pointers: Ints, columns: Ints, failures: Failures, numbers_entries: bool = True
    ) -> None:
        self.team, self.rows, self.failures = halo.team, halo.owned, failures
        self.size, slices = self.team.sum(self.rows), -(-self.rows // SLICE)
        self.next: Level | None = None
        self.members: Singles | None = None
        self.chain_size = self.size
        self.sites: Singles | None = None
        self.order, places = zeros(self.rows, np.int32), zeros(halo.extended, np.int32)
        self.places, upper_counts = places[: self.rows], np.empty(self.rows, np.int32)
        pattern = self.rows, pointers, columns
        kernels.run(
            "layout", "schedule_rows", *pattern, self.order, places, upper_counts, _scratch(3 * self.rows + 257)
        )
        lower, upper = np.empty((2, slices + 1), np.int32)
        slots = kernels.run(
            "layout", "size_slices", self.rows, pointers, self.order, upper_counts, slices, lower, upper
        )
        if self.team.any(slots > _MOST_SLOTS):
            raise MethodError("a rank's transitions are too many for 32-bit indices: use more ranks")
        self.halo = self._stored_halo(halo, slices * SLICE)
        places[self.rows :] = np.arange(self.halo.owned, self.halo.extended)
        self.longest_slice = int((np.diff(lower) + np.diff(upper)).max(initial=0))
        self.struct: Any = kernels.struct("cycle", "Level")(
            rows=self.rows,
            slices=slices,
            width=self.halo.extended,
            slots=slots,
            lower=lower,
            upper=upper,
            columns=zeros(slots, np.int32),
            runs=np.empty(slots // SLICE, np.int32),
            mirrors=zeros(int(lower[-1]), np.int32),
            passes=np.empty(slices, np.uint8),
            shares=zeros(slots + DISCARDED + 1, np.float32),
            log_mass=None,
            occupancy=None,
            visits=1,
            delegate=None,
            **{name: self.vector() for name in _VECTORS},
        )
        self.entry_slots: Any = zeros(len(columns) + 1, np.int32) if numbers_entries else None
        kernels.run("layout", "fill_slices", self.struct, pointers, columns, self.order, places, self.entry_slots)
        kernels.run("layout", "find_mirrors", self.struct)
        self.f: Singles = self.struct.f[: self.rows]
        self.x: Singles = self.struct.x[: self.rows]
        if self.team.size > 1:
            # The callback must not hold the level itself, or only the garbage collector could free it.
            fill, x = self.halo.fill, self.struct.x
            self.struct.exchange = failures.callback(lambda: fill(x))

    def _stored_halo(self, halo: Halo, owned: int) -> Halo:
        """The same ghosts, for vectors in the stored order that are filled up to `owned` places."""
        if self.team.size == 1:
            return Halo(self.team, owned, halo.ghosts)
        first = self.team.starts(owned)[self.team.rank : self.team.rank + 1]
        return Halo(self.team, owned, halo.extend(self.places + first)[self.rows :])

    def vector(self, dtype: type[np.generic] = np.float32) -> NDArray[Any]:
        """Zeros, with room after them for the kernels' last short vector."""
        return zeros(self.halo.extended + SLICE, dtype)[: self.halo.extended]

    def entries(self, places: Ints) -> tuple[Ints, Ints]:
        """The entries of the rows at some places: for each, its row's number among those, and its slot."""
        slices, lanes = np.divmod(places, SLICE)
        bounds = np.stack([self.struct.lower, self.struct.upper], axis=1)
        starts = bounds[slices].ravel()
        counts = (bounds[slices + 1].ravel() - starts) // SLICE
        slots = np.repeat(starts + lanes.repeat(2) - SLICE * (counts.cumsum() - counts), counts)
        slots += SLICE * np.arange(len(slots))
        rows = np.repeat(np.arange(len(counts)) // 2, counts)
        real = self.struct.columns[slots] != places[rows]
        return rows[real], slots[real]

    def coarsen(self, aggregates: Ints, count: int) -> "Level":
        """Make the next level from each place's number among `count` aggregates. Collective."""
        team, struct, extended, ghosts = self.team, self.struct, self.vector(np.int32), np.empty(0, np.int64)
        extended[: self.rows] = aggregates
        if team.size > 1:
            numbers = self.halo.extend(extended[: self.halo.owned] + team.starts(count)[team.rank : team.rank + 1])
            ghosts, ghost_places = np.unique(numbers[self.halo.owned :], return_inverse=True)
            extended[self.halo.owned :] = count + ghost_places
        halo, pointers = Halo(team, count, ghosts), np.empty(count + 1, np.int32)
        columns, links, starts = (
            zeros(struct.slots + 1, np.int32),
            zeros(struct.slots, np.int32),
            _scratch(self.halo.owned),
        )
        results = pointers, columns, links, starts, _scratch(count + 1 + halo.extended)
        used = kernels.run("layout", "link_aggregates", struct, extended, count, halo.extended, *results)
        self.next = coarse = Level(halo, pointers, columns[:used], self.failures)
        halo.close()
        # The pattern has served, and its memory is quicker to use again than fresh.
        struct.coarse, coarse_slots = coarse.struct, columns
        kernels.run("layout", "link_slots", struct, links, starts, coarse.entry_slots, coarse_slots)
        del coarse.entry_slots
        extended[: self.rows] = coarse.places.take(aggregates)
        struct.aggregates, struct.coarse_slots, struct.weights = extended, coarse_slots, self.vector()
        coarse.members, coarse.chain_size = coarse.vector(), self.chain_size
        kernels.run("layout", "count_members", struct, self.members, coarse.members)
        return coarse

    def gather(self) -> "Level":
        """Make the next level a copy of all ranks' rows. Collective."""
        team, first = self.team, self.team.starts(self.rows)[self.team.rank]
        numbers = np.zeros(self.halo.owned, np.int64)
        numbers[: self.rows] = first + self.order
        rows, self.own_slots = self.entries(self.places)
        pointers = np.append(0, team.concatenate(np.bincount(rows, minlength=self.rows)).cumsum()).astype(np.int32)
        columns = team.concatenate(self.halo.extend(numbers)[self.struct.columns[self.own_slots]]).astype(np.int32)
        self.next = whole = Level(Halo(Team(), self.size, numbers[:0]), pointers, columns, self.failures)
        # The places on the whole level of this rank's rows, and of all ranks' rows one after the other.
        self.own_places = own_places = whole.places[numbers[: self.rows]]
        self.whole_places = whole_places = team.concatenate(own_places)
        whole.members, whole.chain_size = whole.vector(), self.chain_size
        whole.members[whole_places] = 1 if self.members is None else team.concatenate(self.members[: self.rows])
        f, x, sizes, gathered = self.f, self.x, team.allgather(self.rows), np.empty(self.size, np.float32)

        def solve_whole() -> None:
            team.comm.Allgatherv(f, [gathered, sizes])
            whole.f[whole_places] = gathered
            x[:] = whole.cycle()[own_places]

        self.struct.delegate = self.failures.callback(solve_whole)
        return whole

    @property
    def is_gathered(self) -> bool:
        return self.struct.delegate is not None

    def work(self) -> float:
        """The rough cost of a visit on all ranks, in units of one entry. A row costs as much as four. Collective."""
        return self.team.sum(float(4 * self.rows + self.struct.slots))

    def copy_to_whole(self, values: NDArray[Any], whole_values: NDArray[Any]) -> None:
        """From a gathered level's slots to those of its copy. Collective."""
        assert self.next is not None
        whole_values[self.next.entry_slots[:-1]] = self.team.concatenate(values[self.own_slots])

    def factorise(self, shift: float, masses: NDArray[Any]) -> None:
        """Make the smoother, or the dense LU, from the present shares. Collective."""
        self.struct.shift = shift
        if self.is_gathered:
            return
        heaviest = int(masses.argmax()) if self.rows else -1
        if self.next is None:
            self.struct.factors = np.empty((self.rows + 1) * self.rows)
            kernels.run("prepare", "factorise_coarsest", self.struct, heaviest)
        else:
            mass = float(masses[heaviest]) if self.rows else -np.inf
            kernels.run("prepare", "find_pivots", self.struct, heaviest if mass == self.team.max(mass) else -1)

    def cycle(self) -> Singles:
        """The approximate solution for `f`, as a view that the next call overwrites. Collective."""
        self.failures.run("cycle", "cycle", self.struct)
        return self.x

    def propagate(self, error: Singles, less: Singles) -> Singles:
        """What a cycle leaves of an error, for the matrix less its shift and diag(`less`), as a view. Collective."""
        if self.next is not None and self.is_gathered:
            whole = np.empty((2, self.size), np.float32)
            whole[:, self.whole_places] = self.team.concatenate(error), self.team.concatenate(less)
            self.x[:] = self.next.propagate(*whole)[self.own_places]
        else:
            self.failures.run("cycle", "propagate_error", self.struct, error, less)
        return self.x

    def clear(self) -> None:
        """After an overflow: what is left in the vectors would spoil the next cycle, even when multiplied by zero."""
        for name in _VECTORS:
            getattr(self.struct, name).fill(0)


def _scratch(length: int) -> Ints:
    """Pages that are never touched cost no memory."""
    return np.empty(length, np.int32)
