"""Whether a tactic is still getting anywhere."""

import math

from ddqueue.methods.general.multilevel.tactics import FAR, Tactic

NEAR = FAR / 2
# A step is progress if it leaves this share of the smallest before it: far from the answer, and near it.
_FAR_PROGRESS, _NEAR_PROGRESS = 0.9, 0.4
# Far from the answer, a step that leaves this share of the one before is not idle either.
_CREEPING = 0.97
# A run of GMRES counts as at most so many idle steps.
_MOST_IDLE = 4
# The first steps may be this many times as long as a tactic's slowest rate allows.
_GRACE = 4.0
# Where another method is about as quick, the answer must be near after so many steps.
_IMPATIENT_STEPS = 30


class Headway:
    def __init__(self, tactic: Tactic, impatient: bool) -> None:
        self._tactic, self._far_steps_left = tactic, _IMPATIENT_STEPS if impatient else math.inf
        self._best = self._before = self._allowed = math.inf
        self._idle, self._too_slow = 0, False

    @property
    def stalled(self) -> bool:
        return self._too_slow or self._idle > self._tactic.patience

    def note(self, left: float, steps: int, lumped: bool) -> None:
        """After some steps, an error of about `left` remains."""
        if left < (_FAR_PROGRESS if left > NEAR else _NEAR_PROGRESS) * self._best:
            self._best, self._idle = left, 0
        elif not FAR < left < _CREEPING * self._before:
            self._idle += min(steps, _MOST_IDLE)
        self._before, self._far_steps_left = left, self._far_steps_left - steps
        self._too_slow = self._best > FAR and self._far_steps_left < 0
        if (rate := self._tactic.slowest_rate) is not None:
            self._too_slow |= lumped or left > self._allowed
            self._allowed = min(self._allowed, _GRACE * left) * rate**steps
