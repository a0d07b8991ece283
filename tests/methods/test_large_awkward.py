"""Awkward chains of thousands of shuffled states, with no grid. Each is reversible, so its answer is known."""

import numpy as np
import pytest
from awkward import generator
from scipy import sparse
from support import needs_petsc, on_ranks

import ddqueue


def links(side):
    """The two ends of each edge of a cubic lattice, and the layer of each of its points."""
    points = np.arange(side**3).reshape(side, side, side)
    lower, upper = (np.hstack([np.delete(points, end, axis).ravel() for axis in range(3)]) for end in (-1, 0))
    return lower, upper, points.ravel() // side**2


def walk(lower, upper, strengths):
    """The stochastic matrix that picks an edge by its strength. A state's weight is that of its edges."""
    edges = sparse.csr_matrix((np.tile(strengths, 2), (np.append(lower, upper), np.append(upper, lower))))
    weights = edges @ np.ones(edges.shape[0])
    return (sparse.diags(1 / weights) @ edges).tocsr(), weights


def periodic(side):
    lower, upper, layer = links(side)
    return walk(lower, upper, np.random.default_rng(0).uniform(1, 2, len(lower)) * 0.1 ** layer[lower])


def transposed(side):
    matrix, weights = periodic(side)
    return -generator(matrix).T, weights


def rounded(side):
    """The rates between states have six digits, and the diagonal is off in the sixth."""
    lower, upper, layer = links(side)
    down = np.where(layer[lower] < layer[upper], 0.142857, 0.047619)
    ends = np.append(lower, upper), np.append(upper, lower)
    rates = sparse.csr_matrix((np.append(np.full(len(down), 0.047619), down), ends))
    return rates + sparse.diags(1.000004 - rates @ np.ones(side**3)), (0.047619 / 0.142857) ** layer


def nearly_decomposable(side):
    lower, upper, layer = links(side)
    crossing = (layer[lower] < side // 2) & (layer[upper] >= side // 2)
    return walk(lower, upper, np.where(crossing, 1e-20, 1.0 + layer[lower]))


def check(chain, side, method):
    matrix, weights = chain(side)
    order = np.random.default_rng(1).permutation(len(weights))
    found = ddqueue.solve(matrix.tocsr()[order][:, order], method).distribution()
    np.testing.assert_allclose(found, weights[order] / weights.sum(), rtol=1e-7, err_msg=f"{chain.__name__} {method}")


@pytest.mark.parametrize("chain", [periodic, transposed, rounded])
def test_at_64000_states(chain):
    check(chain, 40, "auto")


def test_a_nearly_decomposable_chain():
    check(nearly_decomposable, 18, "auto")


def check_each_method():
    for chain, method in ((periodic, "multilevel"), (transposed, "nested"), (rounded, "schwarz")):
        check(chain, 16, method)


@needs_petsc
def test_on_three_ranks():
    on_ranks(3, check_each_method)
