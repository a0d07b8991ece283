"""The likely region of a chain: where it is, how it grows, and the chain on it alone."""

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Floats, Ints
from ddqueue.chain.chain import Chain
from ddqueue.chain.distribution import LogDistribution

# The walk is made in legs, so that one which keeps finding new states is soon given up.
_LEGS, _STATES_PER_JUMP, _FEWEST_JUMPS = 4, 150, 1000
# In a leg of a steep chain, the different states are at most this share of the jumps.
_MOST_NOVELTY = 0.06
# A first leg may have to come a long way.
_MOST_NOVELTY_ON_THE_WAY = 0.3
_SMALLEST_NORMAL = float(np.finfo(float).tiny)


class Region:
    """A set of states around a likely one, `home`. Flows are in units of the last solution."""

    def __init__(self, chain: Chain, links: kernels.Struct, home: int) -> None:
        self._chain, self._links, self.home = chain, links, home
        # The flow that each state has passed on, which is positive in the region, and the flow that it has yet to.
        self._passed, self._waiting = np.zeros(chain.size), np.zeros(chain.size)
        self._reached, self._count = np.empty(chain.size, np.int32), 1
        self._reached[0], self._waiting[home] = home, 1.0
        self.members: Ints = self._reached[:0]
        self.grow(0.0, 1)
        # What comes home has ended its round, and is not passed on again.
        self._home_flow, self._passed[home] = 1.0, np.inf

    @classmethod
    def find(cls, chain: Chain) -> "Region | None":
        """Around the state that a simulated walk visits most; or None, if the walk does not keep to a few states."""
        rows, jumps = chain.inflow, max(chain.size // _STATES_PER_JUMP, _FEWEST_JUMPS)
        links = kernels.struct("likely_region", "Links")(
            states=chain.size,
            pointers=rows.indptr,
            columns=rows.indices,
            rates=rows.data,
            outflow=chain.outflow,
            first_target=np.empty(chain.size, np.int32),
            next_target=np.empty(rows.nnz, np.int32),
        )
        kernels.run("likely_region", "link_targets", links)
        random, path = np.random.default_rng(0), np.zeros(jumps, np.int32)
        for leg in range(_LEGS):
            kernels.run("likely_region", "walk", links, int(path[-1]), jumps, random.random(jumps), path)
            states, visits = np.unique(path, return_counts=True)
            if len(states) <= _MOST_NOVELTY * jumps:
                return cls(chain, links, int(states[visits.argmax()])) if len(states) > 1 else None
            if leg and len(states) > _MOST_NOVELTY_ON_THE_WAY * jumps:
                break
        return None

    def grow(self, leak: float, most: int) -> None:
        """Take in the likelier states outside, until the flow out seems to be `leak`, or there are `most` states."""
        flows = self._waiting, self._passed, self._reached, self._count
        self._count = kernels.run("likely_region", "pass_flows", self._links, *flows, most - len(self.members), leak)
        reached = np.sort(self._reached[: self._count])
        self.members = reached[self._passed[reached] > 0]

    @property
    def keys(self) -> Ints:
        return self._chain.keys[self.members]

    def alone(self) -> tuple[Chain, Floats]:
        """The chain in which every transition out of the region leads home, and each state's rate of those."""
        chain, members = self._chain, self.members
        inside = chain.inflow[members][:, members].tocoo()
        exits = np.empty(len(members))
        kernels.run("likely_region", "sum_exits", self._links, self._passed, len(members), members, exits)
        leaving, home = np.flatnonzero(exits), np.searchsorted(members, self.home)
        ends = np.append(inside.col, leaving), np.append(inside.row, np.full(len(leaving), home))
        rates = np.append(inside.data, exits[leaving])
        return Chain.from_transitions(chain.team, chain.grid, self.keys, *ends, rates), exits

    def guess(self) -> LogDistribution:
        """What the flows that were passed on say of the probabilities."""
        chain, members = self._chain, self.members
        flows = self._passed[members] + self._waiting[members]
        flows[np.isinf(flows)] = self._home_flow
        return LogDistribution(chain.team, chain.grid, self.keys, np.log(flows) - np.log(chain.outflow[members]), 0.0)

    def correct(self, probabilities: Floats) -> None:
        """Put a solution's flows in place of the estimated ones."""
        chain, members, reached = self._chain, self.members, self._reached[: self._count]
        outside = reached[self._passed[reached] == 0]
        self._passed[members] = np.maximum(probabilities * chain.outflow[members], _SMALLEST_NORMAL)
        self._waiting[members] = 0
        self._waiting[outside] = np.maximum(chain.inflow[outside][:, members] @ probabilities, _SMALLEST_NORMAL)
        self._home_flow, self._passed[self.home] = self._passed[self.home], np.inf
