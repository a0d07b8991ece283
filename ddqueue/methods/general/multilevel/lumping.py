"""The multiplicative cycle (Horton and Leutenegger 1994), wholly in logarithms.

A coarse level is the chain of the aggregates, with the present flows between them as its rates. Its steady state
is then the factor by which each aggregate is wrong. Nothing is subtracted or linearised, so this is slower than
Newton's method, but is misled neither by a guess that is wrong by hundreds of orders nor by weak coupling.
"""

from typing import Any

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Floats, zeros
from ddqueue.methods.general.multilevel.equations import Equations
from ddqueue.methods.general.multilevel.hierarchy import DENSE_STATES, Hierarchy
from ddqueue.methods.general.multilevel.level import DISCARDED, SLICE, Level
from ddqueue.methods.general.multilevel.packing import unpacked

# The logarithm of 0 in kernels/lumping.c.
_NOTHING = -1e300


class Lumping:
    """Works on the iterate of the equations. All methods are collective."""

    def __init__(self, equations: Equations) -> None:
        self._equations, finest = equations, equations.finest
        with np.errstate(divide="ignore"):
            log_rates = np.maximum(np.log(equations.rates.values), _NOTHING)
        self._chain = _chain(finest, log_rates, equations.extended_logs, finest.longest_slice)
        self._chain.places, outflow = equations.rates.places, equations.outflow
        self._chain.log_outflow[: finest.halo.owned] = unpacked(outflow.places, np.log(outflow.values))
        # One for each level of the hierarchy so far.
        self._chains = [self._chain]

    def sweep(self) -> None:
        """Symmetric Gauss-Seidel on each rank's own probabilities, to five digits."""
        self._chain.rough = True
        kernels.run("lumping", "sweep_logs", self._chain)
        self._equations.normalise()

    def forget_hierarchy(self) -> None:
        for chain in self._chains:
            chain.coarse = chain.delegate = None
        self._chains = [self._chain]

    def follow(self, level: Level) -> None:
        """While a hierarchy is made: give the level after this one shares that no underflow has touched."""
        self._extend(level)
        if not level.is_gathered:
            kernels.run("lumping", "coarsen_exactly", self._chains[-2])
        else:
            level.copy_to_whole(_log_flows(level, self._chains[-2]), self._chains[-1].log_rates)

    def _extend(self, level: Level) -> None:
        assert level.next is not None
        below, above = level.next, self._chains[-1]
        slots = below.struct.slots + DISCARDED
        chain = _chain(below, zeros(slots), below.vector(np.float64), max(slots, below.halo.extended + SLICE))
        if level.is_gathered:
            chain.log_rates.fill(_NOTHING)
            above.delegate = _delegate(level, above, chain, afresh=above is not self._chain)
        else:
            above.coarse = chain
        self._chains.append(chain)

    def cycle(self, hierarchy: Hierarchy, overcorrection: float, rough: bool) -> Floats:
        """A correction of the log probabilities, which are left as they were."""
        equations = self._equations
        for level in list(hierarchy)[len(self._chains) - 1 : -1]:
            self._extend(level)
        for chain, factor in zip(self._chains, hierarchy.overcorrections(overcorrection), strict=True):
            chain.overcorrection, chain.rough = factor, rough
        before = equations.extended_logs.copy()
        equations.finest.failures.run("lumping", "lumping_cycle", self._chain, False)
        correction = equations.logs - before[: len(equations.logs)]
        equations.extended_logs[:] = before
        return correction


def _chain(level: Level, log_rates: Floats, logs: Floats, scratch: int) -> Any:
    chain = kernels.struct("lumping", "Lumped")(
        level=level.struct,
        log_rates=log_rates,
        places=None,
        logs=logs,
        log_outflow=(log_outflow := level.vector(np.float64)),
        scratch=zeros(max(scratch, DENSE_STATES**2)),
    )
    halo = level.halo

    def fold() -> None:
        largest = halo.extend(halo.fold(log_outflow.copy(), "MAX"))
        log_outflow[: halo.owned] = np.log(halo.fold(np.exp(log_outflow - largest))) + largest[: halo.owned]

    if level.team.size > 1:
        chain.exchange, chain.fold = level.failures.callback(lambda: halo.fill(logs)), level.failures.callback(fold)
    return chain


def _log_flows(level: Level, chain: Any) -> Floats:
    log_rates = chain.log_rates if chain.places is None else unpacked(chain.places, chain.log_rates)
    return log_rates[: level.struct.slots] + chain.logs[level.struct.columns]


def _delegate(level: Level, chain: Any, whole: Any, afresh: bool) -> Any:
    def solve_whole() -> None:
        if afresh:
            chain.logs.fill(0)
        level.copy_to_whole(_log_flows(level, chain), whole.log_rates)
        level.failures.run("lumping", "lumping_cycle", whole, True)
        chain.logs[: level.rows] += whole.logs[level.own_places]

    return level.failures.callback(solve_whole)
