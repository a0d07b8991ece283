"""A solver for the levels at both ends, where the queue differs from the ring: idle servers, and no way round."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from ddqueue.arrays import Floats
from ddqueue.errors import ConvergenceError
from ddqueue.methods.circulant.equations import Equations
from ddqueue.methods.circulant.forecast import end_levels, end_sweeps


class Ends:
    """Sparse elimination where that is cheap, else sweeps that solve each phase's line of levels.

    These few levels are solved on every rank alike.
    """

    def __init__(self, equations: Equations) -> None:
        self._team, queue = equations.team, equations.queue
        low, high = end_levels(queue)
        levels = np.r_[:low, queue.levels - high : queue.levels]
        self.rows = np.flatnonzero(np.isin(equations.levels, levels))
        self._own = np.searchsorted(levels, equations.levels[self.rows])
        self._sweeps, self._phases = end_sweeps(queue), queue.phases
        self._switching = equations.switching
        self._factors = eliminated(equations.matrix(levels, switching=not self._sweeps), "MMD_AT_PLUS_A")

    def solve(self, right: Floats) -> Floats:
        """From a right side on all own levels, the values on `rows` if all other levels are 0. Collective."""
        gathered = self._team.concatenate(right[self.rows].ravel())
        values = self._factors.solve(gathered).reshape(-1, self._phases)
        for _ in range(self._sweeps):
            values = self._factors.solve(gathered + (self._switching @ values.T).T.ravel()).reshape(values.shape)
        return values[self._own]


def eliminated(matrix: sparse.csc_matrix, ordering: str) -> Any:
    """The LU factors of an M-matrix. Without pivoting, small entries of a solution keep their digits."""
    try:
        return linalg.splu(matrix, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        raise ConvergenceError("the rates differ too widely for an elimination in doubles") from None
