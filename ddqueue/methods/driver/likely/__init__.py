"""Solves a steep chain on its likely region alone, with a bound on all that is left out.

Let every transition out of the region lead to one likely state, home, and let ε be the flow along those in the steady
state p of this smaller chain. The real chain goes the same way from home until it leaves the region, and then takes a
mean time of at most h to come home. By the renewal-reward theorem its steady state is (1 - d) p + d u, for some
distribution u and d <= ε h. So the mean of any f is wrong by at most ε h (max |f| + mean |f|). Since h is bounded over
all the states, a well beyond a barrier cannot be missed: the long stay in it is part of h.
"""

import contextlib
import contextvars
from collections.abc import Iterator

from ddqueue import kernels
from ddqueue.methods.driver.choice import Plan
from ddqueue.methods.job import Job

# A smaller chain, or one that is forecast to take less time, is solved whole.
FEWEST_STATES, FEWEST_SECONDS = 50_000, 0.2

_whole_wanted = contextvars.ContextVar("whole_wanted", default=False)


@contextlib.contextmanager
def whole_chains(wanted: bool = True) -> Iterator[None]:
    """For a caller that knows that it will read the distribution."""
    token = _whole_wanted.set(wanted)
    try:
        yield
    finally:
        _whole_wanted.reset(token)


def is_worth_trying(job: Job, plan: Plan) -> bool:
    """Whether to try the likely region before the first plan of `auto`."""
    return (
        job.team.size == 1
        and not _whole_wanted.get()
        and hasattr(plan.method.module, "solve_chain")
        and job.states >= FEWEST_STATES
        and plan.cost.seconds >= FEWEST_SECONDS
        and bool(job.formulation.measures())
        and all(kernels.load(name) for name in ("likely_region", "likely_bounds", "rows"))
    )
