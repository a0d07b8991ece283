"""The symbolic phase: the fronts that an ordering leads to, and their time and memory."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ddqueue import kernels
from ddqueue.arrays import Bools, Ints
from ddqueue.methods.general.direct.graph import Graph, Ordering
from ddqueue.methods.general.direct.memory import require_memory

# As in kernels/elimination_panel.h and kernels/elimination.c.
WIDEST_PANEL, _GROUP = 128, 256
# The kernel reads and writes whole vectors, and pads the rows of a front by less than three of them.
_PADDING = 24

# Measured on one core of an AMD EPYC with vectors of 512 bits, with the top fronts in wide numbers:
# an operation in a product, an entry of a front, and a pivot, with its share of the subtrees that are recalled.
_FLOP_SECONDS = 1.5e-11
_ENTRY_SECONDS = 8e-10
_PIVOT_SECONDS = 1e-7
# The builds of the kernel, and how many times as long their products take.
_SLOWNESS = {"elimination_avx512": 1, "elimination_avx2": 2, "elimination": 4}

# Subtrees with at most this share of the multipliers are eliminated a second time in place of storing them. On a plane
# mesh that saves three fifths of them for a sixth more time, which is worth it once they are as many as the second.
_FORGOTTEN_SHARE, _FORGETTING_FROM = 1 / 400, 10_000_000
# On a plane mesh the borders are shorter than this for each state. For longer ones the search is run twice.
_BORDER_PER_STATE = 8


@functools.cache
def kernel_build() -> str:
    """The build of the kernel with the widest vectors that this processor has."""
    *special, general = _SLOWNESS
    return next((name for name in special if kernels.load(name) and kernels.run(name, "runs_here")), general)


def flop_seconds() -> float:
    return _FLOP_SECONDS * _SLOWNESS[kernel_build()]


def forgetting_limit(multipliers: float) -> int:
    return int(_FORGOTTEN_SHARE * multipliers) if multipliers > _FORGETTING_FROM else 0


def front_flops(pivots: Any, border: Any) -> Any:
    return 2 * pivots * (border * (border + pivots) + pivots**2 / 3)


def front_multipliers(pivots: Any, border: Any) -> Any:
    """At most. Each pivot keeps an entry for every state from the start of its panel on."""
    beyond = np.maximum(pivots - WIDEST_PANEL, 0)
    return pivots * (pivots + border) - beyond * (beyond + 1) // 2


def front_seconds(pivots: Any, border: Any, share: float = 1.0) -> Any:
    """`share` is the part of the arithmetic that is not on zeros."""
    entries = (pivots + border) ** 2 + 4 * front_multipliers(pivots, border)
    return flop_seconds() * share * front_flops(pivots, border) + _ENTRY_SECONDS * entries + _PIVOT_SECONDS * pivots


@dataclass(frozen=True)
class Fronts:
    """Each block of an ordering, with the block that it feeds and its border, the later places that it touches.

    The kept states count as the last block's border, though `borders` does not list them.
    """

    graph: Graph
    ordering: Ordering
    pivots: Ints
    parents: Ints
    border_sizes: Ints
    # The borders one after another, each sorted.
    borders: Ints
    seconds: float

    @classmethod
    def of(cls, graph: Graph, ordering: Ordering, within: float, share: float = 1.0) -> "Fronts | None":
        """None if elimination would take more than `within` seconds."""
        ordering = ordering.ending_with(graph.kept) if len(graph.kept) else ordering
        pivots, states = np.diff(ordering.starts).astype(np.int64), graph.states
        sizes, (parents, marks) = np.empty(len(pivots), np.int64), np.empty((2, len(pivots)), np.int32)
        arguments = graph.for_kernels(ordering), np.empty(states, np.int32), parents, marks, sizes
        # Borders of this total length hold too many entries even if they are all alike.
        limit = states + int(min(np.sqrt(within / _ENTRY_SECONDS * len(pivots)), 2.0**62))
        joined = np.empty(_BORDER_PER_STATE * states, np.int32)
        length = kernels.run("elimination_tree", "find_borders", *arguments, len(joined), joined, limit)
        pivots[-1], sizes[-1] = pivots[-1] - graph.kept_count, graph.kept_count
        seconds = float(front_seconds(pivots.astype(float), sizes.astype(float), share).sum())
        if length < 0 or seconds >= within:
            return None
        if length > len(joined):
            require_memory(8.0 * length, states)
            joined = np.empty(length, np.int32)
            kernels.run("elimination_tree", "find_borders", *arguments, length, joined, limit)
        borders = np.empty(length - states, np.int32)
        kernels.run("elimination_tree", "list_borders", length, joined, np.cumsum(sizes) - sizes, borders)
        return cls(graph, ordering, pivots, parents, sizes, borders, seconds)

    @classmethod
    def joining(cls, states: int, kept: int, sizes: Ints, places: Ints) -> "Fronts":
        """One front with no rates of its own, fed by remainders of these sizes, whose states stand at these places."""
        graph, count = Graph(sparse.csr_matrix((states, states)), np.arange(states - kept, states)), len(sizes)
        ordering = Ordering(np.arange(states, dtype=np.int32), np.array([0] * (count + 1) + [states], np.int32))
        pivots, parents = np.array([0] * count + [states - kept]), np.array([count] * count + [-1], np.int32)
        seconds = float(front_seconds(float(states - kept), float(kept)))
        return cls(graph, ordering, pivots, parents, np.append(sizes, kept), places, seconds)


class Layout:
    """The order in which the fronts are taken, and the lengths of the kernel's arrays."""

    def __init__(self, fronts: Fronts, may_forget: bool = True) -> None:
        pivots, borders, count = fronts.pivots, fronts.border_sizes, len(fronts.pivots)
        self.children, self.siblings, self.sequence = lists = np.empty((3, count), np.int32)
        self.stack_offsets, first_turns = np.empty(count, np.int64), np.empty(count, np.int32)
        tree = count, fronts.parents, borders**2
        kernels.run("elimination_tree", "arrange", *tree, *lists, self.stack_offsets, first_turns)
        self.stride = int((pivots + borders).max()) + _PADDING
        self.front, self.stack = self.stride**2, int((self.stack_offsets + borders**2).max()) + _PADDING
        self.scratch = min(_GROUP, self.stride) * self.stride
        multipliers = front_multipliers(pivots, borders)
        limit = forgetting_limit(multipliers.sum()) if may_forget else 0
        small, self.forgotten = _small_subtrees(fronts.parents, self.sequence, first_turns, multipliers, limit)
        self.multipliers = int(multipliers[~small].sum()) + limit + _PADDING
        entries = self.front + self.stack + self.multipliers
        self.bytes = 8.0 * (entries + 2 * self.scratch) + 32.0 * fronts.graph.states
        # At worst every panel is a single state, and every entry has an exponent.
        self.exponent_bytes = 8.0 * (entries + 3 * self.scratch + self.stride)


def _small_subtrees(parents: Ints, sequence: Ints, first_turns: Ints, sizes: Ints, limit: int) -> tuple[Bools, Ints]:
    """The blocks in subtrees whose sizes sum to at most the limit; and those subtrees as the kernel reads them."""
    ends = np.empty_like(sequence)
    ends[sequence] = np.arange(1, len(sequence) + 1)
    sums = np.append(0, np.cumsum(sizes[sequence]))
    small = (sums[ends] - sums[first_turns] <= limit) & (parents >= 0) & (limit > 0)
    return small, np.where(small & ~small[parents], ends - first_turns, -small.astype(np.int32))[sequence]
