"""The weights with which a coarse row is the mean of its aggregate's rows."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddqueue import kernels
from ddqueue.arrays import Singles
from ddqueue.methods.general.multilevel.level import Level

# A walk lasts this many steps on average, which bounds the occupancy so that a float holds it. On a large chain it
# lasts this many for each state: unless it can cross the grid, the deepest levels' weights make the cycle unstable.
_LEAST_LIFE, _LIFE_PER_STATE = 1e4, 0.1
# The discount takes at most this share of the smaller of two opposite flows, so that it cuts no link.
_MOST_CUT = 0.5
# Sweeps in each update. The occupancy carries over, so it converges along with the iterate.
_FINE_SWEEPS, _COARSE_SWEEPS, _COARSEST_SWEEPS = 1, 2, 10


class Weighting(ABC):
    """A state's weight is its share of its aggregate's *mass*. All methods are collective."""

    @abstractmethod
    def begin(self, finest: Level) -> None:
        """Give the finest level room for its masses, before it is linearised."""

    @abstractmethod
    def masses(self, level: Level) -> NDArray[Any]:
        """The own states' masses, or their logarithms, as a view."""

    def improve(self, level: Level) -> None:  # noqa: B027
        """Bring the level's masses in line with its shares."""

    @abstractmethod
    def pass_down(self, level: Level, coarse: Level) -> None:
        """Set the shares and masses of the next level, which may be a gathered copy."""

    def pass_up(self, levels: Sequence[Level]) -> None:  # noqa: B027
        """Ends an update of all the levels."""

    def _copy_to_whole(self, level: Level, whole: Level) -> None:
        level.copy_to_whole(level.struct.shares, whole.struct.shares)
        self.masses(whole)[level.whole_places] = level.team.concatenate(self.masses(level))


class ByFlow(Weighting):
    """The mass is the flow through the state, as in aggregation-disaggregation. No weak coupling escapes it."""

    def begin(self, finest: Level) -> None:
        finest.struct.log_mass, finest.struct.occupancy = finest.vector(np.float64), None

    def masses(self, level: Level) -> NDArray[Any]:
        return level.struct.log_mass[: level.rows]

    def pass_down(self, level: Level, coarse: Level) -> None:
        if coarse.struct.log_mass is None:
            coarse.struct.log_mass = coarse.vector(np.float64)
        if level.is_gathered:
            self._copy_to_whole(level, coarse)
        else:
            kernels.run("prepare", "weigh_by_flow", level.struct)
            kernels.run("prepare", "coarsen_shares", level.struct)


@dataclass(frozen=True)
class ByOccupancy(Weighting):
    """The mass is the time that walks spend in the state, when one starts from every state and follows the shares.

    Such a walk is the chain run backwards, and a state's error is the sum of the residuals that its walk meets. Flows
    give a good cycle only in a norm that ignores unlikely states: on a slope, they make a coarse row the row of one
    corner. The occupancy g solves gᵀ(I − P + leak) = 1ᵀ. It follows the flows where the walks linger, but is nowhere
    below 1, so the rows diag(g)·(I − P) are diagonally dominant both ways in a norm that sees every state (Notay 2010).

    Constant corrections on aggregates that are two states wide keep the drift of these rows but double their diffusion.
    So the part `discount` of the mean of the two opposite flows between aggregates is taken off both.
    """

    discount: float

    def begin(self, finest: Level) -> None:
        finest.struct.log_mass = None
        if finest.struct.occupancy is None:
            finest.struct.occupancy = finest.vector()

    def masses(self, level: Level) -> NDArray[Any]:
        return level.struct.occupancy[: level.rows]

    def improve(self, level: Level) -> None:
        self._sweep(level, _FINE_SWEEPS if level.members is None else _COARSE_SWEEPS)

    def pass_down(self, level: Level, coarse: Level) -> None:
        if coarse.struct.occupancy is None:
            coarse.struct.occupancy = coarse.vector()
        if level.is_gathered:
            self._copy_to_whole(level, coarse)
        else:
            kernels.run("occupancy", "weigh_by_occupancy", level.struct)
            kernels.run("prepare", "coarsen_shares", level.struct)
            kernels.run("occupancy", "discount_diffusion", coarse.struct, coarse.sites, self.discount, _MOST_CUT)

    def pass_up(self, levels: Sequence[Level]) -> None:
        self._sweep(levels[-1], _COARSEST_SWEEPS)
        for level, coarse in zip(levels[-2::-1], levels[::-1], strict=False):
            if level.is_gathered:
                self.masses(level)[:] = self.masses(coarse)[level.own_places]
            else:
                kernels.run("occupancy", "spread_occupancy", level.struct)

    def _sweep(self, level: Level, sweeps: int) -> None:
        leak = 1 / max(_LEAST_LIFE, _LIFE_PER_STATE * level.chain_size)
        for _ in range(sweeps):
            sources: Singles | None = level.members
            if level.team.size > 1:
                kernels.run("occupancy", "push_to_ghosts", level.struct, sources := level.struct.f)
                level.halo.fold(sources)
                sources += 1 if level.members is None else level.members
            kernels.run("occupancy", "sweep_occupancy", level.struct, sources, leak)
