"""What `solve`, `transient` and `passage` return: results that can also be saved, drawn and read back."""

import copy
import functools
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ddqueue.arrays import Floats
from ddqueue.chain.distribution import Distribution, Estimate
from ddqueue.chain.measures import Measure
from ddqueue.formats import result_folder
from ddqueue.formats.stored_result import StoredDistribution, read_result
from ddqueue.models.implied import Implied
from ddqueue.results.base import Result
from ddqueue.results.steady_state import SteadyState
from ddqueue.results.time import PassageResult, TransientResult

if TYPE_CHECKING:
    from ddqueue.methods.driver.unlimited.afterwards import Afterwards


class _Savable(Result):
    def save(self, directory: str | os.PathLike[str], *, distribution: bool = True) -> None:
        """Write result.json and the distribution, as `--output` does."""
        result_folder.save(self, directory, distribution)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Solution(SteadyState, _Savable):
    """A checked steady state, from `solve` or `load_solution`. Printing it gives the command line's table.

    It is the same on every rank. The methods that read the distribution are collective: call them on all ranks of
    the solve. A service level's `queue` may also be "QUEUE.CLASS", and its `time` may have a unit. If `reason`
    says that only the likeliest states were needed, the first such method solves the whole chain.

    Attributes:
        measures: Each measure by name, such as "desk.mean_wait".
        unresolved: The lowest and highest value of each measure that a method chosen by name could not resolve.
        notes: What a reader could overlook, such as an overloaded queue. Each has a `code` and a `text`.
        states: The number of states.
        axes: The distribution's axes, each with a `name`, a `lowest` value and a `size`.
        state_names: The names of a matrix's states, if it has up to 10,000 named ones; or else None.
        truncation: Where unlimited queues were cut. None unless there are such queues.
        method: The method that gave the answer, with its `options`. `reason` says why it was chosen.
        error_estimate: The largest estimated relative error of a resolved measure, which is within `tol`.
        residual: ‖A p‖₁ / ‖diag(A) p‖₁ for the generator A.
        iterations: The outer steps. `inner_iterations` counts the others, and `history` has the error at each step.
        seconds: The times of "build", "solve" and "total", on that many `ranks`.
        peak_memory_bytes: The processes' peak resident sizes, summed.
        converged: True, since there is no solution otherwise.

    Examples:
        >>> from ddqueue import Network, Queue, solve
        >>> solution = solve(Network({"desk": Queue(capacity=2, arrival_rate=1, service_rate=2)}))
        >>> (7 * solution.marginal("desk")).round(8).tolist()
        [4.0, 2.0, 1.0]
    """

    def plot(self, picture: str = "marginals", *axes: str) -> Any:
        """A matplotlib figure: 'marginals', 'tails', 'network', 'heatmap', 'subdomains', 'waits' or 'convergence'."""
        from ddqueue.plots import draw

        return draw(picture, [self], axes)

    @functools.cached_property
    def _unlimited(self) -> "Afterwards | None":
        if self.truncation is None or self._model is None:
            return None
        from ddqueue.methods.driver.unlimited.afterwards import Afterwards

        return Afterwards(self._model, self._team, self.tol, self.method, self.truncation, self._distribution)

    def _stored(self) -> Distribution:
        return self._unlimited.exact() if self._unlimited and not self.truncation else super()._stored()

    def _implied(self) -> Mapping[str, Implied]:
        return self._unlimited.implied() if self._unlimited else super()._implied()

    def _estimate(self, measure: Measure, queue: str, level: str, argument: object) -> Estimate | None:
        if self._unlimited:
            return self._unlimited.service_level(queue, level, argument)
        return super()._estimate(measure, queue, level, argument)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Transient(TransientResult, _Savable):
    """Measures over time, from `transient`. It is the same on every rank.

    `marginal` and `distribution` are those at the latest time, and are collective. The attributes that describe the
    run, such as `method` and `notes`, are those of a `Solution`.

    Attributes:
        times: The times, in the order given and in `time_unit`. With `by_clock`, they count from midnight.
        measures: By name, a value for each time.
        cumulative: Whether `measures` are integrals from the start. If so, `ratios` has the ratios of integrals.
    """

    def plot(self, *measures: str) -> Any:
        """A matplotlib figure of these measures over time, or of all."""
        from ddqueue.plots import time

        return time.measures(self, measures)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Passage(PassageResult, _Savable):
    """The time until a condition first holds, from `passage`.

    The attributes that describe the run, such as `method` and `notes`, are those of a `Solution`.

    Attributes:
        until: The condition.
        probability: The chance that it ever holds.
        mean: The mean time until then. None if `probability` is below 1, which makes it infinite.
        reached_by: The chance that it has held by each of `times`.
    """

    def plot(self) -> Any:
        """A matplotlib figure of the chance of having arrived by each time."""
        from ddqueue.plots import time

        return time.arrival(self)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Stored(Result):
    _record: dict[str, Any]

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(self._record)

    def distribution(self) -> Floats:
        stored = self._stored()
        if isinstance(stored, StoredDistribution) and stored.states is None:
            return stored.probabilities
        return super().distribution()


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StoredSolution(_Stored, Solution):
    pass


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StoredTransient(_Stored, Transient):
    pass


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StoredPassage(_Stored, Passage):
    pass


def load_solution(directory: str | os.PathLike[str]) -> Any:
    """The Solution, Transient or Passage in a folder that `--output` or `save` wrote, its distribution memory-mapped.

    It belongs to this process alone, so none of its methods is collective.

    Examples:
        >>> import tempfile
        >>> from ddqueue import load_solution, solve
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     solve([[-1, 1], [3, -3]]).save(folder)
        ...     load_solution(folder).distribution().round(8).tolist()
        [0.75, 0.25]
    """
    path = Path(directory)
    is_result_file = path.name == result_folder.RESULT and path.is_file()
    return read_result(path.parent if is_result_file else path, _kind_of)


def _kind_of(record: dict[str, Any]) -> type[_Stored]:
    return StoredPassage if "reached_by" in record else StoredTransient if "times" in record else StoredSolution
