"""The outer iteration: how far to solve each step, when to stop, and what to change when it stalls."""

import math
from dataclasses import dataclass

import numpy as np

from ddqueue.arrays import Floats
from ddqueue.chain.chain import Chain
from ddqueue.errors import ConvergenceError
from ddqueue.methods.coupling import WELL_MARGIN, weigh_wells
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
# A correction smaller than this leaves the hierarchy as good as new.
_SLIGHT = 1e-3
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Tactic:
    """`radius` bounds a step, roughly. `patience` is how many steps may pass without progress."""

    by_flow: bool = False
    radius: float = 100
    far_boost: float = 1.3
    boost: float = 1.7
    sweeps: int = 1
    far_krylov_steps: int = 0
    krylov_steps: int = 9
    patience: int = 8


_TACTICS = (
    Tactic(),
    Tactic(radius=30, far_boost=1.0, boost=1.2, sweeps=2, far_krylov_steps=3, krylov_steps=20, patience=12),
    Tactic(
        by_flow=True, radius=30, far_boost=1.0, boost=1.0, sweeps=2, far_krylov_steps=5, krylov_steps=30, patience=25
    ),
)


class Newton:
    """One solve of one irreducible chain. Every method is collective."""

    def __init__(self, job: Job, chain: Chain) -> None:
        self._job, self._chain, self._team = job, chain, chain.team
        self._equations = Equations(chain, first_guess(job, chain))
        self._finest, self._logs = self._equations.finest, self._equations.logs
        self._hierarchy: Hierarchy | None = None
        self._less = np.empty(chain.owned)
        # How much larger than one cycle's correction the true error has been seen to be, if it has been seen.
        self._amplification: float | None = None
        self._error, self._goal = math.inf, max(job.tol / job.formulation.magnification, 1e-12) / 2.5

    def solve(self) -> ChainAnswer:
        self._equations.sweep()
        self._normalise()
        settled = any(self._iterate(tactic) for tactic in _TACTICS)
        self._discard_hierarchy()
        if not self._error < 1:
            raise ConvergenceError(f"no progress after {len(self._job.history)} steps")
        return ChainAnswer(self._logs, self._error * self._slack(), settled)

    def _discard_hierarchy(self) -> None:
        if self._hierarchy is not None:
            self._hierarchy.close()
        self._hierarchy = None

    def _iterate(self, tactic: Tactic) -> bool:
        """Newton steps until the goal is met (True) or they stall."""
        job, by_flow = self._job, tactic.by_flow or not self._chain.grid.geometric
        best = last = moved = misweight = math.inf
        idle = 0
        while idle <= tactic.patience:
            if job.steps_left <= 0:
                error = f"the estimated error is {self._error:.1e}"
                raise ConvergenceError(f"{error} after max_iterations = {job.options['max_iterations']} steps")
            job.offer_guess(self._chain, self._logs.copy)
            # Groups follow the flows, so they are formed again once those have changed.
            if by_flow and moved > 3:
                self._discard_hierarchy()
                moved = 0.0
            last, solved = self._step(tactic, by_flow, last)
            if not last < math.inf:
                return False
            moved += last
            best, idle = (
                (last, 0) if last < (0.9 if last > _FAR else 0.4) * best else (best, idle + (1 if solved else 4))
            )
            if self._error <= self._goal:
                previous, misweight = misweight, self._settle_wells()
                if self._error <= self._goal or misweight > 0.97 * previous:
                    return self._error <= self._goal
                best, last = math.inf, max(misweight, _SLIGHT)
        return False

    def _step(self, tactic: Tactic, by_flow: bool, last: float) -> tuple[float, bool]:
        """One step, given the size of the last. Returns its size, and whether GMRES did as well as asked."""
        near = last < 4 * _FAR
        self._prepare(tactic, by_flow, near, last < _SLIGHT)
        step = self._centred(self._finest.cycle())
        size, solved = self._size(step), True
        self._job.step(size)
        self._error = 2 * (self._amplification or 1.0) * size
        if not size < 1e9:
            return math.inf, False
        if self._error > self._goal or (self._amplification is None and size > _ROUNDING):
            step, solved = self._refine(step, size, tactic, near)
        last = self._size(step)
        if not last < 1e9:
            return math.inf, False
        self._error = max(self._error, last)
        self._logs += step
        if last > _FAR:
            self._normalise()
            self._equations.sweep()
        self._normalise()
        return last, solved

    def _prepare(self, tactic: Tactic, by_flow: bool, near: bool, unchanged: bool) -> None:
        finest = self._finest
        shift = self._team.max(float(finest.shift[:1].sum()))
        unchanged = unchanged and self._hierarchy is not None and shift < 1e-9
        self._equations.linearise(logarithmic=not near, residual_only=unchanged)
        if near and self._team.largest(np.abs(finest.f)) > 0.9:
            self._equations.linearise(logarithmic=True)
            unchanged = False
        if not unchanged:
            typical = math.sqrt(self._team.sum(float(finest.f @ finest.f)) / finest.size)
            finest.shift[:] = max(typical / tactic.radius, _LEAST_SHIFT)
            if self._hierarchy is None:
                self._hierarchy = Hierarchy(finest, Pairs() if by_flow else Boxes(self._chain, finest))
            else:
                self._hierarchy.update()
            self._hierarchy.tune(tactic.boost if near else tactic.far_boost, tactic.sweeps)
        if near:
            np.add(finest.f, finest.shift, out=self._less)

    def _refine(self, first: Floats, size: float, tactic: Tactic, near: bool) -> tuple[Floats, bool]:
        """GMRES on the system preconditioned from the left, whose residual is an error, not an imbalance."""
        job, exact = self._job, near and size < _FAR
        steps = min(tactic.krylov_steps if exact else tactic.far_krylov_steps, job.steps_left)
        if steps <= 0:
            return first, True
        if not exact:
            self._less[:] = 0
        needed = self._goal / self._error / 4
        rtol = min(0.1, max(needed, 1e-6 if size < 0.01 else 1e-4)) if exact else 0.1
        reached = 1.0

        def apply(vector: Floats) -> Floats:
            self._finest.multiply(vector, self._less)
            return self._centred(self._finest.cycle())

        def monitor(residual: float) -> None:
            nonlocal reached
            reached = residual
            job.step(size * residual)

        viewed = self._hierarchy if job.method == "multilevel" else None
        limits = {"rtol": rtol, "max_steps": steps, "restart": steps}
        step = gmres(self._team, apply, first, monitor=monitor, options=job.petsc_options, pc=viewed, **limits).solution
        if not exact:
            return step, True
        if size < 0.1:
            self._amplification = max(self._amplification or 1.5, self._size(step) / size)
        return np.log1p(np.maximum(step, -0.9, out=step), out=step), reached < max(rtol, 0.03)

    def _settle_wells(self) -> float:
        """Put right the weights of the chain's wells, if they need it, and return their error."""
        wells = weigh_wells(self._chain, self._logs)
        if wells is None:
            return 0.0
        misweight = self._team.largest(wells.errors / self._slack())
        if WELL_MARGIN * misweight > self._goal:
            self._logs += wells.corrections
            self._normalise()
        self._error = max(self._error, WELL_MARGIN * misweight)
        return misweight

    def _normalise(self) -> None:
        self._logs -= self._team.largest(self._logs)

    def _centred(self, correction: Floats) -> Floats:
        """A constant in the logarithms means nothing, so it is taken out, in place."""
        correction -= self._team.sum(float(correction.sum())) / self._finest.size
        return correction

    def _slack(self) -> Floats:
        return np.maximum(1, self._logs / -_DEEP)

    def _size(self, correction: Floats) -> float:
        """The largest change of a probability relative to that of the likeliest state."""
        team, logs = self._team, self._logs
        peak = int(logs.argmax()) if len(logs) else None
        at_peak = team.max(float(correction[peak]) if peak is not None and logs[peak] == 0 else -math.inf)
        if team.min(float(logs.min(initial=0))) < -_DEEP:
            return team.largest(np.abs(correction - at_peak) / self._slack())
        return max(team.largest(correction) - at_peak, at_peak - team.min(float(correction.min(initial=math.inf))))
