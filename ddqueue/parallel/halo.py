"""The exchange of values between a rank's own states and other ranks' copies of them (ghosts)."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddqueue.arrays import Floats, Ints
from ddqueue.parallel import petsc
from ddqueue.parallel.team import Team


class Halo:
    """A PETSc scatter. An *extended* array holds a rank's own values, then those of its ghosts."""

    def __init__(self, team: Team, owned: int, ghosts: Ints) -> None:
        self.team, self.owned, self.ghosts = team, owned, ghosts
        self.extended = owned + len(ghosts)

    @functools.cached_property
    def _scatter(self) -> tuple[Any, Any, Any]:
        module = petsc.load()
        # These buffers are never touched, so they take no memory: every exchange places its own.
        own = module.Vec().createWithArray(np.empty(self.owned), (self.owned, None), comm=self.team.comm)
        copies = module.Vec().createWithArray(np.empty(len(self.ghosts)), comm=module.COMM_SELF)
        wanted = module.IS().createGeneral(petsc.indices(self.ghosts), comm=module.COMM_SELF)
        scatter = module.Scatter().create(own, wanted, copies, None)
        wanted.destroy()
        return scatter, own, copies

    def close(self) -> None:
        """Free the PETSc objects, which hold on to the communicator. Collective."""
        for item in vars(self).pop("_scatter", ()):
            item.destroy()

    def _exchange(self, values: Floats, reverse: bool) -> None:
        if self.team.size == 1:
            return
        scatter, own, copies = self._scatter
        own.placeArray(values[: self.owned])
        copies.placeArray(values[self.owned :])
        if reverse:
            scatter.scatter(copies, own, addv=True, mode=True)
        else:
            scatter.scatter(own, copies)
        own.resetArray()
        copies.resetArray()

    def fill(self, extended: Floats) -> None:
        """Overwrite the ghost part of an extended array with its owners' values. Collective."""
        self._exchange(extended, reverse=False)

    def extend(self, values: NDArray[Any]) -> NDArray[Any]:
        """The values followed by their ghosts (`values` itself on one rank). Integers are exact to 2⁵³."""
        if self.team.size == 1:
            return values
        extended = np.empty(self.extended)
        extended[: self.owned] = values
        self.fill(extended)
        return extended.astype(values.dtype, copy=False)

    def fold(self, extended: Floats) -> Floats:
        """Add the ghost part to its owners, in place, and return the own part. Collective."""
        self._exchange(extended, reverse=True)
        return extended[: self.owned]
