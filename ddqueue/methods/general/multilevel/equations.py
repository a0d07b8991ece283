"""The balance equations as functions of the log probabilities."""

import math
from typing import Any

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Floats, Singles
from ddqueue.chain.chain import Chain
from ddqueue.methods.general.multilevel.level import Failures, Level
from ddqueue.methods.general.multilevel.packing import packed_rates, packed_vector

# Logarithms further below the largest than this carry fewer digits, and need fewer.
_DEEP = 400.0
# While no state's flow lies further below 1 than this logarithm, doubles hold all flows with room for their rounding.
_DOUBLE_RANGE = 550.0


class Equations:
    """Holds the iterate `logs`, whose largest is 0, and writes its linearisation into the `finest` level.

    `logs` and all corrections are in that level's stored order. All calls are collective.
    """

    def __init__(self, chain: Chain, logs: Floats) -> None:
        self.chain, self._team, inflow = chain, chain.team, chain.inflow
        self.finest = finest = Level(chain.halo, inflow.indptr, inflow.indices, Failures(), numbers_entries=False)
        self.rates = packed_rates(finest, inflow)
        # A rounded total rate would leak probability, and a long relaxation time multiplies that leak.
        outflow, rests = finest.vector(np.float64), finest.vector(np.float64)
        kernels.run("balance", "sum_outflows", finest.struct, self.rates, outflow, rests)
        finest.halo.fold(outflow)[finest.rows :] = 1
        self.outflow = packed_vector(outflow[: finest.halo.owned])
        self._slowest = math.log(self._team.min(float(self.outflow.values.min(initial=1))))
        self._balance: Any = kernels.struct("balance", "Balance")(
            rates=self.rates,
            outflow=self.outflow,
            outflow_rests=packed_vector(finest.halo.fold(rests)),
            imbalance=finest.vector(),
            flows=np.empty(finest.longest_slice),
        )
        # Those two vectors have served, and are quicker to use again than fresh memory.
        self._balance.mantissas, self._powers = rests, finest.vector(np.float64)
        self._balance.logs = self.extended_logs = outflow
        outflow[chain.owned :] = 0
        self.logs: Floats = logs.take(finest.order, out=outflow[: chain.owned], mode="clip")
        self.imbalance: Singles = self._balance.imbalance[: chain.owned]
        self.holds_first_guess = True
        self.normalise()

    def chain_logs(self) -> Floats:
        """A copy of the iterate in the chain's own order."""
        return self.logs.take(self.finest.places)

    def add(self, correction: Floats | Singles) -> None:
        self.logs += correction
        self.holds_first_guess = False
        self.normalise()

    def normalise(self) -> None:
        """To be called after any change to `logs`."""
        logs = self.logs
        peak = int(logs.argmax()) if len(logs) else None
        logs -= self._team.max(-math.inf if peak is None else float(logs[peak]))
        self._peak = peak if peak is not None and logs[peak] == 0 else None
        self.depth = -self._team.min(float(logs.min(initial=0)))
        self.finest.halo.fill(self.extended_logs)

    def slack(self, logs: Floats) -> Floats | float:
        """How many times the tolerance each state's error may be."""
        return np.maximum(1, logs / -_DEEP) if self.depth > _DEEP else 1.0

    def size(self, correction: Floats | Singles, deep: float = _DEEP) -> float:
        """The largest change of a probability relative to that of the likeliest state, over its slack; inf for NaN."""
        at_peak = self._team.max(-math.inf if self._peak is None else float(correction[self._peak]))
        if correction.dtype != np.float32:
            correction, at_peak = (correction - at_peak).astype(np.float32), 0.0
        largest = kernels.run("balance", "largest_change", len(correction), correction, self.logs, at_peak, deep)
        return self._team.largest(np.array([largest]))

    def reach(self, correction: Singles, size: float) -> float:
        """As the correction's `size`, but with no slack: this decides whether the equations are nearly linear."""
        return self.size(correction, math.inf) if self.depth > _DEEP else size

    def linearise(self, logarithmic: bool, with_shares: bool = True) -> float:
        """Set `imbalance` to log(in / out) or to 1 − out / in, and the finest level's shares. Returns the largest."""
        self._balance.powers = None if self.depth - self._slowest < _DOUBLE_RANGE else self._powers
        kernels.run("balance", "linearise", self.finest.struct, self._balance, logarithmic, with_shares)
        return self._team.largest(np.abs([self.imbalance.min(initial=0), self.imbalance.max(initial=0)]))

    def sweep(self) -> bool:
        """Symmetric Gauss-Seidel on each rank's own probabilities, straight after `linearise`.

        False if on some rank they do not all fit in doubles. Such a rank has changed nothing.
        """
        if self._balance.powers is not None:
            return False
        swept = kernels.run("balance", "sweep_probabilities", self.finest.struct, self._balance, self.extended_logs)
        self.normalise()
        return not self._team.any(not swept)
