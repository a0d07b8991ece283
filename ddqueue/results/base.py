"""What the results of all computations on a chain share. Tables, JSON, folders and most pictures need no more."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ddqueue.arrays import Floats
from ddqueue.chain.distribution import Distribution
from ddqueue.chain.grid import Axis
from ddqueue.errors import InputError
from ddqueue.models import validation
from ddqueue.models.base import Model
from ddqueue.models.implied import Implied, joint_distribution
from ddqueue.models.notes import Note
from ddqueue.parallel.memory import available_bytes, format_bytes
from ddqueue.parallel.team import Team
from ddqueue.report import Report

RESULT_FORMAT = 1
# More names than this would swamp the JSON result.
MOST_STATE_NAMES = 10_000
# NumPy 1 has no array of more axes.
MOST_ARRAY_AXES = 32
# No answer in doubles is better than this, whatever the estimate says.
_ROUNDING = 1e-16


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Report):
    """How an answer was reached, and the distribution behind it. A subclass adds the answer, and its tables."""

    states: int | None
    axes: tuple[Axis, ...]
    method: str
    reason: str
    ranks: int
    converged: bool = True
    iterations: int
    inner_iterations: int
    error_estimate: float
    tol: float
    options: dict[str, Any]
    history: list[float]
    seconds: dict[str, float]
    peak_memory_bytes: int
    notes: Sequence[Note] = ()
    state_names: Sequence[str] | None = None
    # With unlimited room: the most customers that the solve allowed for in each queue, or nothing if it was exact.
    truncation: Mapping[str, int] | None = None
    _distribution: Distribution | None = field(default=None)
    _model: Model | None = field(default=None)
    _team: Team = field(default_factory=Team)

    @abstractmethod
    def _answer(self) -> dict[str, Any]:
        """The JSON fields of this kind of result."""

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data. `--json` adds a record of the options, the model and the versions."""
        return {
            "format": RESULT_FORMAT,
            "states": self.states,
            "method": self.method,
            "reason": self.reason,
            "ranks": self.ranks,
            "converged": self.converged,
            "iterations": self.iterations,
            "inner_iterations": self.inner_iterations,
            "error_estimate": self.error_estimate,
            "tol": self.tol,
            "axes": [asdict(axis) for axis in self.axes],
            "seconds": dict(self.seconds),
            "peak_memory_bytes": self.peak_memory_bytes,
            **({} if self.truncation is None else {"truncation": dict(self.truncation)}),
            **self._answer(),
            "notes": [note.to_dict() for note in self.notes],
            **({} if self.state_names is None else {"state_names": list(self.state_names)}),
        }

    def marginal(self, *names: str) -> Floats:
        """The joint distribution of the named axes or implied counts, in that order. Index 0 is the lowest value."""
        known = [axis.name for axis in self.axes]
        implied = {} if set(names) <= set(known) else self._implied()
        sizes = {name: count.size for name, count in implied.items()} | {axis.name: axis.size for axis in self.axes}
        shape = [sizes[validation.known(name, sizes, "", "axis")] for name in names]
        if not names or len(set(names)) < len(names):
            raise InputError("name at least one axis, and none twice")
        if len(names) > MOST_ARRAY_AXES:
            raise InputError(f"an array has at most {MOST_ARRAY_AXES} axes: take the marginal of fewer")
        distribution, needed = self._stored(), 16 * math.prod(shape)
        if needed > available_bytes(distribution.team):
            raise InputError(f"this array needs {format_bytes(needed)} on each rank: take fewer axes, or save it")
        if implied:
            return joint_distribution(distribution, implied, names)
        return distribution.marginal([known.index(name) for name in names])

    def distribution(self) -> Floats:
        """All the probabilities, one array axis for each of `axes`, and zero outside the state space."""
        distribution = self._stored()
        alone = distribution.team.size == 1 and len(self.axes) <= MOST_ARRAY_AXES
        if not alone or 8 * math.prod(distribution.grid.shape) > available_bytes(distribution.team):
            return self.marginal(*(axis.name for axis in self.axes))
        whole = np.zeros(distribution.grid.shape)
        for keys, probabilities in distribution.blocks():
            whole.reshape(-1)[keys] = probabilities
        return whole

    def _implied(self) -> Mapping[str, Implied]:
        return self._model._formulation.implied if self._model else {}

    def _stored(self) -> Distribution:
        if self._distribution is None:
            raise InputError(f"this solution, by '{self.method}', holds no distribution")
        return self._distribution.whole()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_distribution": self._distribution and self._distribution.whole()}

    def _summary(self) -> str:
        states = "more than 2^53 states" if self.states is None else _counted(self.states, "state")
        if self.states is None and self.truncation is not None:
            states = "infinitely many states"
        steps = f" in {_counted(self.iterations, 'step')}" if self.iterations else ""
        return (
            f"{states}, solved by {self.method} on {_counted(self.ranks, 'rank')}{steps}: "
            f"{self.seconds['total']:.2f} s, {format_bytes(self.peak_memory_bytes)}, "
            f"estimated relative error {max(self.error_estimate, _ROUNDING):.0e}"
        )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
