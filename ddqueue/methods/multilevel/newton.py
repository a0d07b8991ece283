"""The outer iteration: how far to solve each step, when to stop, and what to change when it stalls."""

import math
from dataclasses import dataclass

import numpy as np

from ddqueue.arrays import Floats
from ddqueue.chain.chain import Chain
from ddqueue.errors import ConvergenceError
from ddqueue.methods.guess import first_guess
from ddqueue.methods.job import ChainAnswer, Job
from ddqueue.methods.multilevel.coarsening import Boxes, Pairs
from ddqueue.methods.multilevel.equations import Equations
from ddqueue.methods.multilevel.hierarchy import Hierarchy
from ddqueue.parallel.krylov import gmres

# Shifts below this would amplify rounding errors in chains that are nearly decomposable.
_LEAST_SHIFT = 1e-14
# Logarithms further below the largest than this carry fewer digits, and need fewer.
_DEEP = 400.0
# A correction larger than this changes the equations so much that one cycle is all that it deserves.
_FAR = 1.0


@dataclass(frozen=True)
class Tactic:
    """`radius` bounds a step, roughly. `patience` is how many steps may pass without progress."""

    by_flow: bool
    radius: float
    far_boost: float
    boost: float
    sweeps: int
    krylov_steps: int
    far_krylov_steps: int
    patience: int


_TACTICS = (
    Tactic(
        by_flow=False, radius=100, far_boost=1.3, boost=1.7, sweeps=1, krylov_steps=9, far_krylov_steps=0, patience=8
    ),
    Tactic(
        by_flow=False, radius=30, far_boost=1.0, boost=1.2, sweeps=2, krylov_steps=20, far_krylov_steps=3, patience=12
    ),
    Tactic(
        by_flow=True, radius=30, far_boost=1.0, boost=1.0, sweeps=2, krylov_steps=30, far_krylov_steps=5, patience=25
    ),
)


class Newton:
    def __init__(self, job: Job, chain: Chain) -> None:
        self._job, self._chain, self._team = job, chain, chain.team
        self._equations = Equations(chain, first_guess(job, chain))
        self._finest, self._logs = self._equations.finest, self._equations.logs
        self._hierarchy: Hierarchy | None = None
        # How much larger than one cycle's correction the true error has been seen to be.
        self._amplification = 1.5
        self._error = math.inf
        self._goal = job.tol / 2.5

    def solve(self) -> ChainAnswer:
        try:
            self._equations.sweep()
            any(self._iterate(tactic) for tactic in _TACTICS)
        finally:
            self._discard_hierarchy()
        if not self._error < 1:
            raise ConvergenceError(f"no progress after {len(self._job.history)} steps")
        return ChainAnswer(self._logs, self._error * self._slack())

    def _discard_hierarchy(self) -> None:
        if self._hierarchy is not None:
            self._hierarchy.close()
        self._hierarchy = None

    def _iterate(self, tactic: Tactic) -> bool:
        """Newton steps until the goal is met (True) or they stall."""
        job, best, idle, moved, last = self._job, math.inf, 0, math.inf, math.inf
        by_flow = tactic.by_flow or not self._chain.grid.geometric
        while idle <= tactic.patience:
            if job.steps_left <= 0:
                error = f"the estimated error is {self._error:.1e}"
                raise ConvergenceError(f"{error} after max_iterations = {job.options['max_iterations']} steps")
            job.offer_guess(self._chain, self._logs.copy)
            # Groups follow the flows, so they are formed again once those have changed.
            if by_flow and moved > 3:
                self._discard_hierarchy()
                moved = 0.0
            self._prepare(tactic, by_flow, last)
            step = self._centred(self._finest.cycle()).copy()
            size = self._size(step)
            job.step(size)
            self._error = 2 * self._amplification * size
            if not size < math.inf:
                return False
            if self._error > self._goal:
                step, solved = self._refine(step, size, tactic)
                idle += 0 if solved else 3
            last = self._size(step)
            self._logs += step
            self._logs -= self._team.largest(self._logs)
            if self._error <= self._goal:
                return True
            if last > _FAR:
                self._equations.sweep()
            moved += last
            best, idle = (last, 0) if last < (0.9 if last > _FAR else 0.4) * best else (best, idle + 1)
        return False

    def _prepare(self, tactic: Tactic, by_flow: bool, last: float) -> None:
        finest = self._finest
        self._equations.linearise()
        typical = math.sqrt(self._team.sum(float(finest.f @ finest.f)) / finest.size)
        finest.shift[:] = max(typical / tactic.radius, _LEAST_SHIFT)
        if self._hierarchy is None:
            self._hierarchy = Hierarchy(finest, Pairs() if by_flow else Boxes(self._chain, finest))
        else:
            self._hierarchy.update()
        self._hierarchy.tune(tactic.far_boost if last > 3 * _FAR else tactic.boost, tactic.sweeps)

    def _refine(self, first: Floats, size: float, tactic: Tactic) -> tuple[Floats, bool]:
        """GMRES on the system preconditioned from the left, whose residual is an error, not an imbalance."""
        job = self._job
        steps = min(tactic.far_krylov_steps if size > _FAR else tactic.krylov_steps, job.steps_left)
        if steps <= 0:
            return first, True
        # Solve only as far as the linearisation holds, or as is needed to finish.
        needed = self._goal / self._error / 4
        rtol = min(0.1, max(0.2 * size, needed, 1e-7))
        reached = 1.0

        def apply(vector: Floats) -> Floats:
            self._finest.multiply(vector)
            return self._centred(self._finest.cycle())

        def monitor(residual: float) -> None:
            nonlocal reached
            reached = residual
            job.step(size * residual)

        limits = {"rtol": rtol, "max_steps": steps, "restart": steps}
        step = gmres(self._team, apply, first, monitor=monitor, options=job.petsc_options, **limits).solution
        if size < 0.01:
            self._amplification = max(self._amplification, self._size(step) / size)
        return step, size > _FAR or reached < max(rtol, 0.03)

    def _centred(self, correction: Floats) -> Floats:
        """A constant in the logarithms means nothing, so it is taken out, in place."""
        correction -= self._team.sum(float(correction.sum())) / self._finest.size
        return correction

    def _slack(self) -> Floats:
        return np.maximum(1, self._logs / -_DEEP)

    def _size(self, correction: Floats) -> float:
        """The largest change of a probability relative to the largest one."""
        top = self._team.largest(self._logs)
        peak = self._logs.argmax() if len(self._logs) else None
        at_peak = self._team.max(float(correction[peak]) if peak is not None and self._logs[peak] == top else -math.inf)
        if self._team.min(float(self._logs.min(initial=0))) > top - _DEEP:
            highest, lowest = self._team.largest(correction), self._team.min(float(correction.min(initial=math.inf)))
            return max(highest - at_peak, at_peak - lowest)
        return self._team.largest(np.abs(correction - at_peak) / self._slack())
