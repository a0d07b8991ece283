"""The outer iteration: when to stop, and what to change when it stalls."""

import math

import numpy as np

from ddqueue.chain.chain import Chain
from ddqueue.errors import ConvergenceError
from ddqueue.methods.coupling import WELL_MARGIN, weigh_wells
from ddqueue.methods.guess import first_guess
from ddqueue.methods.job import ChainAnswer, Job
from ddqueue.methods.multilevel.equations import Equations
from ddqueue.methods.multilevel.lumping import Lumping
from ddqueue.methods.multilevel.newton import FAR, SLIGHT, Newton, Tactic

_TACTICS = (
    Tactic(),
    Tactic(lumping=True, boost=1.2, sweeps=2, krylov_steps=20, least_shift=1e-11, patience=12),
    Tactic(by_flow=True, lumping=True, boost=1.0, sweeps=2, krylov_steps=30, least_shift=1e-11, patience=25),
)


class Control:
    """One solve of one irreducible chain. Every method is collective."""

    def __init__(self, job: Job, chain: Chain) -> None:
        self._job, self._chain = job, chain
        self._equations = Equations(chain, first_guess(job, chain))
        self._error, self._goal = math.inf, max(job.tol / job.formulation.magnification, 1e-12) / 2.5

    def solve(self) -> ChainAnswer:
        self._equations.sweep()
        settled = False
        with np.errstate(over="ignore", invalid="ignore"):
            for tactic in _TACTICS:
                with Newton(self._job, self._equations, tactic, self._goal) as newton:
                    if settled := self._iterate(newton, tactic):
                        break
        if not self._error < 1:
            raise ConvergenceError(f"no progress after {len(self._job.history)} steps")
        return ChainAnswer(self._equations.logs, self._error * self._equations.slack(), settled)

    def _iterate(self, newton: Newton, tactic: Tactic) -> bool:
        """Steps until the goal is met (True) or they stall."""
        best = misweight = math.inf
        idle = 0
        while idle <= tactic.patience:
            self._pause()
            if tactic.lumping and newton.last > FAR / 2:
                solved = self._lump(newton, Lumping(newton.prepare(), self._equations)) < math.inf
            else:
                solved = newton.step()
                self._error = newton.error
            if not newton.last < math.inf:
                return False
            progress = newton.last < (0.9 if newton.last > FAR / 2 else 0.4) * best
            best, idle = (newton.last, 0) if progress else (best, idle + (1 if solved else 4))
            if self._error <= self._goal:
                previous, misweight = misweight, self._misweight()
                self._error = max(self._error, WELL_MARGIN * misweight)
                if self._error <= self._goal or misweight > 0.9 * previous or not tactic.lumping:
                    return self._error <= self._goal
                self._settle_wells(newton)
                best = math.inf
        return False

    def _pause(self) -> None:
        """Between two steps: keep to the limit, and let a checkpoint be saved."""
        job = self._job
        if job.steps_left <= 0:
            error = f"the estimated error is {self._error:.1e}" if self._error < 1 else "no digit is sure"
            raise ConvergenceError(f"{error} after max_iterations = {job.options['max_iterations']} steps")
        job.offer_guess(self._chain, self._equations.logs.copy)

    def _lump(self, newton: Newton, lumping: Lumping) -> float:
        correction = lumping.cycle()
        size, self._error = self._equations.size(correction), math.inf
        self._job.step(size)
        newton.note_move(size)
        if size < math.inf:
            self._equations.add(correction)
        return size

    def _misweight(self) -> float:
        """The error in the weights of the chain's wells."""
        self._wells = wells = weigh_wells(self._chain, self._equations.logs)
        return 0.0 if wells is None else self._chain.team.largest(wells.errors / self._equations.slack())

    def _settle_wells(self, newton: Newton) -> None:
        """Newton's steps are blind to couplings weaker than their shift, which lumping sees at any strength."""
        assert self._wells is not None
        self._equations.add(self._wells.corrections)
        lumping, sizes = Lumping(newton.prepare(), self._equations), [math.inf] * 4
        while len(sizes) == 4 or self._goal / WELL_MARGIN**2 < sizes[-1] < 0.8 * sizes[-5]:
            self._pause()
            sizes.append(self._lump(newton, lumping))
        newton.note_move(SLIGHT)
