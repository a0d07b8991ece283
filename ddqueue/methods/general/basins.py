"""The flows of a chain as a graph, its basins, and the smaller graph of the flows between those."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ddqueue import kernels
from ddqueue.arrays import Floats, Ints
from ddqueue.numerics.gth import log_stationary
from ddqueue.numerics.logarithms import log_sums
from ddqueue.numerics.plain_weights import plain_weights

# A table of so many pairs of groups stays in the cache. Its kernel takes logarithms up to this size.
_TABULATED_PAIRS, _LARGEST_TABULATED_LOG = 1 << 19, 1e6
# A way is level while its log flow has risen less than this. Phases go up and down, so its first steps do not count.
_LEVEL_RISE, _FIRST_STEPS = 2.0, 4


@dataclass(frozen=True)
class Basins:
    """Each point has its basin's label, its strongest feeder as its parent, and that log flow as its height.

    One point of each basin is its own parent.
    """

    count: int
    labels: Ints
    parents: Ints
    heights: Floats

    def longest_level_way(self, ceiling: float) -> int:
        """About the most steps from parent to parent with hardly any rise, from below a height. By pointer doubling."""
        steps, ahead, heights = 1, self.parents, self.heights
        while steps < _FIRST_STEPS:
            steps, ahead = 2 * steps, ahead.take(ahead)
        on_way = (heights < ceiling) & (heights.take(ahead) - heights < _LEVEL_RISE)
        on_way &= self.parents.take(ahead) != ahead
        points = np.flatnonzero(on_way)
        while len(points):
            halfway = ahead[points]
            ends = ahead[halfway]
            going = on_way[halfway] & (heights[ends] - heights[points] < _LEVEL_RISE)
            steps, ahead[points], on_way[points], points = 2 * steps, ends, going, points[going]
        return steps


@dataclass(frozen=True)
class Flows:
    """Row i lists the flows into point i. Sources from `count` on are other ranks' points.

    An entry's flow is its rate times exp(logs[source]); or where there are no rates, exp(logs[entry]).
    """

    pointers: Ints
    sources: Ints
    logs: Floats
    rates: Floats | None = None

    @classmethod
    def listed(cls, count: int, sources: Ints, targets: Ints, logs: Floats) -> "Flows":
        """From log flows that are sorted by target."""
        return cls(np.searchsorted(targets, np.arange(count + 1)).astype(np.int32), sources.astype(np.int32), logs)

    @property
    def count(self) -> int:
        return len(self.pointers) - 1

    @property
    def targets(self) -> Ints:
        return np.repeat(np.arange(self.count), np.diff(self.pointers))

    @property
    def _arguments(self) -> tuple[object, ...]:
        return self.count, self.pointers, self.sources, self.rates, np.ascontiguousarray(self.logs)

    def _log_flows(self) -> Floats:
        return self.logs if self.rates is None else np.log(self.rates) + self.logs[self.sources]

    def basins(self) -> Basins:
        """Joins each point to its strongest feeder, unless that lies on another rank."""
        if kernels.load("plateaus") is not None:
            labels, parents, heights = (
                np.empty(self.count, np.int32),
                np.empty(self.count, np.int32),
                np.empty(self.count),
            )
            count = kernels.run("plateaus", "label_basins", *self._arguments, labels, parents, heights)
            return Basins(count, labels, parents, heights)
        flows, targets, first, points = self._log_flows(), self.targets, self.pointers[:-1], np.arange(self.count)
        strongest = np.flatnonzero(flows == np.maximum.reduceat(flows, first)[targets]) if self.count else first
        # Of equally strong feeders only one is taken, or a ridge would join the wells on both its sides.
        strongest = strongest[np.searchsorted(targets[strongest], points)]
        feeders = np.where(self.sources[strongest] < self.count, self.sources[strongest], points)
        cycles = components(self.count, points, feeders, "strong")[1]
        parents = np.where(cycles[feeders] == cycles, points, feeders)
        return Basins(*components(self.count, points, feeders), parents, flows[strongest])

    def between(self, count: int, labels: Ints) -> "Flows":
        """The flows between groups, given each source's group. The own points' groups are the first `count`."""
        labels, width = labels.astype(np.int32, copy=False), int(labels.max(initial=0)) + 1
        if kernels.load("plateaus") is None:
            sources, targets = labels[self.sources].astype(np.int64), labels[self.targets].astype(np.int64)
            crossing = sources != targets
            pairs, link = np.unique(targets[crossing] * width + sources[crossing], return_inverse=True)
            logs = log_sums(link, self._log_flows()[crossing], len(pairs))
            return Flows.listed(count, pairs % width, pairs // width, logs)
        if (
            self.rates is not None
            and count * width <= _TABULATED_PAIRS
            and max(self.logs.max(initial=0), -self.logs.min(initial=0)) < _LARGEST_TABULATED_LOG
        ):
            return self._tabulated(count, width, labels)
        # Pages past the last link are never touched, so the worst case costs no memory.
        pointers, sources, logs = (
            np.empty(count + 1, np.int32),
            np.empty_like(self.sources),
            np.empty(len(self.sources)),
        )
        room = *(np.empty(length, np.int32) for length in (count, self.count, width)), np.empty(width)
        kernels.run("plateaus", "link_basins", *self._arguments, labels, count, width, pointers, sources, logs, *room)
        return Flows(pointers, sources[: pointers[-1]], logs[: pointers[-1]])

    def _tabulated(self, count: int, width: int, labels: Ints) -> "Flows":
        sums, (*rows, logs) = np.zeros((count, width)), self._arguments
        if self.rates is not None and (weights := plain_weights(self.logs, self.rates)) is not None:
            kernels.run("plateaus", "tabulate_plain_links", *rows, len(labels), weights, labels, count, width, sums)
            np.fill_diagonal(sums, 0)
            pairs = targets, sources = np.nonzero(sums)
            shift = np.rint(self.logs[0] - np.log(weights[0]))
            return Flows.listed(count, sources, targets, np.log(sums[pairs]) + shift)
        units = np.full((count, width), -(2**30), np.int32)
        room = np.empty(len(labels)), np.empty(len(labels), np.int32)
        kernels.run("plateaus", "tabulate_links", *rows, len(labels), logs, labels, count, width, sums, units, *room)
        pairs = targets, sources = np.nonzero(sums)
        return Flows.listed(count, sources, targets, np.log(sums[pairs]) + units[pairs] * np.log(2))

    def corrections(self) -> Floats:
        """The logarithms of the factors that would balance every point. For a few points, all on this rank."""
        flows = np.full((self.count, self.count), -np.inf)
        flows[self.sources, self.targets] = self._log_flows()
        if self.count == 1:
            return np.zeros(1)
        # Elimination in plain numbers is twenty times as quick, and as accurate unless one leaves their range.
        try:
            with np.errstate(all="raise"):
                units = flows.max(axis=1)
                return np.log(_stationary(np.exp(flows - units[:, None]))) - (units - units.max())
        except FloatingPointError:
            return log_stationary(flows)


def _stationary(rates: Floats) -> Floats:
    """`log_stationary` without the logarithms."""
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += rates[:last, last, None] * rates[last, :last]
    weights = np.ones(len(rates))
    for state in range(1, len(rates)):
        weights[state] = (weights[:state] * rates[:state, state]).sum()
    return weights


def components(count: int, first: Ints, second: Ints, connection: str = "weak") -> tuple[int, Ints]:
    """The connected parts of the graph with these edges."""
    from scipy.sparse.csgraph import connected_components

    graph = sparse.csr_matrix((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(graph, connection=connection) if count else (0, first)
