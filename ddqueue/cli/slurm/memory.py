"""How much memory to ask for, from the methods' own forecasts for ranks that are not there yet."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

from ddqueue.errors import InputError, MethodError, located, suggestion
from ddqueue.methods.choice import count_in_words
from ddqueue.methods.job import Cost, Job
from ddqueue.methods.options import parse_options
from ddqueue.methods.registry import METHODS, Method
from ddqueue.models.base import Model
from ddqueue.parallel import petsc
from ddqueue.parallel.team import Team

# Python with NumPy, MPI and PETSc, and room for a sweep's small points.
INTERPRETER_BYTES = 400e6
_MARGIN = 1.3
# `auto` gets room for its last resort too, unless that needs more than this.
_AFFORDABLE_BYTES = 4e9
# Beyond this many states, every rank is not given room for the whole chain on the chance that `direct` wins.
_MOST_GATHERED = 1_000_000


class _ImaginedTeam(Team):
    """The first of many ranks, all of which would say the same."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def _reduce(self, value: Any, operation: str) -> Any:
        return value * self.size if operation == "SUM" else value

    def allgather(self, value: Any) -> list[Any]:
        return [value] * self.size

    def broadcast(self, value: Any, root: int = 0) -> Any:
        return value


def bytes_per_rank(model: Model, ranks: int, method: str, tol: float, options: Mapping[str, Any]) -> float:
    with located(file=model._file):
        job = Job(model, Team(), tol)
        job.formulation.measures()
        states, job.team = job.states, _ImaginedTeam(ranks)
        name = method.strip().lower().replace("_", "-")
        if name != "auto" and name not in METHODS:
            raise InputError(f"unknown method '{name}'; {suggestion(name, ['auto', *METHODS])}", "--method")
        needed = _automatic(job, options) if name == "auto" else _cost(job, METHODS[name], options).bytes_per_rank
        if needed > 1e14:
            raise MethodError(f"{count_in_words(states)} states need more memory than any node has")
    # One rank reads a chain file whole.
    reading = 60.0 * states * job.formulation.transitions_per_state() if model.kind == "chain" else 0.0
    return INTERPRETER_BYTES + _MARGIN * (needed + reading)


def _automatic(job: Job, options: Mapping[str, Any]) -> float:
    parse_options("auto", {"max_iterations": METHODS["multilevel"].module.OPTIONS["max_iterations"]}, options)
    costs, refusals = {}, {}
    unfit = {"aggregation"} if petsc.installed() else {"multilevel"}
    if job.team.size > 1 and job.states > _MOST_GATHERED:
        unfit.add("direct")
    for method in (method for method in METHODS.values() if method.tried_by_auto and method.name not in unfit):
        try:
            costs[method.name] = _cost(job, method, {})
        except MethodError as refusal:
            refusals[method.name] = refusal
    if not costs:
        raise refusals.get("multilevel") or refusals["aggregation"]
    last_resort = max((costs[name].bytes_per_rank for name in costs.keys() & {"multilevel", "aggregation"}), default=0)
    fastest = min(costs.values(), key=lambda cost: cost.seconds)
    return max(fastest.bytes_per_rank, last_resort if last_resort <= _AFFORDABLE_BYTES else 0.0)


def _cost(job: Job, method: Method, options: Mapping[str, Any]) -> Cost:
    module = method.module
    job.begin(method.name, parse_options(method.name, module.OPTIONS, options))
    if method.name == "direct":
        # It gathers the chain, so it costs what it would on one rank, and its forecast may build that chain.
        job = dataclasses.replace(job, team=Team())
    if method.kinds and job.model.kind not in method.kinds:
        raise MethodError(f"the method '{method.name}' needs a model of the kind {' or '.join(method.kinds)}")
    if hasattr(module, "obstacle") and (obstacle := module.obstacle(job)):
        raise MethodError(f"the method '{method.name}' does not fit: {obstacle}")
    if hasattr(module, "solve_chain") and job.states >= 2**31:
        if math.prod(job.formulation.grid.shape) >= 2**63:
            raise MethodError(f"{count_in_words(job.states)} states lie on a grid too large for 64-bit indices")
        if job.states > petsc.largest_index():
            raise MethodError(f"{job.states:,} states need a PETSc built with --with-64-bit-indices")
    return module.cost(job)
