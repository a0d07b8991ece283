"""The likely region of a chain: how it grows, and the chain on it alone."""

import math

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Floats, Ints
from ddqueue.chain.chain import Chain
from ddqueue.chain.distribution import UNDERFLOW, LogDistribution
from ddqueue.methods.driver.likely.walk import most_visited, target_links

# The region grows by this factor between forecasts of its final size. Their power tends to fall, at most to this share.
_GROWTH, _HOPE = 3, 0.6
# An estimated fall of the leak is never discounted by more than this.
_LEAST_REALISED = 0.25
_SMALLEST_NORMAL = float(np.finfo(float).tiny)


class Region:
    """A set of states around a likely one, `home`. Flows are in units of the last solution."""

    def __init__(self, chain: Chain, links: kernels.Struct, home: int) -> None:
        self._chain, self._links, self.home = chain, links, home
        # The flow that each state has passed on, which is positive in the region, and the flow that it has yet to.
        self._passed, self._waiting = np.zeros(chain.size), np.zeros(chain.size)
        self._reached, self._count = np.empty(chain.size, np.int32), 1
        self._reached[0], self._waiting[home] = home, 1.0
        # Estimates leave out flow that comes back, so they fall too fast. Each solve shows what share of it is real.
        self._known_leak, self._realised, self._is_solved = 1.0, 1.0, False
        self.members: Ints = self._reached[:0]
        self.grow(0.0, 1)
        # What comes home has ended its round, and is not passed on again.
        self._home_flow, self._passed[home] = 1.0, np.inf

    @classmethod
    def find(cls, chain: Chain) -> "Region | None":
        """The region of one likely state, unless the chain does not seem steep."""
        links = target_links(chain)
        return None if (home := most_visited(links)) is None else cls(chain, links, home)

    def grow(self, leak: float, most: int) -> None:
        """Take in the likelier states outside, until the flow out should be `leak`, or there are `most` states."""
        aim = self._known_leak * (leak / self._known_leak) ** (1 / self._realised) if leak < self._known_leak else leak
        flows, room = (self._waiting, self._passed, self._reached, self._count), most - len(self.members)
        self._count = kernels.run("likely_region", "pass_flows", self._links, *flows, room, max(aim, UNDERFLOW))
        reached = np.sort(self._reached[: self._count])
        self.members = reached[self._passed[reached] > 0]

    def grow_within(self, leak: float, most: int) -> bool:
        """The same, but False as soon as it shows that `most` states will not do."""
        while (size := len(self.members)) < most:
            depth = self._depth(self._expected_leak())
            self.grow(leak, step := min(_GROWTH * size, most))
            if len(self.members) < step:
                return True
            if depth > 0 and (reached := self._depth(self._expected_leak())) > depth:
                # The states grow as a power of the depth.
                power = _HOPE * math.log(step / size) / math.log(reached / depth)
                if power * math.log(max(self._depth(leak) / reached, 1)) > math.log(most / step):
                    break
        return False

    def _depth(self, leak: float) -> float:
        """How far a leak lies below the flow through home, as a logarithm."""
        return math.log(self._home_flow) - math.log(max(leak, UNDERFLOW))

    def _outside(self) -> Ints:
        reached = self._reached[: self._count]
        return reached[self._passed[reached] == 0]

    def _estimated_fall(self) -> float:
        """Of the flow out since the last solve, as a logarithm."""
        return math.log(self._known_leak / max(float(self._waiting[self._outside()].sum()), UNDERFLOW))

    def _expected_leak(self) -> float:
        return self._known_leak * math.exp(-self._realised * self._estimated_fall())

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
        chain, members, outside, estimated = self._chain, self.members, self._outside(), self._estimated_fall()
        # The first estimates are for a flow of 1 through home.
        unit = 1.0 if self._is_solved else probabilities[np.searchsorted(members, self.home)] * chain.outflow[self.home]
        self._passed[members] = np.maximum(probabilities * chain.outflow[members], _SMALLEST_NORMAL)
        self._waiting[members] = 0
        self._waiting[outside] = np.maximum(chain.inflow[outside][:, members] @ probabilities, _SMALLEST_NORMAL)
        self._home_flow, self._passed[self.home] = self._passed[self.home], np.inf
        if (fall := self._estimated_fall() + math.log(max(unit, UNDERFLOW))) < estimated > 0:
            self._realised = max(fall / estimated, _LEAST_REALISED)
        self._known_leak, self._is_solved = max(float(self._waiting[outside].sum()), UNDERFLOW), True
