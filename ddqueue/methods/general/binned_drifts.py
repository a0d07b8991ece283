"""The mean field of mean_field.py for any chain on a grid, whose rates need not be sums of products.

One pass over the transitions sums each axis's drifts, by its own level and by a bin of levels on every other axis.
The bins are narrow at an axis's ends, where a queue that is empty or full changes the others' rates. The rounds
then work on those small tables alone.
"""

import functools
import math

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Floats, Ints
from ddqueue.chain.chain import Chain
from ddqueue.methods.general.mean_field import LEAST_LIKELY, birth_death

_ROUNDS = 10
_MOST_BINS = 16
# The tables together have at most so many cells, which stay in the cache; and in a small chain, one for each state.
_MOST_CELLS = 1 << 16
# The kernel follows so many tables at once.
_LANES = 8


def binned_mean_field(chain: Chain) -> list[Floats] | None:
    """The log marginals; or None if the axes are too long for tables, or without the kernels. Collective."""
    grid, axes = chain.grid, chain.grid.long_axes
    shape = [grid.shape[axis] for axis in axes]
    if sum(shape) > _MOST_CELLS or chain.team.any(kernels.load("drifts") is None):
        return None
    bins = _finest_bins(shape, min(_MOST_CELLS, chain.size))
    with np.errstate(all="ignore"):
        logs = dict(zip(axes, _balanced(_tables(chain, bins), bins), strict=True))
    marginals = [logs.get(axis, np.zeros(1)) for axis in range(len(grid.axes))]
    return marginals if all(np.isfinite(table).all() for table in marginals) else None


def _bins(size: int, most: int) -> Ints:
    """The bin of each level. The lowest level has its own, then the highest; the rest end at Chebyshev's points."""
    if size <= most:
        return np.arange(size)
    inner = np.rint((1 - np.cos(np.linspace(0, np.pi, max(most - 1, 2)))) / 2 * (size - 2)) + 1
    return np.searchsorted(np.unique(inner)[: most - 1], np.arange(size), side="right")


def _table_shapes(bins: list[Ints]) -> list[list[int]]:
    """Each axis's table has its own levels, and the other axes' bins."""
    counts = [int(levels[-1]) + 1 for levels in bins]
    return [[*counts[:axis], len(levels), *counts[axis + 1 :]] for axis, levels in enumerate(bins)]


def _finest_bins(shape: list[int], most_cells: int) -> list[Ints]:
    def cells(most: int) -> int:
        return sum(math.prod(min(size, most) for size in shape) // min(size, most) * size for size in shape)

    most = next((most for most in range(_MOST_BINS, 1, -1) if cells(most) <= most_cells), 1)
    return [_bins(size, most) for size in shape]


def _tables(chain: Chain, bins: list[Ints]) -> list[Floats]:
    """For each axis, the number of states and their drifts up and down, by level and by the others' bins."""
    shapes, starts = _table_shapes(bins), np.cumsum([0, *map(len, bins)])
    ends = np.cumsum([0, *map(math.prod, shapes)])
    lanes = -(-len(bins) // _LANES) * _LANES
    places = np.zeros((starts[-1], lanes), np.int32)
    for axis, shape in enumerate(shapes):
        for other, levels in enumerate(bins):
            stride = math.prod(shape[other + 1 :])
            place = ends[axis] + np.arange(len(levels)) * stride if other == axis else levels * stride
            places[starts[other] : starts[other + 1], axis] = place
    keys, cells = chain.extended_keys(), np.zeros((ends[-1], 3))
    box = len(bins), np.array(chain.grid.strides)[chain.grid.long_axes], starts
    kernels.run("drifts", "tabulate_drifts", *chain.kernel_rows, len(keys), keys, *box, lanes, places, cells)
    parts = np.split(chain.team.sum(cells), ends[1:-1])
    return [
        part.reshape(math.prod(shape[:axis]), shape[axis], -1, 3).transpose(3, 1, 0, 2).reshape(3, shape[axis], -1)
        for axis, (part, shape) in enumerate(zip(parts, shapes, strict=True))
    ]


def _log_marginal(up: Floats, down: Floats) -> Floats:
    """Of a birth-death chain; or of phases, if the axis is short and its second level has no way back to the first.

    Phases are passed one by one, and every step back starts them again.
    """
    for turn, (on, back) in ((slice(None), (up, down)), (slice(None, None, -1), (down[::-1], up[::-1]))):
        if 2 < len(on) <= _MOST_BINS and (on[:-1] > 0).all() and back[1] == 0 < back[-1]:
            leaving = on[1:] + back[1:] / np.arange(1, len(on))
            return np.append(0, np.cumsum(np.log(on[:-1] / leaving)))[turn]
    return birth_death(up, down)


def _balanced(tables: list[Floats], bins: list[Ints]) -> list[Floats]:
    """Each axis in turn becomes a birth-death chain, with its drifts averaged under the others' marginals."""
    widths, occupied = [np.bincount(levels) for levels in bins], [table[0].any(axis=1) for table in tables]
    # The weight of a level in each bin, where 1 is that of the uniform law.
    weights, logs = [np.ones(len(width)) for width in widths], [np.zeros(len(levels)) for levels in bins]
    for turn in range(_ROUNDS):
        for axis, table in enumerate(tables):
            others = weights[:axis] + weights[axis + 1 :]
            count, up, down = table @ functools.reduce(lambda a, b: (a[:, None] * b).ravel(), others, np.ones(1))
            logs[axis] = _log_marginal(up / count, down / count)
            shares = np.exp(logs[axis] - logs[axis][occupied[axis]].max(), where=occupied[axis], out=np.zeros(len(up)))
            found = np.bincount(bins[axis], shares / shares.mean()) / widths[axis] + LEAST_LIKELY
            # Queues that block each other overshoot in turn, which damping stops.
            weights[axis] += (found - weights[axis]) * (0.5 if turn else 1)
    return logs
