"""Diagonal blocks of the balance equations: their factors, and what those will cost."""

import math

import numpy as np
from scipy import sparse

from ddqueue.arrays import Floats
from ddqueue.errors import ConvergenceError, MethodError
from ddqueue.methods.job import Cost, Job
from ddqueue.parallel.krylov import Operator
from ddqueue.parallel.team import Team

# Added to a unit diagonal, this keeps the pivots positive in a block that the chain hardly ever leaves.
SHIFT = 1e-14


class FactorsOverflow(ConvergenceError):
    """The scaling of a block is wrong by more than doubles can hold."""


def factorised(team: Team, diagonal: Floats, inflow: sparse.csr_matrix) -> Operator:
    """The solver of this rank's diag(diagonal) − inflow. Unpivoted, it keeps small entries' digits. Collective."""
    from scipy.sparse.linalg import splu

    solve: Operator = np.copy
    with team.agreed():
        try:
            if len(diagonal):
                block = sparse.diags(diagonal) - inflow
                options = {"SymmetricMode": True, "Equil": False}
                solve = splu(block.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
        except (RuntimeError, MemoryError, SystemError) as error:
            if "singular" in str(error):
                raise FactorsOverflow("the factors of a subdomain overflowed") from None
            raise MethodError("the factors of the subdomains do not fit in memory: use more of them") from None
    return solve


def forecast(job: Job, sides: list[float], blocks: int, reason: str) -> Cost:
    """For about 50 steps with that many blocks, each a box with those sides."""
    degree, size = job.formulation.transitions_per_state(), math.prod(sides)
    front = size / max(sides)
    # Entries of the factors for each state, as measured on grids of one to three axes.
    fill = min(degree + 7 * math.log2(front + 1) + 8 * front / sorted([1.0, *sides])[-2], 2 * front + degree, size)
    factored = math.ceil(blocks / job.team.size) * size
    states = job.states / min(blocks, job.team.size)
    seconds = factored * fill * (1.5e-7 + 1e-10 * front) + states * degree * 3e-7
    return Cost(seconds, 16 * factored * fill + states * (90 * degree + 400), reason)


def is_flat(job: Job) -> bool:
    """Whether the chain is like a grid of one or two axes, on which elimination fills in little."""
    return len(box_sides(job)) <= 2 and job.formulation.transitions_per_state() <= 8


def box_sides(job: Job) -> list[float]:
    """A box with as many states as the chain; for a chain without a grid, a square."""
    grid = job.formulation.grid
    sides = [size for size in grid.shape if size > 1] if grid.geometric else [1, 1]
    shrink = math.exp((math.log(job.states) - sum(map(math.log, sides))) / max(len(sides), 1))
    return [max(side * shrink, 1.0) for side in sides] or [1.0]
