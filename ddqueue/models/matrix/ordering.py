"""An order of a matrix's states in which neighbours lie close, for caches, smoothers and few ghosts."""

import numpy as np
from scipy import sparse

from ddqueue.arrays import Ints

_FEWEST_STATES = 100
_SAMPLE = 20_000
# An order is good enough if the mean transition spans less than this share of it. A random one has 1/3.
_GOOD_SPAN = 1 / 30


def local_order(matrix: sparse.csr_matrix) -> Ints | None:
    """The states breadth first from a corner (as Cuthill and McKee do), or None if their own order is as good."""
    size = matrix.shape[0]
    if size < _FEWEST_STATES or not matrix.nnz:
        return None
    sample = np.random.default_rng(0).integers(matrix.nnz, size=_SAMPLE)
    sources, targets = np.searchsorted(matrix.indptr, sample, side="right") - 1, matrix.indices[sample]
    span = np.abs(sources - targets).mean()
    if span < _GOOD_SPAN * size:
        return None
    order = _breadth_first(matrix)
    places = np.empty(size, np.int64)
    places[order] = np.arange(size)
    return order if np.abs(places[sources] - places[targets]).mean() < 0.7 * span else None


def _breadth_first(matrix: sparse.csr_matrix) -> Ints:
    # SciPy's reverse_cuthill_mckee sorts each state's neighbours by insertion, which takes hours at a hub.
    from scipy.sparse import csgraph

    degrees = np.diff(matrix.indptr) + np.bincount(matrix.indices, minlength=matrix.shape[0])
    order = csgraph.breadth_first_order(matrix, int(degrees.argmin()), directed=False, return_predecessors=False)
    if len(order) == len(degrees):
        return order
    # Several parts: one more state leads to a corner of each, and the parts are then kept together.
    _, part = csgraph.connected_components(matrix, directed=False)
    by_degree = np.argsort(degrees, kind="stable")
    corners = by_degree[np.unique(part[by_degree], return_index=True)[1]]
    pointers, columns = np.append(matrix.indptr, matrix.nnz + len(corners)), np.append(matrix.indices, corners)
    joined = sparse.csr_matrix((np.ones(len(columns)), columns, pointers), shape=(len(degrees) + 1,) * 2)
    order = csgraph.breadth_first_order(joined, len(degrees), directed=False, return_predecessors=False)[1:]
    return order[np.argsort(part[order], kind="stable")]
