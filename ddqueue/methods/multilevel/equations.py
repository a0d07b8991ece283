"""The balance equations as functions of the log probabilities."""

import numpy as np

from ddqueue.arrays import Floats
from ddqueue.chain.chain import Chain
from ddqueue.kernels import call
from ddqueue.methods.multilevel.level import Level


class Equations:
    """Holds the iterate `logs`, and writes its linearisation into the `finest` level. All calls are collective."""

    def __init__(self, chain: Chain, logs: Floats) -> None:
        inflow, halo = chain.inflow, chain.halo
        self.finest = Level(halo, inflow.indptr, inflow.indices, [])
        self._extended = np.empty(halo.extended)
        self.logs = self._extended[: chain.owned]
        self.logs[:] = logs
        # A rounded total rate would leak probability, and a long relaxation time multiplies that leak.
        sums, corrections = np.zeros(halo.extended), np.zeros(halo.extended)
        call("balance", "sum_columns", inflow.nnz, self.finest.columns, inflow.data, sums, corrections)
        self._outflow, self._corrections = halo.fold(sums), halo.fold(corrections)
        self._log_outflow = np.log(self._outflow)
        self._matrix = chain.owned, halo.extended, self.finest.pointers, self.finest.columns, inflow.data
        self._scratch = self.finest.x, np.empty(halo.extended, np.int32)

    def sweep(self) -> None:
        """Symmetric Gauss-Seidel on each rank's own probabilities."""
        self.finest.halo.fill(self._extended)
        call("balance", "sweep", *self._matrix, self._outflow, self._extended, *self._scratch)

    def linearise(self, logarithmic: bool, residual_only: bool = False) -> None:
        """Set the finest level's `f` to log(in / out) or to 1 − out / in, its values to P, and its masses."""
        finest = self.finest
        finest.halo.fill(self._extended)
        given = *self._matrix, self._outflow, self._corrections, self._extended, *self._scratch
        call("balance", "linearise", *given, None if residual_only else finest.values, finest.f, logarithmic)
        if not residual_only:
            np.add(self.logs, self._log_outflow, out=finest.log_mass)
        if logarithmic:
            finest.log_mass += finest.f
