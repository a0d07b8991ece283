"""What a solve returns."""

import math
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddqueue.arrays import Floats
from ddqueue.chain.distribution import Distribution
from ddqueue.chain.grid import Axis
from ddqueue.errors import InputError
from ddqueue.models import validation
from ddqueue.models.base import Model
from ddqueue.parallel.memory import available_bytes, format_bytes
from ddqueue.report import format_solution

RESULT_FORMAT = 1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution:
    """A checked steady state. The fields are those of the JSON result, and are the same on every rank.

    The methods that read the distribution are collective: call them on all ranks of the solve.
    """

    measures: dict[str, float | None]
    unresolved: dict[str, tuple[float, float]]
    states: int | None
    axes: tuple[Axis, ...]
    method: str
    reason: str
    ranks: int
    converged: bool = True
    iterations: int
    inner_iterations: int
    residual: float
    error_estimate: float
    tol: float
    options: dict[str, Any]
    history: list[float]
    seconds: dict[str, float]
    peak_memory_bytes: int
    _distribution: Distribution | None = field(default=None)
    _model: Model | None = field(default=None)

    def to_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        return {
            "format": RESULT_FORMAT,
            "states": self.states,
            "method": self.method,
            "reason": self.reason,
            "ranks": self.ranks,
            "converged": self.converged,
            "iterations": self.iterations,
            "inner_iterations": self.inner_iterations,
            "residual": self.residual,
            "error_estimate": self.error_estimate,
            "tol": self.tol,
            "unresolved": {name: list(bounds) for name, bounds in self.unresolved.items()},
            "axes": [{"name": axis.name, "lowest": axis.lowest, "size": axis.size} for axis in self.axes],
            "seconds": dict(self.seconds),
            "peak_memory_bytes": self.peak_memory_bytes,
            "measures": dict(self.measures),
        }

    def marginal(self, *names: str) -> Floats:
        """The joint distribution of the named axes, in that order. Index 0 is an axis's lowest value."""
        known = [axis.name for axis in self.axes]
        axes = [known.index(validation.known(name, known, "", "axis")) for name in names]
        if not axes or len(set(axes)) < len(axes):
            raise InputError("name at least one axis, and none twice")
        distribution, needed = self._stored(), 16 * math.prod(self.axes[axis].size for axis in axes)
        if needed > available_bytes(distribution.team):
            raise InputError(f"this array needs {format_bytes(needed)} on each rank: take fewer axes, or save it")
        return distribution.marginal(axes)

    def distribution(self) -> Floats:
        """All the probabilities, one array axis for each of `axes`, and zero outside the state space."""
        distribution = self._stored()
        if distribution.team.size > 1 or 8 * math.prod(distribution.grid.shape) > available_bytes(distribution.team):
            return self.marginal(*(axis.name for axis in self.axes))
        whole = np.zeros(distribution.grid.shape)
        for keys, probabilities in distribution.blocks():
            whole.reshape(-1)[keys] = probabilities
        return whole

    def save(self, directory: str | os.PathLike[str], *, distribution: bool = True) -> None:
        """Write result.json and the distribution, as `--output` does."""
        from ddqueue.formats.results import save

        save(self, directory, distribution)

    def _stored(self) -> Distribution:
        if self._distribution is None:
            raise InputError(f"this solution, by '{self.method}', holds no distribution")
        return self._distribution

    def __repr__(self) -> str:
        return format_solution(self)
