"""The levels from a chain down to a dense solve."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from ddqueue.errors import ConvergenceError
from ddqueue.methods.general.multilevel.coarsening import Coarsening
from ddqueue.methods.general.multilevel.level import Level
from ddqueue.methods.general.multilevel.weighting import Weighting
from ddqueue.parallel.team import Team

DENSE_STATES = 40
_MOST_GATHERED = 2_000_000
# A shared level that keeps this share of its states is held back by the ranks' borders, and is gathered.
_STALLED = 0.9
# A level is visited twice only while its work stays below the finest level's times this, to the power of its depth.
_FALLING_WORK = 0.93
# A second visit takes back what the first overshot. Without one, over-corrections multiply, so only this share applies.
_LONE_OVERCORRECTION = 0.7


def gathered_states(team: Team) -> int:
    """A level this small is copied to every rank: its messages would cost more than its arithmetic."""
    return max(2048, 8 * team.size)


def most_shared_visits(reached: int, above: int) -> int:
    """For a shared level that a cycle reaches so often, below one that makes `above` visits.

    However small the level, a visit costs its messages, so deep down only every other level doubles them.
    """
    return 1 if reached >= 64 and above == 2 else 2


class Hierarchy:
    """Its pattern is made once, from the finest level's present shares. All methods are collective.

    `follow` is called with each level as soon as it has a next one, whose shares it may replace.
    """

    def __init__(
        self, finest: Level, coarsening: Coarsening, weighting: Weighting, follow: Callable[[Level], None] | None = None
    ) -> None:
        self.finest = level = finest
        self.coarsening, self._weighting = coarsening, weighting
        stalled, budget, reached, above = False, finest.work(), 1, 1
        while level.team.size > 1 or level.size > DENSE_STATES:
            if level.team.size > 1 and (level.size <= gathered_states(level.team) or stalled):
                if level.size > _MOST_GATHERED:
                    raise ConvergenceError(f"a level of {level.size:,} states shrinks no further on these ranks")
                coarsening.gather(level)
                below = level.gather()
            else:
                most = most_shared_visits(reached, above) if level.team.size > 1 else 2
                level.struct.visits = above = most if 2 * level.work() <= budget else 1
                reached *= above
                budget *= _FALLING_WORK / level.struct.visits
                weighting.improve(level)
                below = level.coarsen(*coarsening.aggregate(level))
                below.sites = coarsening.sites(below)
                stalled = below.size > _STALLED * level.size
            weighting.pass_down(level, below)
            if follow is not None:
                follow(level)
            level = below
        weighting.pass_up(list(self))

    def __iter__(self) -> Iterator[Level]:
        level: Level | None = self.finest
        while level is not None:
            yield level
            level = level.next

    def update(self) -> None:
        """Follow new shares on the finest level."""
        levels = list(self)
        for level, coarse in itertools.pairwise(levels):
            if not level.is_gathered:
                self._weighting.improve(level)
            self._weighting.pass_down(level, coarse)
        self._weighting.pass_up(levels)

    def factorise(self, shift: float) -> None:
        for level in self:
            level.factorise(shift, self._weighting.masses(level))

    def overcorrections(self, factor: float) -> Iterator[float]:
        """For each level. Piecewise constant corrections come out about half size, which `factor` makes up for."""
        for level in self:
            coarse = level.next.next if level.next is not None and level.next.is_gathered else level.next
            lone = coarse is not None and coarse.next is not None and coarse.struct.visits == 1
            yield 1 + _LONE_OVERCORRECTION * (factor - 1) if lone else factor

    def tune(self, overcorrection: float, sweeps: int) -> None:
        for level, factor in zip(self, self.overcorrections(overcorrection), strict=True):
            level.struct.overcorrection, level.struct.sweeps_after = factor, sweeps
            level.struct.sweeps_before = sweeps - (level.size < self.finest.size)

    def view(self, viewer: Any) -> None:
        """The table of levels, for PETSc's -ksp_view."""
        for level in self:
            place = f"shared by {level.team.size} ranks" if level.team.size > 1 else "whole on each rank"
            viewer.printfASCII(f"{level.size:>14,} states, {place}, cycles a visit: {level.struct.visits}\n")

    def close(self) -> None:
        """Free all levels but the finest."""
        for level in list(self)[1:]:
            level.halo.close()
        struct = self.finest.struct
        self.finest.next = struct.coarse = struct.delegate = struct.aggregates = struct.coarse_slots = None
