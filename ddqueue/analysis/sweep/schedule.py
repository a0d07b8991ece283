"""Who solves which point. Each rank takes a run of neighbouring small points; then all take each large one."""

import time
from collections import deque
from collections.abc import Iterator, Sequence

from ddqueue.analysis.sweep.family import Setting
from ddqueue.analysis.sweep.points import Outcome, PointSolver
from ddqueue.parallel import petsc, signals
from ddqueue.parallel.team import Team

# How long the ranks work apart before they pool their points and even out the rest.
_ROUND_SECONDS = 1.0


def outcomes(
    team: Team, solver: PointSolver, settings: Sequence[Setting], path: Sequence[int]
) -> Iterator[dict[int, Outcome]]:
    """The outcomes by place, a few at a time and the same on all ranks. Collective."""
    together = set(path) if team.size == 1 else set()
    if team.size > 1:
        # PETSc starts collectively, so no rank may be the only one to need it.
        if petsc.installed():
            petsc.load()
        with team.split(team.rank) as alone:
            for found in _apart(team, alone, solver, settings, path):
                together.update(place for place, outcome in found.items() if outcome is None)
                yield {place: outcome for place, outcome in found.items() if outcome is not None}
    for place in filter(together.__contains__, path):
        outcome = solver.solve(settings[place], team)
        assert outcome is not None
        yield {place: outcome}


def _apart(
    team: Team, alone: Team, solver: PointSolver, settings: Sequence[Setting], path: Sequence[int]
) -> Iterator[dict[int, Outcome | None]]:
    runs = [deque(path[len(path) * k // team.size : len(path) * (k + 1) // team.size]) for k in range(team.size)]
    while any(runs):
        own, deadline = {}, time.monotonic() + _ROUND_SECONDS
        for place in runs[team.rank]:
            own[place] = solver.solve(settings[place], alone, only_if_small=True)
            if time.monotonic() > deadline or signals.received():
                break
        pooled = team.allgather(own)
        for run, found in zip(runs, pooled, strict=True):
            for _ in found:
                run.popleft()
        for idle in (run for run in runs if not run):
            longest = max(runs, key=len)
            idle.extendleft([longest.pop() for _ in range(len(longest) // 2)])
        yield {place: outcome for found in pooled for place, outcome in found.items()}
