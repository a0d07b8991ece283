"""Keeps apart, within a separator, the phases that lead to each other only far away.

A polling server leaves a queue only once that is empty, so the states for each of its places form a *sheet*. Neighbours
on different sheets are reached with chances too unlike to share a panel, and if they take turns, every panel is narrow.
"""

import math
from collections.abc import Sequence

import numpy as np

from ddqueue.arrays import Ints
from ddqueue.methods.general.direct.graph import Graph, Ordering

# The phase is the place on the shortest axes, as far as they have at most so many places together.
_MOST_PHASES = 32
# A smaller separator spans too little for its numbers to leave the range of doubles.
_LARGE_SEPARATOR = 128
# A step between two phases is common if the sample holds it so often. One that is taken only on an edge is not.
_COMMON = 3


def by_sheets(ordering: Ordering, graph: Graph, axes: Sequence[Ints]) -> Ordering:
    """The same blocks, with the large ones sorted by sheet. The axes count from 0."""
    short: list[Ints] = []
    shape: list[int] = []
    for size, number in sorted((int(axis.max()) + 1, number) for number, axis in enumerate(axes)):
        if math.prod(shape) * size <= _MOST_PHASES:
            short.append(axes[number])
            shape.append(size)
    large = np.flatnonzero(np.diff(ordering.starts) >= _LARGE_SEPARATOR)
    if not short or not len(large):
        return ordering

    def phases(states: Ints) -> Ints:
        return np.ravel_multi_index([axis[states] for axis in short], shape)

    sources, targets = graph.sampled_transitions()
    steps = _COMMON * np.eye(math.prod(shape), dtype=int)
    np.add.at(steps, (phases(sources), phases(targets)), 1)
    leads = np.linalg.matrix_power(steps >= _COMMON, len(steps))
    sheets, order = (leads & leads.T).argmax(axis=1), ordering.order.copy()
    for block in large:
        states = order[ordering.starts[block] : ordering.starts[block + 1]]
        states[:] = states[np.argsort(sheets[phases(states)], kind="stable")]
    return Ordering(order, ordering.starts)
