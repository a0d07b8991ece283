"""Proofs about the states that are not solved for. Each takes a few passes over the transitions."""

import math

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Floats
from ddqueue.chain.chain import Chain
from ddqueue.chain.distribution import SMALLEST_GIVEN

# The trial function is scaled to fall so many times as fast as it must in the median state of a sample.
_RESERVE, _SAMPLE, _LARGEST_SCALE = 20.0, 500, 1e4
# A further sweep is made if the last one cut the bound by this factor.
_MOST_SWEEPS, _WORTH_A_SWEEP = 12, 30.0

# Far enough below the smallest measure given that a quotient underflows too.
NEGLIGIBLE_MEAN = 1e-10 * SMALLEST_GIVEN
# Values are moved at this multiple of their size, which keeps them clear of subnormal numbers.
_MAGNIFIED = 1e100
# Values need a few rounds to spread before they fall steadily. The states visited may be so many times the chain's.
_ROUNDS_OF_GRACE, _MOST_VISITS = 4, 3


@np.errstate(over="ignore")
def longest_way_home(chain: Chain, home: int) -> float:
    """A bound on the mean time h(x) to reach the state `home`, for all x. It is infinite if some cannot.

    With Q the generator, -Q h = 1 away from home. A trial function V is the time that the way would take if no
    transition led further from home. If Q V <= -c everywhere else, then h <= V / c (Foster's criterion).
    Where that fails, z = h - s V solves -Q z = 1 + s Q V. Gauss-Seidel sweeps from zero on this give z = e + M z,
    with M >= 0 and row sums 1 - w, for w the chance of getting home within the sweeps. So max z <= max(0, e / w).
    """
    rows, order = chain.kernel_rows, np.empty(chain.size, np.int32)
    trial, drifts = np.zeros(chain.size), np.zeros(chain.size)
    if kernels.run("likely_bounds", "order_homeward", *rows, home, order, trial, drifts) < chain.size:
        return math.inf
    drifts.fill(0)
    kernels.run("likely_bounds", "add_drifts", *rows, trial, drifts)
    longest, drifts[home] = float(trial.max()), -1.0
    if not math.isfinite(longest + (worst := float(drifts.max()))):
        return math.inf
    if worst * _LARGEST_SCALE < -1:
        return longest / -worst
    sample = drifts[np.random.default_rng(0).integers(chain.size, size=_SAMPLE)]
    scale = min(-_RESERVE / float(np.median(np.append(sample[sample < 0], -1))), _LARGEST_SCALE)
    costs, sums, best = (
        np.add(np.multiply(drifts, scale, out=drifts), 1, out=drifts),
        np.zeros(2 * chain.size),
        math.inf,
    )
    for sweep in range(_MOST_SWEEPS):
        rest = kernels.run("likely_bounds", "sweep_homeward", *rows, chain.outflow, order, costs, sums)
        before, best = best, min(best, rest)
        if best < scale * longest or (sweep and not best * _WORTH_A_SWEEP < before):
            break
    return scale * longest + best


@np.errstate(over="ignore")
def mean_is_negligible(chain: Chain, sizes: Floats) -> bool:
    """Whether it can be shown quickly that the mean of `sizes`, which are used up, is below NEGLIGIBLE_MEAN.

    Since p(x) = Σ p(y) q(y, x) / q(x), a value at x can be moved to the sources y, times q(y, x) / q(x), and the mean
    stays the same. Where states are far harder to enter than to leave, the values shrink, and the largest bounds it.
    """
    marked, listed, least = sizes > 0, np.empty(chain.size, np.int32), _MAGNIFIED * NEGLIGIBLE_MEAN / 2
    count = np.count_nonzero(marked)
    listed[:count] = np.flatnonzero(marked)
    sizes[listed[:count]] *= _MAGNIFIED
    heights, visits = [], _MOST_VISITS * chain.size
    while (largest := float(sizes[listed[:count]].max(initial=0))) > least:
        heights.append(math.log(largest) - math.log(least))
        if (visits := visits - count) < 0 or not math.isfinite(largest):
            return False
        if len(heights) > _ROUNDS_OF_GRACE:
            fall = (heights[len(heights) // 2 - 1] - heights[-1]) / (len(heights) - len(heights) // 2)
            if not count * heights[-1] < visits * fall:
                return False
        lists = marked, listed, count
        count = kernels.run(
            "likely_bounds", "move_values_back", *chain.kernel_rows, chain.outflow, sizes, *lists, least
        )
    return largest <= least
