"""Grows the likely region and solves it, until the other states cannot matter or it is too large to pay."""

import itertools
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ddqueue.chain.distribution import UNDERFLOW, LogDistribution
from ddqueue.chain.functions import StateFunction
from ddqueue.chain.grid import LazyCoordinates
from ddqueue.chain.reach import only_class
from ddqueue.errors import ConvergenceError, InputError, MethodError
from ddqueue.methods.driver.check import Verdict, judge
from ddqueue.methods.driver.choice import Plan, plans
from ddqueue.methods.driver.likely.bare import job_on
from ddqueue.methods.driver.likely.bounds import longest_way_home
from ddqueue.methods.driver.likely.deferred import Deferred
from ddqueue.methods.driver.likely.means import Extremes, RegionMeans, Unseen
from ddqueue.methods.driver.likely.region import Region
from ddqueue.methods.driver.run import run
from ddqueue.methods.job import Answer, Job, Progress
from ddqueue.models.notes import Note

# The first region has this share of the states, or at least so many.
_FIRST_SHARE, _FIRST_STATES = 1 / 400, 400
# If more than this share of its flow leaks out, the chain is not steep enough.
_MOST_LEAK = 3e-5
# A region with more than this share of the states would save too little.
_LARGEST_SHARE = 1 / 3
# A measure must show within this share of the states, since its digits lie a good way further out.
_SEARCHED_SHARE = 1 / 40
# All the regions that are solved may hold this share of the states together.
_SOLVED_SHARE = 1 / 2
# The share of the tolerance that the states left out may take from a mean.
_STRAY_SHARE = 0.1
# Growth aims this far below the leak that is allowed, so that one more solve is likely to be the last.
_MARGIN = 10.0
# Until it is bounded, the longest way home is taken to need the time of so many jumps.
_FEWEST_JUMPS_HOME = 100
# A smaller region is solved too quickly for its progress to be of interest.
_REPORTED_STATES = 50_000

Found = tuple[Plan, Answer, Verdict, list[Note]]


@dataclass(frozen=True)
class _Stage:
    job: Job
    plan: Plan
    answer: Answer
    # The flow out of the region, and that along all transitions.
    leak: float
    flow: float


def solve_likely(job: Job, options: Mapping[str, Any]) -> Found | None:
    """The checked measures and the notes; or None, if the whole chain must be solved."""
    chain, started = job.chain, time.perf_counter()
    try:
        region = Region.find(chain)
        return None if region is None else _Attempt(job, options, region).finish()
    except (ConvergenceError, InputError, MethodError):
        # If the fault is the model's, the solve of the whole chain will name it.
        return None
    finally:
        job.solve_seconds += time.perf_counter() - started


class _Attempt:
    def __init__(self, job: Job, options: Mapping[str, Any], region: Region) -> None:
        self._job, self._options, self._region = job, options, region
        self._measures, self._extremes = job.formulation.measures(), Extremes(job.chain)

    def finish(self) -> Found | None:
        job, region, states = self._job, self._region, self._job.states
        region.grow(UNDERFLOW, max(int(_FIRST_SHARE * states), _FIRST_STATES))
        way_home, solved, largest = None, 0, int(_LARGEST_SHARE * states)
        while (solved := solved + len(region.members)) <= _SOLVED_SHARE * states:
            size, stage = len(region.members), self._solve()
            if stage.leak > _MOST_LEAK * stage.flow:
                return None
            try:
                allowed = _STRAY_SHARE * job.tol / self._leverage(stage)
            except Unseen as unseen:
                if not self._grow_to(unseen.function):
                    return None
                continue
            if way_home is None:
                # The bound takes longer than the growth that even the shortest way home would need.
                if not region.grow_within(allowed * stage.flow / _FEWEST_JUMPS_HOME, largest):
                    return None
                way_home = longest_way_home(job.chain, region.home)
            if (stray := stage.leak * way_home) <= allowed:
                return self._checked(stage, stray)
            goal = allowed / way_home / _MARGIN
            if not (goal > UNDERFLOW and region.grow_within(goal, largest) and len(region.members) > size):
                return None
        return None

    def _solve(self) -> _Stage:
        chain, exits = self._region.alone()
        if (found_class := only_class(chain, None)) is None or not found_class[0].all():
            raise MethodError("some states do not lead home")
        job = job_on(chain, self._job)
        job.guess = self._region.guess()
        job.progress = self._pass_on_steps if chain.size >= _REPORTED_STATES else None
        planned = plans(job, "auto", self._options)
        first, started = next(planned), time.perf_counter()
        plan, answer, _ = run(job, itertools.chain([first], planned), True)
        # As in any solve, the time that PETSc takes to load counts only in the total.
        self._job.solve_seconds -= time.perf_counter() - started - job.solve_seconds
        found = cast(LogDistribution, answer.distribution)
        self._region.correct(found.probabilities)
        leak, flow = (found.probabilities + found.errors) @ exits, found.probabilities @ chain.outflow
        return _Stage(job, plan, answer, max(float(leak), UNDERFLOW), float(flow))

    def _pass_on_steps(self, event: Progress) -> None:
        if self._job.progress and not event.message:
            self._job.progress(event)

    def _leverage(self, stage: _Stage) -> float:
        """Over all the means that the measures and the notes ask for."""
        means = RegionMeans(stage.answer.distribution, self._extremes, 0.0)
        for measure in self._measures.values():
            measure.estimate(means)
        self._job.formulation.notes(means)
        return means.leverage

    def _grow_to(self, function: StateFunction) -> bool:
        """Until the function is not 0 everywhere in the region, which is then not solved in between."""
        region, grid = self._region, self._job.chain.grid
        while (size := len(region.members)) < (most := int(_SEARCHED_SHARE * self._job.states)):
            region.grow(UNDERFLOW, min(2 * size, most))
            if len(region.members) == size:
                break
            if np.any(function(LazyCoordinates(grid, region.keys))):
                return True
        return False

    def _checked(self, stage: _Stage, stray: float) -> Found | None:
        job, part = self._job, stage.job
        # Outside the region the answer is 0, so the leak is missing there and is too much at home.
        residual = stage.answer.residual + 2 * stage.leak / stage.flow
        # The model's flows must balance with no allowance for the states left out.
        judge(job, replace(stage.answer, residual=residual), True)
        means = RegionMeans(stage.answer.distribution, self._extremes, stray)
        verdict = judge(job_on(part.chain, job, self._measures), Answer(means, residual), True)
        if verdict.unresolved:
            return None
        notes = job.formulation.notes(means)
        rest = f"the others hold under 1e{math.floor(math.log10(max(stray, UNDERFLOW))) + 1}"
        reason = f"only the {part.states:,} likeliest of {job.states:,} states are needed, and {rest}"
        job.begin(part.method, part.options)
        job.history, job.inner_iterations = part.history, part.inner_iterations
        job.say(f"chose {job.method}: {reason}")
        return replace(stage.plan, reason=reason), Answer(Deferred(job, self._options), residual), verdict, notes
