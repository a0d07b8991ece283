"""The storage of a level, and the weights of the coarse rows, against plain sparse matrices."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ddqueue.chain.chain import Chain
from ddqueue.chain.grid import Axis, Grid
from ddqueue.methods.general.multilevel import weighting
from ddqueue.methods.general.multilevel.equations import Equations
from ddqueue.methods.general.multilevel.packing import unpacked
from ddqueue.parallel.team import Team

SIZE = 203


def linearised(seed, distinct_rates=10**6):
    """A ring with chords, some of which lead both ways."""
    random, ring = np.random.default_rng(seed), np.arange(SIZE)
    ends = random.integers(SIZE, size=(2, SIZE))
    sources, targets = np.hstack([[ring, np.roll(ring, 1)], ends, ends[::-1, : SIZE // 2]])
    rates = 1 + random.integers(distinct_rates, size=len(sources)) / distinct_rates
    grid = Grid((Axis("state", 0, SIZE),), geometric=False)
    equations = Equations(Chain.from_transitions(Team(), grid, ring, sources, targets, rates), random.normal(size=SIZE))
    equations.linearise(logarithmic=True)
    return equations


def matrix(level, values):
    """In the stored order."""
    rows, slots = level.entries(np.arange(level.rows))
    return sparse.csr_matrix((values[slots].astype(float), (rows, level.struct.columns[slots])), (level.rows,) * 2)


@pytest.mark.parametrize("distinct_rates", [1, 3, 10**6])
def test_packed_rates_are_the_chains(distinct_rates):
    equations = linearised(0, distinct_rates)
    level, rates = equations.finest, equations.rates
    stored = matrix(level, unpacked(rates.places, rates.values))
    assert (stored != equations.chain.inflow[level.order][:, level.order]).nnz == 0
    assert distinct_rates > 1 or len(rates.values) < level.struct.slots


@pytest.mark.parametrize("seed", range(3))
def test_sweeps_converge_to_the_occupancy(monkeypatch, seed):
    monkeypatch.setattr(weighting, "_LEAST_LIFE", 100)
    level, by_occupancy = linearised(seed).finest, weighting.ByOccupancy(discount=0.0)
    by_occupancy.begin(level)
    for _ in range(500):
        by_occupancy.improve(level)
    exact = spsolve((1.01 * sparse.identity(SIZE) - matrix(level, level.struct.shares).T).tocsc(), np.ones(SIZE))
    np.testing.assert_allclose(by_occupancy.masses(level), exact, rtol=1e-4)


@pytest.mark.parametrize("discount", [0.0, 0.4])
def test_coarse_flows_are_the_sums_less_a_part_of_what_goes_both_ways(discount):
    level, by_occupancy = linearised(1).finest, weighting.ByOccupancy(discount)
    by_occupancy.begin(level)
    by_occupancy.improve(level)
    coarse = level.coarsen(np.arange(SIZE, dtype=np.int32) // 2, 102)
    by_occupancy.pass_down(level, coarse)
    members = sparse.csr_matrix((np.ones(SIZE), (level.struct.aggregates[:SIZE], np.arange(SIZE))))
    fine, found = (
        sparse.diags(by_occupancy.masses(each)) @ matrix(each, each.struct.shares) for each in (level, coarse)
    )
    sums = (members @ fine @ members.T).toarray() * (1 - np.eye(102))
    cuts = np.minimum(discount * (sums + sums.T) / 2, weighting._MOST_CUT * np.minimum(sums, sums.T))
    np.testing.assert_allclose(found.toarray(), sums - cuts, rtol=1e-5)
