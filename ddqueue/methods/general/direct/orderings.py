"""Chooses the order of elimination: a band, few exits, nested dissection or minimum degree, whichever costs least."""

import math
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from scipy import sparse

from ddqueue import kernels
from ddqueue.arrays import Ints
from ddqueue.methods.general.direct.dissection import axes_and_diagonals, dissect, distances_from_corners
from ddqueue.methods.general.direct.exits import FewExits
from ddqueue.methods.general.direct.fronts import Fronts, flop_seconds, front_seconds
from ddqueue.methods.general.direct.graph import Graph, Ordering
from ddqueue.methods.general.direct.sheets import by_sheets

# The next ordering is tried only if finding it takes less than this part of the best elimination so far.
_WORTH_TRYING = 0.3
_CALL_SECONDS = 5e-4
# A band's block is as long as the band is wide, but long enough to repay a front, and no longer than two panels.
_SHORTEST_BLOCK, _LONGEST_BLOCK = 8, 256
# AMD's rule: a state with more than this many times √states neighbours is left out of the search.
_TOO_DENSE_FOR_DEGREES = 10


def best_fronts(graph: Graph, coordinates: Sequence[Ints] = ()) -> Fronts:
    return cast(Fronts, best_plan(graph, coordinates, fronts_only=True))


def best_plan(graph: Graph, coordinates: Sequence[Ints] = (), fronts_only: bool = False) -> Fronts | FewExits:
    axes = [_from_zero(values) for values in coordinates if values.min() < values.max()]
    # Where a cross-section of the longest axis is wide, a band is measured only if the others turn out poor.
    across = graph.states / (1 + max(int(axis.max()) for axis in axes)) if axes else 0
    band = Band(graph, axes) if across < _LONGEST_BLOCK or graph.dense.all() else None

    def by_fronts(ordering: Ordering | None) -> Fronts | None:
        return Fronts.of(graph, ordering, seconds) if ordering else None

    def by_dissection(fields: Sequence[Ints]) -> Fronts | None:
        return by_fronts(by_sheets(dissect(graph, fields), graph, axes))

    # Each with its seconds for one state or transition. Those that rarely beat coordinates are priced higher.
    others: list[tuple[float, Callable[[], Fronts | FewExits | None]]] = [
        (7e-9, lambda: None if fronts_only else FewExits.of(graph)),
        (2e-8, lambda: by_dissection(axes_and_diagonals(graph, axes)) if axes else None),
        (8e-8 if axes else 5e-8, lambda: by_dissection(distances_from_corners(graph))),
        (5e-7 if axes else 2e-7, lambda: by_fronts(minimum_degree(graph, seconds / flop_seconds()))),
    ]
    best, seconds = None, band.seconds if band else math.inf
    for price, find in others:
        worth_trying = _CALL_SECONDS + price * (4 * graph.states + graph.transitions) < _WORTH_TRYING * seconds
        worth_trying &= not graph.dense.all()
        if worth_trying and (plan := find()) and plan.seconds < seconds:
            best, seconds = plan, plan.seconds
    if not band and seconds > graph.states / _LONGEST_BLOCK * front_seconds(_LONGEST_BLOCK, across):
        band = Band(graph, axes)
    if band and band.seconds <= seconds:
        best = Fronts.of(graph, band.ordering, math.inf, band.share)
    assert best is not None
    return best


def _from_zero(values: Ints) -> Ints:
    if int(values.max()) - int(values.min()) < len(values):
        return (values - values.min()).astype(np.int32)
    return np.unique(values, return_inverse=True)[1].astype(np.int32)


def band_block(width: float) -> int:
    return int(min(max(_SHORTEST_BLOCK, width), _LONGEST_BLOCK))


class Band:
    """The states as they are numbered, or along the longest axis."""

    def __init__(self, graph: Graph, axes: Sequence[Ints]) -> None:
        order, chain, dense = np.flatnonzero(~graph.dense), graph.for_kernels(), int(graph.dense.sum())
        if axes:
            order = order[np.argsort(max(axes, key=np.max)[order], kind="stable")]
        whole = Ordering.of(order, np.zeros(1, int), graph.dense)
        down, up = (_mean_width(rows, whole, len(order)) for rows in (chain.out_of, chain.into))
        block, self.width = band_block(max(down, up)), max(down, up, 1) + dense
        self.ordering = Ordering.of(order, np.arange(0, len(order), block), graph.dense)
        # The kernel skips the zeros at the end of a row, unless a dense state follows them.
        self.share = 1.0 if dense else min(down, up) / self.width
        self.seconds = graph.states / block * front_seconds(block, self.width, self.share)


def _mean_width(rows: kernels.Struct, ordering: Ordering, count: int) -> float:
    widths = np.empty(count)
    kernels.run("elimination_tree", "measure_profile", rows, count, ordering.order, ordering.place, widths)
    return float(np.sqrt(widths @ widths / max(count, 1)))


def minimum_degree(graph: Graph, within_flops: float) -> Ordering | None:
    last = graph.dense & (graph.degrees > _TOO_DENSE_FOR_DEGREES * np.sqrt(graph.states))
    last[graph.kept] = True
    others = np.flatnonzero(~last)
    pattern = graph.into.astype(bool) + graph.out_of.astype(bool)
    if last.any():
        pattern = pattern[others][:, others]
    if pattern.diagonal().any():
        pattern = pattern > sparse.identity(len(others), bool, "csr")
    if pattern.nnz >= 2**31:
        return None
    lists = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
    blocks, room = np.empty(len(others), np.int32), np.empty(4 * len(others), np.int32)
    if not kernels.run("elimination_degree", "order_by_degree", len(others), *lists, within_flops, room, blocks):
        return None
    order = np.argsort(blocks, kind="stable")
    return Ordering.of(others[order], np.flatnonzero(np.diff(blocks[order], prepend=-1)), last)
