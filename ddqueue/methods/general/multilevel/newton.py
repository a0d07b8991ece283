"""One step of Newton's method: a cycle far from the answer, and GMRES over cycles near it."""

import math
from typing import Any

import numpy as np

from ddqueue.arrays import Floats, Singles
from ddqueue.methods.general.multilevel.gmres import Gmres, centre
from ddqueue.methods.general.multilevel.iterate import Iterate
from ddqueue.methods.general.multilevel.tactics import FAR
from ddqueue.methods.job import Job
from ddqueue.parallel import krylov

# Below this, the last step was small enough for the exact equations of the ratios to be worth trying.
_APPROACHING = 1.5
# Those equations are used while no state's inflow and outflow differ by more than this share of its inflow.
_WORST_EXACT = 0.9
# A correction smaller than this leaves the hierarchy as good as new, unless that has a shift above _NO_SHIFT.
_SLIGHT, _NO_SHIFT = 1e-3, 1e-9
_ROUNDING = 1e-13
# A step longer than this has overflowed.
_BROKEN = 1e9
# A rough bound on a step, which the shift enforces: this much, or this share of the first iterate's depth.
_RADIUS, _RADIUS_SHARE = 500.0, 0.1
# After a step smaller than this, later ones should shrink.
_SETTLING = 30.0
# A state this far out of balance is a hole that a step has dug, and a sweep fills it at once.
_HOLE = 2.0
# An iterate that has holes even after that may have false wells too, so its steps are trusted only up to this length.
_LONGEST_AMONG_HOLES = 80.0
# Once more far steps than this have been longer than the one before, each gets a few steps of GMRES.
_MOST_SETBACKS, _FAR_KRYLOV_STEPS = 2, 3
# A step may be this many times as long as the last. A cycle that asks for more is unstable, and from then on
# over-corrects only _DAMPING times as much.
_GROWTH, _DAMPING = 3.0, 0.5
# GMRES cannot reduce a residual further in single precision; nor is that of use while the equations still change.
_LEAST_REDUCTION, _REDUCTION_PER_SIZE = 3e-6, 0.003
# Any run of GMRES reduces its residual at least this much.
_FIRST_REDUCTION = 0.1
# Below this size of a correction, the ratio of the step to it says something about the cycle.
_LINEAR = 0.1
# The least by which the true error is taken to exceed one cycle's correction.
_LEAST_AMPLIFICATION = 2.0
# From a guess that is this good, GMRES may end before it meets the errors that a cycle hardly sees. So those are taken
# to be this much larger, as long as corrections need not fall below the last figure, which rounding can prevent.
_GOOD_GUESS, _UNSEEN_AMPLIFICATION, _REACHABLE = 1e-2, 100.0, 1e-11
# No probability is cut by more than this share in one exact step.
_DEEPEST_CUT = 0.9


class Newton:
    """`error` is the estimated error of the iterate after a step. All is collective."""

    def __init__(self, job: Job, iterate: Iterate, goal: float) -> None:
        self._job, self._iterate, self.goal = job, iterate, goal
        self._equations, self._tactic = iterate.equations, iterate.tactic
        self._finest, self._team = self._equations.finest, self._equations.finest.team
        self._radius = max(_RADIUS, _RADIUS_SHARE * self._equations.depth)
        self._gmres: Gmres | None = None
        self.error, self._setbacks, self._has_holes = math.inf, 0, False
        # If lumping leaves a refused step as long as it was, that step is right after all. This length allows it.
        self._vindicated = 0.0
        # How much larger than one cycle's correction the true error has been seen to be, if it has been seen.
        self._amplification: float | None = None
        self._least_amplification = _LEAST_AMPLIFICATION

    def _prepare(self) -> bool:
        """Linearise at the present iterate. Returns whether the equations are the exact ones for the ratios."""
        iterate, equations, tactic = self._iterate, self._equations, self._tactic
        near = iterate.last < _APPROACHING
        unchanged = iterate.since_update < _SLIGHT and self._finest.struct.shift < _NO_SHIFT
        worst = equations.linearise(not near, with_shares=not unchanged)
        exact = near and worst <= _WORST_EXACT
        if worst > _HOLE and not equations.sweep():
            iterate.lumping.sweep()
        if worst > _HOLE or (near and not exact):
            worst = equations.linearise(True)
        self._has_holes = worst > _HOLE
        if not (unchanged and exact):
            typical = math.sqrt(self._team.sum(float(equations.imbalance @ equations.imbalance)) / self._finest.size)
            iterate.updated_hierarchy().factorise(max(typical / self._radius, tactic.least_shift))
        iterate.hierarchy.tune(iterate.damped(tactic.overcorrection), tactic.sweeps)
        return exact

    def step(self) -> bool:
        """False if the step was not taken, since it broke down or was too long to be trusted."""
        equations, iterate = self._equations, self._iterate
        exact = self._prepare()
        longest = min(self._tactic.longest_step, _LONGEST_AMONG_HOLES if self._has_holes else math.inf)
        longest = max(longest, self._vindicated, _GROWTH * iterate.last if iterate.last < math.inf else 0)
        step = self._cycle()
        size = equations.size(step)
        self._job.step(size)
        if iterate.last < _SETTLING and size > _GROWTH * max(iterate.last, FAR):
            iterate.boldness *= _DAMPING
        if equations.holds_first_guess and size < _GOOD_GUESS:
            self._least_amplification = min(
                max(self.goal / _REACHABLE / 2, _LEAST_AMPLIFICATION), _UNSEEN_AMPLIFICATION
            )
        self.error = 2 * (self._amplification or self._least_amplification / _LEAST_AMPLIFICATION) * size
        unproven = self._amplification is None and size > _ROUNDING
        reach, may_refine = equations.reach(step, size), self._job.steps_left > 0 and size < longest
        if may_refine and exact and reach < FAR and (self.error > self.goal or unproven):
            step = self._refine(step, size)
            reach = size = equations.size(step)
        else:
            self.error = math.inf if unproven else self.error
            self._setbacks += FAR < reach < _SETTLING and reach > iterate.last
            if may_refine and self._setbacks > _MOST_SETBACKS and reach >= FAR:
                step = self._accelerate(step, np.zeros_like(step), _FIRST_REDUCTION, _FAR_KRYLOV_STEPS, size)
                reach = equations.reach(step, size := equations.size(step))
        if not size < min(longest, _BROKEN):
            self.error, self._vindicated = math.inf, min(_GROWTH**2 * self._tactic.longest_step, _GROWTH / 2 * size)
            for level in iterate.hierarchy:
                level.clear()
            return False
        self.error = max(self.error, size)
        iterate.move(step, reach)
        self._vindicated = 0.0
        return True

    def release_basis(self) -> None:
        """Fresh memory is slow, so whatever comes next should get that of GMRES."""
        self._gmres = None

    def _cycle(self) -> Singles:
        """This and `_propagate` are the preconditioner, which domain decomposition replaces."""
        self._finest.f[:] = self._equations.imbalance
        return self._finest.cycle()

    def _propagate(self, error: Singles, less: Singles) -> Singles:
        return self._finest.propagate(error, less)

    def view(self, viewer: Any) -> None:
        """The preconditioner, for PETSc's -ksp_view."""
        self._iterate.hierarchy.view(viewer)

    def _refine(self, correction: Singles, size: float) -> Singles:
        """The step to the exact ratios."""
        # GMRES's basis is about to need that memory.
        self._iterate.release_lumping()
        rtol = min(_FIRST_REDUCTION, max(self.goal / self.error / 4, _LEAST_REDUCTION, _REDUCTION_PER_SIZE * size))
        step = self._accelerate(correction, self._equations.imbalance, rtol, self._tactic.krylov_steps, size)
        if size < _LINEAR:
            seen = self._equations.size(step) / size
            self._amplification = max(self._amplification or self._least_amplification, seen)
        return np.log1p(np.maximum(step, -_DEEPEST_CUT, out=step), out=step)

    def _accelerate(self, correction: Singles, less: Singles, rtol: float, steps: int, size: float) -> Singles:
        """GMRES, preconditioned from the left: its residual is an error, not an imbalance."""
        job, steps = self._job, min(steps, self._job.steps_left)

        def propagate(error: Singles) -> Singles:
            return self._propagate(error, less)

        def monitor(residual: float) -> None:
            job.step(size * residual)

        if not (job.petsc_options.given and job.method != "aggregation"):
            self._gmres = self._gmres or Gmres(self._team, self._finest.rows, self._tactic.krylov_steps)
            return self._gmres.solve(propagate, correction, rtol, steps, monitor)

        def centred(vector: Floats) -> Floats:
            centre(self._team, vector, self._finest.size)
            return vector

        return krylov.gmres(
            self._team,
            lambda vector: centred(vector - propagate(vector.astype(np.float32))),
            centred(correction.astype(float)),
            rtol=rtol,
            max_steps=steps,
            monitor=monitor,
            options=job.petsc_options,
            pc=self,
        ).solution.astype(np.float32)
