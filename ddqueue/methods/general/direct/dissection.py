"""Nested dissection along the level sets of coordinates, of their diagonals, or of distances in the graph."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Ints
from ddqueue.methods.general.direct.graph import Graph, Ordering

_LIBRARY = "elimination_dissection"
_MOST_FIELDS = 12
# Three corners serve most plane meshes, and further ones gain less than their searches cost.
_CORNERS = 5
_BALLS = 3
# A part of at most so many states is one front, since a front's overhead outweighs its zeros.
LEAF_STATES = 24
# Diagonals are formed of the few longest axes, and not of any that is this many times shorter than the longest.
_MOST_DIAGONAL_AXES, _SHORT_AXIS = 6, 8
# They are judged on a sample of the transitions, and kept unless they are clearly worse than the worst axis.
_NEARLY = 0.9


def dissect(graph: Graph, fields: Sequence[Ints]) -> Ordering:
    """`fields` are whole numbers on the states, from 0 up, that change little in a transition."""
    table, chain = np.array(fields, np.int32), graph.for_kernels()
    for field in table:
        kernels.run(_LIBRARY, "flatten", chain.into, graph.states, graph.dense, field)
    bounds = np.column_stack([table.min(axis=1), table.max(axis=1)])
    order = np.flatnonzero(~graph.dense).astype(np.int32)
    starts, room = np.empty(len(order), np.int32), np.empty(9 * len(order), np.int32)
    arguments = graph.states, len(table), table, bounds, LEAF_STATES, len(order), order, starts, room
    return Ordering.of(order, starts[: kernels.run(_LIBRARY, "dissect", *arguments)], graph.dense)


def axes_and_diagonals(graph: Graph, axes: Sequence[Ints]) -> list[Ints]:
    """Where steps follow the axes, cutting along diagonals about halves the work."""
    axes = sorted(axes, key=lambda axis: -int(axis.max()))[:_MOST_FIELDS]
    long = [axis for axis in axes[:_MOST_DIAGONAL_AXES] if _SHORT_AXIS * int(axis.max()) >= int(axes[0].max())]
    sources, targets = graph.sampled_transitions()
    plain = ~(graph.dense[targets] | graph.dense[sources])
    points = np.array([axis[targets] for axis in long], float)
    steps = (points - np.array([axis[sources] for axis in long]))[:, plain]
    signs = np.array([s for s in itertools.product((1, 0, -1), repeat=len(long)) if s > (0,) * len(long)])
    # A level set holds few states if the field spreads over many of its longest steps.
    merits = (signs @ points).std(axis=1) / np.abs(signs @ steps).max(axis=1, initial=1)
    is_axis = np.count_nonzero(signs, axis=1) == 1
    good = [row for row in np.argsort(-merits) if not is_axis[row] and merits[row] > _NEARLY * merits[is_axis].min()]
    diagonals = (sum(int(sign) * axis for sign, axis in zip(signs[row], long, strict=True)) for row in good)
    return [*axes, *(field - np.min(field) for field in itertools.islice(diagonals, _MOST_FIELDS - len(axes)))]


def _search(graph: Graph, source: int, limit: int) -> tuple[Ints, Ints]:
    """Each state's distance, and the states in the order of those."""
    found, queue = np.empty((2, graph.states), np.int32)
    count = kernels.run(_LIBRARY, "measure_distances", graph.for_kernels(), graph.dense, source, limit, found, queue)
    return found, queue[:count]


def distances(graph: Graph, source: int) -> Ints:
    return _search(graph, source, graph.states)[0]


def ball_surfaces(graph: Graph) -> Callable[[float], float]:
    """The number of states on the surface of a ball that holds so many. Of a few balls the largest counts, since the
    others have met an edge. Beyond an eighth of the states, the edges keep separators from growing."""
    profiles = []
    for centre in np.random.default_rng(0).integers(graph.states, size=_BALLS):
        found, ball = _search(graph, centre, graph.states // 8)
        levels = np.bincount(found[ball], minlength=1)
        profiles.append((np.cumsum(levels) - levels / 2, np.maximum.accumulate(levels)))
    return lambda volume: max(float(np.interp(volume, *profile)) for profile in profiles)


def distances_from_corners(graph: Graph, count: int = _CORNERS) -> list[Ints]:
    """Stand-ins for coordinates. Each corner lies far from the earlier ones, and has few neighbours."""
    fields = [distances(graph, int(graph.degrees.argmin()))]
    nearest, fewness = fields[0], 1 / (1.0 + graph.degrees)
    while len(fields) < count:
        fields.append(distances(graph, int((nearest + fewness).argmax())))
        nearest = np.minimum(nearest, fields[-1])
    return fields
