"""Park's nested domain decomposition (P. S. Park, "A domain decomposition method applied to queuing network
problems", 1994).

Interfaces cut the states into parts that no transition joins. With the parts' states first, the balance
equations are E x_I + F x_Γ = 0 and G x_I + H x_Γ = 0, where E and H are block diagonal M-matrices. Algorithm 1
factorises their blocks and iterates x_Γ ← H⁻¹ G E⁻¹ F x_Γ. Algorithm 2 cuts each part again, and solves with
its block of E by an inner loop of the same form.

By default that step, after a coarse correction, preconditions GMRES on the interfaces of all levels.
"""

import contextlib
import math

from ddqueue.chain.chain import Chain
from ddqueue.methods.decomposition.blocks import box_sides, forecast
from ddqueue.methods.decomposition.chart import Chart
from ddqueue.methods.decomposition.coarse import CoarseLevel, aggregate
from ddqueue.methods.decomposition.corrections import KrylovCorrector, PlainCorrector
from ddqueue.methods.decomposition.iteration import Iteration
from ddqueue.methods.decomposition.scheme import Placement
from ddqueue.methods.job import ChainAnswer, Cost, Job
from ddqueue.methods.nested.dissection import Dissection, dissect
from ddqueue.methods.nested.levels import NestedScheme, first_ranks
from ddqueue.methods.options import flag, whole, wholes

OPTIONS = {"parts": wholes(None), "accelerate": flag(True), "max_iterations": whole(None)}

_DEFAULT_STATES_IN_A_PART = 32_768


def _parts(job: Job) -> tuple[int, ...]:
    ranks = job.team.size
    return job.options["parts"] or (max(2, ranks * math.ceil(job.states / ranks / _DEFAULT_STATES_IN_A_PART)),)


def cost(job: Job) -> Cost:
    sides = box_sides(job)
    for pieces in _parts(job):
        sides.sort()
        sides[-1] = max(sides[-1] / pieces, 1)
    return forecast(job, sides, math.ceil(job.states / math.prod(sides)), "its parts are small enough to eliminate")


def solve_chain(job: Job, chain: Chain) -> ChainAnswer:
    team, accelerated, chart = chain.team, job.options["accelerate"], Chart(chain)
    job.options["parts"] = _parts(job)
    job.options["max_iterations"] = job.options["max_iterations"] or (2000 if accelerated else 50_000)
    cuts = dissect(chain, job.options["parts"], chart)
    with contextlib.ExitStack() as stack:
        placement = Placement.of(chain, first_ranks(cuts.part, cuts.parts, team.size))
        stack.callback(placement.close)
        cuts = Dissection(cuts.parts, placement.there(cuts.depth), placement.there(cuts.part))
        coarse = CoarseLevel(placement.chain, placement.there(aggregate(chain, chart)))
        scheme = NestedScheme(placement.chain, cuts, accelerated, stack)
        outermost = scheme.interface & (cuts.depth == 0)
        corrector = KrylovCorrector(job, coarse) if accelerated else PlainCorrector(job, team, outermost.astype(float))
        answer = Iteration(job, placement, scheme, corrector, coarse, rebalances=accelerated).run()
    job.inner_iterations += team.max(scheme.inner_steps)
    return answer
