"""A simulated walk, which tells cheaply whether a chain is steep, and where its probability is."""

import numpy as np

from ddqueue import kernels
from ddqueue.chain.chain import Chain

# The walk is made in legs, so that one which keeps finding new states is soon given up.
_LEGS, _STATES_PER_JUMP, _FEWEST_JUMPS = 4, 150, 1000
# In a leg that has arrived, the different states are at most this share of the jumps.
_MOST_NOVELTY = 0.06
# The same for one that is still on its way: the first, and a later one.
_MOST_NOVELTY_AT_FIRST, _MOST_NOVELTY_LATER = 0.6, 0.3


def target_links(chain: Chain) -> kernels.Struct:
    """The chain's rows, linked so that the kernels can follow them forward."""
    links = kernels.struct("likely_region", "Links")(
        states=chain.size,
        pointers=chain.inflow.indptr,
        columns=chain.inflow.indices,
        rates=chain.inflow.data,
        outflow=chain.outflow,
        first_entry=np.empty(chain.size, np.int32),
        next_entry=np.empty(chain.inflow.nnz, np.int32),
        targets=np.empty(chain.inflow.nnz, np.int32),
    )
    kernels.run("likely_region", "link_targets", links)
    return links


def most_visited(links: kernels.Struct) -> int | None:
    """The state that the walk comes to most often; or None, if it does not keep to a few states, or is absorbed."""
    jumps = max(links.states // _STATES_PER_JUMP, _FEWEST_JUMPS)
    random, path = np.random.default_rng(0), np.zeros(jumps, np.int32)
    for leg in range(_LEGS):
        kernels.run("likely_region", "walk", links, int(path[-1]), jumps, random.random(jumps), path)
        states, visits = np.unique(path, return_counts=True)
        if len(states) <= _MOST_NOVELTY * jumps:
            home = int(states[visits.argmax()])
            return home if links.outflow[home] > 0 else None
        if len(states) > (_MOST_NOVELTY_LATER if leg else _MOST_NOVELTY_AT_FIRST) * jumps:
            break
    return None
