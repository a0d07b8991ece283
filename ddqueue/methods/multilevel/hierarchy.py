"""The levels from a chain down to a dense solve, and the cycle over them."""

from collections.abc import Iterator
from typing import Any

from ddqueue.methods.multilevel.coarsening import Boxes, Pairs
from ddqueue.methods.multilevel.level import Level
from ddqueue.parallel.team import Team

DENSE_STATES = 64


def gathered_states(team: Team) -> int:
    """A level this small is copied to every rank: its messages would cost more than its arithmetic."""
    return max(2048, 8 * team.size)


class Hierarchy:
    """Its pattern is made once, from the finest level's present values. All methods are collective."""

    def __init__(self, finest: Level, coarsening: Boxes | Pairs) -> None:
        self.finest = level = finest
        stalled, work, finest_entries = False, 1.0, finest.team.sum(len(finest.columns))
        while level.team.size > 1 or level.size > DENSE_STATES:
            if level.team.size > 1 and (level.size <= gathered_states(level.team) or stalled):
                coarsening.gather(level)
                level = level.gather()
                continue
            # A second visit is made only while it leaves less work here than on the finest level.
            entries = level.team.sum(len(level.columns)) / finest_entries
            level.struct.visits = 2 if level.size < finest.size and 2 * work * entries < 0.95 else 1
            work *= level.struct.visits
            previous, level = level, level.coarsen(*coarsening.aggregate(level))
            stalled = level.size > 0.9 * previous.size
        for level in self:
            level.factorise()

    def __iter__(self) -> Iterator[Level]:
        level: Level | None = self.finest
        while level is not None:
            yield level
            level = level.next

    def update(self) -> None:
        """Follow new values on the finest level."""
        for level in self:
            level.pass_values_on()
            level.factorise()

    def tune(self, boost: float, sweeps: int) -> None:
        """Piecewise constant corrections come out about half size, which `boost` makes up for."""
        for level in self:
            level.struct.boost, level.struct.after = boost, sweeps
            level.struct.before = sweeps - (level.size < self.finest.size)

    def view(self, viewer: Any) -> None:
        """The table of levels, for PETSc's -ksp_view."""
        for level in self:
            place = f"shared by {level.team.size} ranks" if level.team.size > 1 else "whole on each rank"
            viewer.printfASCII(f"{level.size:>14,} states, {place}, cycles a visit: {level.struct.visits}\n")

    def close(self) -> None:
        for level in list(self)[1:]:
            level.halo.close()
