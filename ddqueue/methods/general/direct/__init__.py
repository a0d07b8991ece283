"""Sparse elimination without subtraction (Grassmann, Taksar and Heyman 1985), in multifrontal form.

Each pivot is formed as a sum (see numerics/gth.py), so every probability keeps its relative accuracy
(O'Cinneide 1993). An ordering gives blocks of states, the symbolic phase their fronts, and a kernel does the rest.
"""

import numpy as np

from ddqueue.chain.chain import Chain
from ddqueue.methods.general.direct.forecast import forecast
from ddqueue.methods.general.direct.gathering import on_first_rank
from ddqueue.methods.general.direct.stationary import logs_and_errors, stationary_logs
from ddqueue.methods.job import ChainAnswer, Cost, Job
from ddqueue.methods.options import Option
from ddqueue.methods.progress import reporting_from_first_rank
from ddqueue.parallel.team import Route

__all__ = ["OPTIONS", "cost", "solve_chain", "stationary_logs"]

OPTIONS: dict[str, Option] = {}


def cost(job: Job) -> Cost:
    return forecast(job)


def solve_chain(job: Job, chain: Chain) -> ChainAnswer:
    team = chain.team
    route, whole = Route.to_one(team, 0, chain.owned), on_first_rank(chain)
    logs = errors = np.empty(0)
    with reporting_from_first_rank(job, team) as report:
        if team.rank == 0:
            coordinates = whole.grid.coordinates(whole.keys) if whole.grid.geometric else []
            logs, errors = logs_and_errors(whole.inflow.T, coordinates, job.tol, report)
    return ChainAnswer(route.reply(logs), route.reply(errors), coupling_checked=True)
