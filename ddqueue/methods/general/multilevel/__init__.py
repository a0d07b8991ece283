"""The tuned general method: Newton's method on log p, with Krylov steps over a hierarchy of aggregates.

With l = log p, balance says f(l) = log(flow in / flow out) = 0 in every state. The Jacobian of f is P − I,
where P[i, j] is j's share of the flow into i, so a step solves (I − P + σ) δ = f. This is the system for the
ratio to the current guess: nothing underflows, and δ is each state's relative error, however small its
probability. The shift σ shrinks with f and bounds the step. The preconditioner is a W-cycle whose coarse
rows are weighted averages of fine rows (see weighting.py), with an incomplete LU of each rank's own block as the
smoother. Where a step would be too long to be trusted, a cycle of aggregation-disaggregation (Horton and
Leutenegger 1994) takes its place.
"""

from ddqueue import kernels
from ddqueue.chain.chain import Chain
from ddqueue.methods import options
from ddqueue.methods.general.multilevel.control import Control
from ddqueue.methods.general.multilevel.forecast import cost
from ddqueue.methods.job import ChainAnswer, Job

__all__ = ["KERNELS", "OPTIONS", "cost", "obstacle", "solve_chain"]

OPTIONS = {"max_iterations": options.whole(600)}
KERNELS = ("aggregate", "balance", "cycle", "layout", "lumping", "occupancy", "packing", "prepare")


def obstacle(job: Job) -> str | None:
    if job.team.any(not all(map(kernels.load, KERNELS))):
        return "its compiled kernels are missing: install a C compiler, then install ddqueue again"
    return None


def solve_chain(job: Job, chain: Chain) -> ChainAnswer:
    return Control(job, chain).solve()
