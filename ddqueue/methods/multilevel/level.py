"""One level of the hierarchy: the rows shift[i]·x[i] + Σ values[i, j]·(x[i] − x[j]) = f[i] of one rank."""

import ctypes
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddqueue.arrays import Floats, Ints
from ddqueue.kernels import call
from ddqueue.parallel.halo import Halo
from ddqueue.parallel.team import Team

_Callback = ctypes.CFUNCTYPE(ctypes.c_int)
_POINTERS = (
    *("pointers", "columns", "values", "diagonal", "inverse_pivots", "previous", "next"),
    *("stripe_pointers", "stripe_offsets", "stripe_values", "loose_pointers", "loose_columns", "loose_values"),
    *("has_loose", "f", "x", "work", "aggregates", "weights", "coarse", "factors"),
)
_BLOCK = 32

# The share of the fill that the smoother's pivots take into account.
_RELAXATION = 0.95


class _Struct(ctypes.Structure):
    """The Level of kernels/level.h."""

    _fields_ = (
        ("rows", ctypes.c_int64),
        *((name, ctypes.c_void_p) for name in _POINTERS),
        ("exchange", _Callback),
        ("delegate", _Callback),
        ("boost", ctypes.c_double),
        *((name, ctypes.c_int64) for name in ("visits", "before", "after")),
    )


class Level:
    """`log_mass` is the logarithm of the flow through each state, which weighs its row in a coarse one.

    A level leads to a coarser one, or to a copy of itself gathered on every rank, or is solved directly.
    """

    def __init__(self, halo: Halo, pointers: Ints, columns: Ints, failures: list[BaseException]) -> None:
        self.halo, self.team, self.rows = halo, halo.team, halo.owned
        self.size = self.team.sum(self.rows)
        self.pointers, self.columns = (np.asarray(indices, np.int32) for indices in (pointers, columns))
        self.values = np.empty(len(columns), np.float32)
        self.f, self.shift, self.log_mass = (np.empty(self.rows) for _ in range(3))
        self.x = np.empty(halo.extended)
        self.struct = _Struct(rows=self.rows, visits=1)
        self.handle = ctypes.byref(self.struct)
        self.failures = failures
        self.next: Level | None = None
        self._links: dict[str, NDArray[Any]] = {}
        self._link(pointers=self.pointers, columns=self.columns, values=self.values, f=self.f, x=self.x)
        if self.team.size > 1:
            x = self.x
            self.struct.exchange = _callback(lambda: halo.fill(x), failures)

    def _link(self, **arrays: NDArray[Any]) -> None:
        self._links |= arrays
        for name in arrays.keys() & _POINTERS:
            setattr(self.struct, name, arrays[name].ctypes.data)

    def coarsen(self, aggregates: Ints, count: int) -> "Level":
        """Make the next level from `count` aggregates of this rank's rows, with its values. Collective."""
        numbers = self.halo.extend(aggregates + self.team.starts(count)[self.team.rank : self.team.rank + 1])
        ghosts, ghost_places = np.unique(numbers[self.rows :], return_inverse=True)
        extended = np.concatenate([aggregates, count + ghost_places], dtype=np.int32)
        pointers = np.empty(count + 1, np.int32)
        columns, places = np.empty(len(self.columns), np.int32), np.empty(len(self.columns), np.int32)
        width = count + len(ghosts)
        scratch = np.empty(self.rows + count + width + 2, np.int32)
        fine = self.rows, self.pointers, self.columns, extended
        entries = call("aggregate", "coarsen_pattern", *fine, count, width, pointers, columns, places, scratch)
        self.next = Level(Halo(self.team, count, ghosts), pointers, columns[:entries].copy(), self.failures)
        self.struct.coarse = ctypes.addressof(self.next.struct)
        self._link(aggregates=extended, places=places, weights=np.empty(self.rows, np.float32))
        self.pass_values_on()
        return self.next

    def gather(self) -> "Level":
        """Make the next level a copy of all ranks' rows, with its values. Collective."""
        team, first = self.team, int(self.team.starts(self.rows)[self.team.rank])
        numbers = np.concatenate([np.arange(first, first + self.rows), self.halo.ghosts])
        counts, columns = team.concatenate(np.diff(self.pointers)), team.concatenate(numbers[self.columns])
        order = np.lexsort((columns, np.repeat(np.arange(self.size), counts)))
        whole = Level(
            Halo(Team(), self.size, numbers[:0]), np.append(0, counts.cumsum()), columns[order], self.failures
        )
        f, own_x, sizes = self.f, self.x[: self.rows], team.allgather(self.rows)

        def solve_whole() -> None:
            team.comm.Allgatherv(f, [whole.f, sizes])
            whole.cycle()
            own_x[:] = whole.x[first : first + len(own_x)]

        self.next, self.struct.delegate = whole, _callback(solve_whole, self.failures)
        self._link(order=order)
        self.pass_values_on()
        return whole

    def pass_values_on(self) -> None:
        """Bring the next level's values up to date with this one's. Collective."""
        following, join = self.next, self.team.concatenate
        if following is not None and self.struct.delegate:
            following.values[:] = join(self.values)[self._links["order"]]
            following.shift[:], following.log_mass[:] = join(self.shift), join(self.log_mass)
        elif following is not None:
            own = self.handle, self._links["places"], self.shift, self.log_mass
            call("prepare", "coarsen_values", *own, following.shift, following.log_mass)

    def _plan_blocks(self) -> None:
        rows, entries = self.rows, len(self.columns)
        # Sized for the worst case: pages that are never touched cost no memory.
        stripe_pointers, loose_pointers = (
            np.zeros(2 * -(-rows // _BLOCK) + 1, np.int32),
            np.empty(2 * rows + 1, np.int32),
        )
        self._link(stripe_pointers=stripe_pointers, stripe_offsets=np.empty(4 * entries // _BLOCK, np.int32))
        self._link(loose_pointers=loose_pointers, loose_columns=np.empty(entries, np.int32))
        self._link(homes=np.empty(entries, np.uint16), has_loose=np.zeros(-(-rows // _BLOCK), np.int8))
        call("prepare", "plan_blocks", self.handle, self._links["homes"])
        lengths = {"stripe_values": _BLOCK * int(stripe_pointers[-1]), "loose_values": loose_pointers[-1]}
        lengths |= dict.fromkeys(("previous", "next", "inverse_pivots"), rows)
        self._link(**{name: np.zeros(length, np.float32) for name, length in lengths.items()})
        self._link(diagonal=np.empty(rows), work=np.zeros(self.halo.extended))

    def factorise(self) -> None:
        """Make the smoother, or the dense LU, from the present values."""
        if "homes" not in self._links:
            self._plan_blocks()
        call("prepare", "prepare_smoother", self.handle, self._links["homes"], self.shift, _RELAXATION)
        if self.next is None:
            self._link(factors=np.empty(self.rows**2))
            call("prepare", "factor_coarsest", self.handle, self.shift.copy())

    def cycle(self) -> Floats:
        """The approximate solution for `f`, as a view that the next call overwrites. Collective."""
        if call("cycle", "cycle", self.handle):
            raise self.failures.pop()
        return self.x[: self.rows]

    def multiply(self, vector: Floats, less: Floats) -> None:
        """Set `f` to this level's matrix, with `less` taken off its diagonal, times the vector. Collective."""
        if self.team.size > 1:
            self.x[: self.rows], vector = vector, self.x
            self.halo.fill(vector)
        call("cycle", "multiply", self.handle, np.ascontiguousarray(vector), less)


def _callback(action: Callable[[], None], failures: list[BaseException]) -> Any:
    """An exception cannot cross C, so it waits in `failures` while the cycle unwinds."""

    def guarded() -> int:
        try:
            action()
        except BaseException as error:
            failures.append(error)
            return 1
        return 0

    return _Callback(guarded)
