"""Elimination of one state after another, without subtraction (Grassmann, Taksar and Heyman 1985)."""

import numpy as np

from ddqueue.chain.chain import Chain
from ddqueue.methods.job import ChainAnswer, Cost, Job
from ddqueue.methods.options import Option

OPTIONS: dict[str, Option] = {}


def cost(job: Job) -> Cost:
    return Cost(1e-9 * job.states**3, 16.0 * job.states**2, "the chain is small enough to eliminate")


def solve_chain(job: Job, chain: Chain) -> ChainAnswer:
    rates = chain.gathered().inflow.T.toarray()
    lowest = np.minimum.accumulate(np.argmax((rates + rates.T + np.eye(len(rates))) > 0, axis=1)[::-1])[::-1]
    for state in range(len(rates) - 1, 0, -1):
        band = slice(lowest[state], state)
        rates[band, state] /= rates[state, band].sum()
        rates[band, band] += np.outer(rates[band, state], rates[state, band])
    weights = np.ones(len(rates))
    for state in range(1, len(rates)):
        weights[state] = weights[:state] @ rates[:state, state]
    return ChainAnswer(chain.own_part(np.log(weights)), 1e-14, subtraction_free=True)
