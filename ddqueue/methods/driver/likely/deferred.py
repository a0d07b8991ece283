"""The distribution of a chain whose measures came from its likely region."""

from collections.abc import Iterator, Mapping
from typing import Any

from ddqueue.arrays import Floats, Ints
from ddqueue.chain.distribution import Distribution, Estimate
from ddqueue.chain.functions import StateFunction
from ddqueue.errors import ConvergenceError, MethodError
from ddqueue.methods.driver.choice import plans
from ddqueue.methods.driver.likely.bare import job_on
from ddqueue.methods.driver.run import run
from ddqueue.methods.job import Job


class Deferred(Distribution):
    """Solves the whole chain when it is first read.

    It keeps the chain, since a model's Python functions may give other rates by then.
    """

    def __init__(self, job: Job, options: Mapping[str, Any]) -> None:
        self.team, self.grid, self._options = job.team, job.chain.grid, dict(options)
        self._source: Job | Distribution = job_on(job.chain, job)

    def whole(self) -> Distribution:
        if isinstance(job := self._source, Job):
            try:
                self._source = run(job, plans(job, "auto", self._options), True)[1].distribution
            except (ConvergenceError, MethodError) as error:
                cause = "the measures needed only the likeliest states, but this needs all, and they were not solved"
                raise type(error)(f"{cause}: {error}") from None
        assert isinstance(self._source, Distribution)
        return self._source

    def at_hand(self) -> Distribution | None:
        return None if isinstance(self._source, Job) else self._source

    def blocks(self) -> Iterator[tuple[Ints, Floats]]:
        return self.whole().blocks()

    def mean(self, function: StateFunction) -> Estimate:
        return self.whole().mean(function)
