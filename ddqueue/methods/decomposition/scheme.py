"""What the outer iteration asks of a method, and the chain laid out as the method wants it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ddqueue.arrays import Bools, Floats, Ints
from ddqueue.chain.chain import Chain
from ddqueue.parallel.team import Route


class Scheme(ABC):
    """A stationary iteration for (I − B) x = b, with B the scaled inflow. Every method is collective."""

    # A step can make a probability smaller by this factor before rounding takes all its digits.
    resolution: float
    # The own states where `eliminate` and `improve` leave a residual, besides those with a lag.
    interface: Bools
    # The current guess in the units of x, which is what errors are relative to.
    guess: Floats
    # The PETSc preconditioner behind it, if it has one.
    pc: Any = None

    @abstractmethod
    def factorise(self, shares: sparse.csr_matrix, lag: Floats) -> None:
        """Take B. `lag` goes on the diagonal of each block, and times the old x on its right side."""

    @abstractmethod
    def improve(self, right_side: Floats, start: Floats) -> Floats:
        """One step from `start`."""

    def eliminate(self, right_side: Floats) -> Floats:
        """An x whose residual lies on the interface."""
        return np.zeros_like(right_side)


@dataclass(frozen=True)
class Placement:
    """`chain` is `original` with each state moved to the rank that works on it."""

    original: Chain
    chain: Chain
    _route: Route

    @classmethod
    def of(cls, chain: Chain, ranks: Ints) -> "Placement":
        team, route = chain.team, Route(chain.team, ranks)
        if not team.any((ranks != team.rank).any()):
            return cls(chain, chain, route)
        keys = route.send(chain.keys)
        numbers = route.reply(team.starts(len(keys))[team.rank] + np.arange(len(keys)))
        ends = chain.halo.extend(numbers)[chain.inflow.indices], numbers[chain.rows()]
        return cls(chain, Chain.from_transitions(team, chain.grid, keys, *ends, chain.inflow.data), route)

    def there(self, values: NDArray[Any]) -> NDArray[Any]:
        return self._route.send(values)

    def back(self, values: Floats) -> Floats:
        return self._route.reply(values)

    def close(self) -> None:
        if self.chain is not self.original:
            self.chain.halo.close()
