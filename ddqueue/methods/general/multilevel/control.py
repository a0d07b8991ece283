"""The outer iteration: when to stop, and what to change when it stalls.

Newton's method comes first, with lumping in place of any step that is too long to be trusted. If it stalls or
misjudges the wells, it tries again with safer cycles. What is left then is nearly decomposable or as hard: Newton's
steps are blind to couplings that are weaker than their rounding errors, so lumping alone goes on to the end.
"""

import math

import numpy as np

from ddqueue.arrays import Floats
from ddqueue.chain.chain import Chain
from ddqueue.errors import ConvergenceError
from ddqueue.methods.general.coupling import WELL_MARGIN, weigh_wells
from ddqueue.methods.general.guess import first_guess
from ddqueue.methods.general.multilevel import tactics
from ddqueue.methods.general.multilevel.anderson import Anderson
from ddqueue.methods.general.multilevel.equations import Equations
from ddqueue.methods.general.multilevel.headway import NEAR, Headway
from ddqueue.methods.general.multilevel.iterate import Iterate
from ddqueue.methods.general.multilevel.newton import Newton
from ddqueue.methods.general.multilevel.tactics import Tactic
from ddqueue.methods.job import ChainAnswer, Job

# A step of lumping alone is progress if it leaves this share of the smallest before it.
_LUMPING_PROGRESS = 0.8
# Lumping goes on in Newton's place while its steps are longer than this, and shrink by this factor.
_LONG_LUMPING, _QUICK_LUMPING = 10.0, 0.6
# Where the wells miss the goal by less than this factor, Newton's method goes on once with a lower one.
_NEARLY_SETTLED, _ROUNDING = 100.0, 4e-13
# The least by which lumping's true error is taken to exceed its correction.
_LUMPING_AMPLIFICATION = 5.0
# After so many idle steps, lumping is as near as rounding lets it come. It tries so often to settle the wells.
_AT_ROUNDING, _ATTEMPTS = 5, 4
# Groups are fresh while the iterate has moved less than this.
_FRESH_GROUPS = 0.01


class Control:
    """One solve of one irreducible chain. Every method is collective."""

    def __init__(self, job: Job, chain: Chain) -> None:
        self._job, self._chain = job, chain
        self._equations = Equations(chain, first_guess(job, chain))
        self._error, self._goal = math.inf, max(job.tol / job.formulation.magnification, 1e-12) / 2.5
        # Whether the weights of the chain's wells meet the goal too.
        self._is_settled = False

    def solve(self) -> ChainAnswer:
        with np.errstate(over="ignore", invalid="ignore"):
            quick = [tactics.ON_BOXES] if self._chain.grid.geometric else [tactics.ON_TREES, tactics.ON_PAIRS]
            balanced = any(map(self._iterate, quick))
            if not balanced and self._job.impatient:
                raise ConvergenceError("it stalled, and the next method should be quicker than its own fallbacks")
            if not self._is_settled:
                self._require_room()
                self._iterate(tactics.CAUTIOUS)
            if not self._is_settled:
                self._lump_to_the_end()
        if not self._error < 1:
            raise ConvergenceError(f"no progress after {len(self._job.history)} steps")
        logs = self._equations.chain_logs()
        return ChainAnswer(logs, self._error * self._equations.slack(logs), self._is_settled)

    def _require_room(self) -> None:
        if not self._job.room_for_fallbacks:
            raise ConvergenceError("it stalled, and its fallbacks need more memory than is available")

    def _newton(self, iterate: Iterate) -> Newton:
        return Newton(self._job, iterate, self._goal)

    def _iterate(self, tactic: Tactic) -> bool:
        """Steps until their own estimate meets the goal (True), or they stall."""
        history, headway = self._job.history, Headway(tactic, self._job.impatient)
        with Iterate(self._equations, tactic) as iterate:
            newton, lumps, balanced = self._newton(iterate), False, False
            while not headway.stalled:
                self._pause()
                first, last = len(history), iterate.last
                if lumped := lumps or last > tactic.lumps_down_to:
                    size = self._move(iterate, self._lump(iterate)[0])
                    lumps = _LONG_LUMPING < size < _QUICK_LUMPING * last
                elif newton.step():
                    self._error = newton.error
                else:
                    self._pause()
                    first, lumped, lumps = len(history), True, True
                    self._move(iterate, self._lump(iterate)[0])
                if self._error <= newton.goal:
                    newton.release_basis()
                    self._weigh_wells()
                    if self._is_settled or balanced or self._error > _NEARLY_SETTLED * self._goal:
                        return True
                    balanced, newton.goal = True, max(newton.error * self._goal / self._error / WELL_MARGIN, _ROUNDING)
                if not iterate.last < math.inf:
                    break
                # A GMRES that stagnates takes ever shorter steps, so the cycle's own correction counts too.
                headway.note(max(iterate.last, history[first]), len(history) - first, lumped)
        return balanced

    def _lump_to_the_end(self) -> None:
        best, idle, amplification, misweighted = math.inf, 0, _LUMPING_AMPLIFICATION, 0
        with Iterate(self._equations, tactics.LUMPING_ALONE) as iterate:
            anderson = Anderson(self._chain.team)
            while idle <= tactics.LUMPING_ALONE.patience and misweighted < _ATTEMPTS:
                self._pause()
                if iterate.outdated or iterate.last > NEAR:
                    anderson.forget()
                correction, size = self._lump(iterate)
                if not self._move(iterate, anderson.mix(correction) if size < NEAR else correction) < math.inf:
                    return
                best, idle = (size, 0) if size < _LUMPING_PROGRESS * best else (best, idle + 1)
                if size > 0:
                    amplification = max(amplification, iterate.last / size)
                # Five digits of a correction prove nothing.
                self._error = math.inf if iterate.lumped_roughly else 2 * amplification * size
                if self._error <= self._goal / (1 if idle > _AT_ROUNDING else WELL_MARGIN**misweighted):
                    # Groups that were formed far from the answer can hide a wrong weight, so fresh ones must agree.
                    fresh = iterate.since_grouping < _FRESH_GROUPS
                    if fresh:
                        # A cycle can leave a stiff chain out of balance by far more than it still changes it.
                        self._weigh_wells(imbalance_margin=WELL_MARGIN)
                    if self._is_settled:
                        return
                    iterate.discard_hierarchy()
                    best, idle, misweighted = math.inf, 0, misweighted + fresh
        self._weigh_wells(imbalance_margin=WELL_MARGIN)

    def _pause(self) -> None:
        """Between two steps: keep to the limit, and let a checkpoint be saved."""
        job = self._job
        if job.steps_left <= 0:
            error = f"the estimated error is {self._error:.1e}" if self._error < 1 else "no digit is sure"
            raise ConvergenceError(f"{error} after max_iterations = {job.options['max_iterations']} steps")
        job.offer_guess(self._chain, self._equations.chain_logs)

    def _lump(self, iterate: Iterate) -> tuple[Floats, float]:
        """A multiplicative cycle's correction, and its size."""
        correction = iterate.lumping_correction()
        self._job.step(size := self._equations.size(correction))
        return correction, size

    def _move(self, iterate: Iterate, step: Floats) -> float:
        self._error = iterate.last = math.inf
        if (size := self._equations.size(step)) < math.inf:
            iterate.move(step, size)
        return size

    def _weigh_wells(self, imbalance_margin: float = 1.0) -> None:
        """Raise the error to what the weights of the chain's wells show."""
        logs = self._equations.chain_logs()
        if (wells := weigh_wells(self._chain, logs)) is not None:
            errors = np.maximum(wells.likely_errors(), imbalance_margin * np.abs(self._chain.imbalance(logs)))
            self._error = max(self._error, self._chain.team.largest(errors / self._equations.slack(logs)))
        self._is_settled = self._error <= self._goal
