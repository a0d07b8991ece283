"""GMRES (Saad and Schultz 1986) for (I − E) δ = c, where E is what a cycle leaves of an error and c is its correction.

The Krylov space of E is that of I − E, and its vectors cancel less. A constant in δ means nothing, so every vector
is centred. Single precision halves the traffic, and is all that a cycle has.
"""

import math
from collections.abc import Callable

import numpy as np

from ddqueue.arrays import Floats, Singles, zeros
from ddqueue.parallel.team import Team

# A vector of which only this share is left has lost too many digits, and is orthogonalised a second time.
_CANCELLED = 0.01


def centre(team: Team, vector: Floats | Singles, size: int) -> None:
    """Subtract the mean of all ranks' `size` entries, in place. Collective."""
    # The constant can dwarf the rest. In single precision, a dot product of millions of like terms would find only four
    # digits of it, while `sum` adds in pairs.
    vector -= float(team.sum(float(vector.sum())) / size)


class Gmres:
    """Keeps its basis from one solve to the next, since fresh memory is slow. All methods are collective."""

    def __init__(self, team: Team, rows: int, most_steps: int) -> None:
        self._team, self._size = team, team.sum(rows)
        self._basis = zeros((most_steps + 1) * rows, np.float32).reshape(most_steps + 1, rows)

    def solve(
        self,
        propagate: Callable[[Singles], Singles],
        correction: Singles,
        rtol: float,
        steps: int,
        monitor: Callable[[float], None],
    ) -> Singles:
        """Stops after `steps` products with E, or once the residual has shrunk by `rtol`, which `monitor` is told.

        `correction` and the products are overwritten.
        """
        norm = self._append(0, correction)[-1]
        matrix, factors = np.eye(steps + 1, steps), np.zeros(0)
        for step in range(steps if 0 < norm < math.inf else 0):
            column = self._append(step + 1, propagate(self._basis[step]))
            if not np.isfinite(column).all():
                return np.full_like(correction, np.nan)
            matrix[: step + 2, step] -= column
            hessenberg, first = matrix[: step + 2, : step + 1], np.eye(step + 2)[0]
            factors = np.linalg.lstsq(hessenberg, first, rcond=None)[0]
            monitor(residual := float(np.linalg.norm(hessenberg @ factors - first)))
            if residual <= rtol or column[-1] == 0:
                break
        return (norm * factors).astype(np.float32) @ self._basis[: len(factors)]

    def _append(self, count: int, vector: Singles) -> np.ndarray:
        """Classical Gram-Schmidt against the first `count` of the basis. Returns the coefficients and the norm."""
        known, new = self._basis[:count], self._basis[count]
        centre(self._team, vector, self._size)
        coefficients = self._team.sum(known @ vector)
        np.subtract(vector, np.dot(coefficients, known, out=new), out=new)
        norm = math.sqrt(self._team.sum(float(new @ new)))
        if norm < _CANCELLED * np.linalg.norm(coefficients):
            again = self._team.sum(known @ new)
            new -= again @ known
            coefficients, norm = coefficients + again, math.sqrt(self._team.sum(float(new @ new)))
        if norm > 0:
            new *= np.float32(1 / norm)
        return np.append(coefficients, norm)
