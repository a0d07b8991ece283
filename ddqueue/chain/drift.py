"""How fast each coordinate rises and falls in the mean. In the steady state the two are equal."""

from dataclasses import dataclass

import numpy as np

from ddqueue import kernels
from ddqueue.chain.chain import Chain
from ddqueue.chain.distribution import Estimate, ListedDistribution
from ddqueue.chain.measures import Balance


@dataclass(frozen=True)
class Drift(Balance):
    """The balance of a coordinate's rises and falls, which `drifts` gives for all axes at once."""

    axis: int


def drifts(chain: Chain, distribution: ListedDistribution) -> list[tuple[Estimate, Estimate]]:
    """Each axis's mean rise and fall, from one pass over the transitions. It needs the kernels. Collective."""
    grid, keys, extend = chain.grid, chain.extended_keys(), chain.halo.extend
    axes = grid.long_axes
    sums, found = np.zeros((len(grid.axes), 2, 2)), np.zeros((len(axes), 2, 2))
    states = len(keys), keys, extend(distribution.probabilities), extend(distribution.errors)
    factors = np.random.default_rng(0).integers(2**64, size=len(axes), dtype=np.uint64)
    box = len(axes), np.array(grid.strides)[axes], factors
    kernels.run("sums", "sum_drifts", *chain.kernel_rows, *states, *box, np.empty(len(keys), np.uint64), found)
    sums[axes] = chain.team.sum(found)
    means = [Estimate(flow, error, flow) for flow, error in sums.reshape(-1, 2).tolist()]
    return list(zip(means[::2], means[1::2], strict=True))
