"""The exchange of values between a rank's own states and other ranks' copies of them (ghosts)."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddqueue.arrays import Floats, Ints
from ddqueue.parallel import petsc
from ddqueue.parallel.team import Team, owners

# Freeing a forest is collective, so it cannot be left to the garbage collector, whose timing differs between ranks.
_forests: dict["Halo", Any] = {}


class Halo:
    """A PETSc star forest. An *extended* array holds a rank's own values, then those of its ghosts."""

    def __init__(self, team: Team, owned: int, ghosts: Ints) -> None:
        self.team, self.owned, self.ghosts = team, owned, ghosts
        self.extended = owned + len(ghosts)

    def _open(self) -> Any:
        starts = self.team.starts(self.owned)
        ranks = owners(starts, self.ghosts)
        forest = _forests[self] = petsc.load().SF().create(self.team.comm)
        forest.setGraph(self.owned, None, petsc.indices(np.stack([ranks, self.ghosts - starts[ranks]], 1).ravel()))
        return forest

    def close(self) -> None:
        """Free the PETSc object, which holds on to the communicator. The next exchange makes another. Collective."""
        if self in _forests:
            _forests.pop(self).destroy()

    def _exchange(self, values: NDArray[Any], reduction: str | None) -> None:
        if self.team.size == 1:
            return
        forest = _forests[self] if self in _forests else self._open()
        unit, operation = _handles(values.dtype, reduction or "REPLACE")
        own, copies = values[: self.owned], values[self.owned :]
        if reduction:
            forest.reduceBegin(unit, copies, own, operation)
            forest.reduceEnd(unit, copies, own, operation)
        else:
            forest.bcastBegin(unit, own, copies, operation)
            forest.bcastEnd(unit, own, copies, operation)

    def fill(self, extended: NDArray[Any]) -> None:
        """Overwrite the ghost part of a contiguous extended array with its owners' values. Collective."""
        self._exchange(extended, None)

    def extend(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values followed by their ghosts (`values` itself on one rank). Integers are exact to 2⁵³."""
        if self.team.size == 1:
            return values
        extended = np.empty(self.extended)
        extended[: self.owned] = values
        self.fill(extended)
        return extended.astype(values.dtype, copy=False)

    def fold(self, extended: Floats, reduction: str = "SUM") -> Floats:
        """Add the ghost part to its owners, or take the "MAX", in place, and return the own part. Collective."""
        self._exchange(extended, reduction)
        return extended[: self.owned]


def close_halos(team: Team) -> None:
    """Close every halo on the team's communicator. Collective."""
    for halo in [halo for halo in _forests if halo.team.comm == team.comm]:
        halo.close()


@functools.cache
def _handles(dtype: np.dtype[Any], operation: str) -> tuple[Any, Any]:
    from mpi4py import MPI

    return {"float64": MPI.DOUBLE, "float32": MPI.FLOAT}[dtype.name], getattr(MPI, operation)
