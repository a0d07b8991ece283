"""The first guess of the general iterative methods, as logarithms."""

import numpy as np

from ddqueue.arrays import Floats
from ddqueue.chain.chain import Chain
from ddqueue.methods.job import Job


def first_guess(job: Job, chain: Chain) -> Floats:
    """A checkpoint's iterate if there is one, else a product of one marginal per axis. Collective."""
    saved = job.saved_guess(chain)
    if saved is not None:
        return saved
    if not chain.grid.geometric:
        return -np.log(chain.outflow)
    logs, rows = np.zeros(chain.owned), chain.rows()
    for axis, described in enumerate(chain.grid.axes):
        level = chain.grid.coordinate(chain.keys, axis) - described.lowest
        origin = chain.halo.extend(level)[chain.inflow.indices]
        moved = (level[rows] - origin) * chain.inflow.data
        count, up, down = (
            chain.team.sum(np.bincount(where, weights, described.size).astype(float))
            for where, weights in ((level, None), (origin, np.maximum(moved, 0)), (origin, np.maximum(-moved, 0)))
        )
        up, down = up[:-1] / np.maximum(count[:-1], 1), down[1:] / np.maximum(count[1:], 1)
        linked = (up > 0) & (down > 0)
        logs += np.append(0, np.cumsum(np.log(np.where(linked, up, 1) / np.where(linked, down, 1))))[level]
    return logs - chain.team.largest(logs)
