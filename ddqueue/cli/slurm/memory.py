"""How much memory to ask for, from the methods' own forecasts for ranks that are not there yet."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ddqueue.chain.grid import Axis, Grid
from ddqueue.cli.flags import method_name
from ddqueue.errors import MethodError, located
from ddqueue.formats.chain_size import chain_size
from ddqueue.formats.loading import is_chain_file
from ddqueue.methods.driver.choice import (
    Plan,
    candidates,
    count_in_words,
    forecast_plan,
    in_order,
    require_petsc_indices,
)
from ddqueue.methods.driver.footprint import footprint, likely_plans
from ddqueue.methods.driver.unlimited import forecast
from ddqueue.methods.job import Job
from ddqueue.methods.registry import METHODS, Method
from ddqueue.models import validation
from ddqueue.models.base import Model
from ddqueue.models.events.estimate import estimate
from ddqueue.models.events.formulation import EventsFormulation
from ddqueue.models.sketch import Sketch, SketchedChain, SketchedEvents
from ddqueue.parallel.team import Team

# Python with NumPy, MPI and PETSc, and room for a sweep's small points.
INTERPRETER_BYTES = 400e6
_MARGIN = 1.3
# `auto` gets room for its last resort too, unless that needs more than this.
_AFFORDABLE_BYTES = 4e9
# Any other method that it may move on to gets room if that adds up to no more than this over all tasks.
_SLIGHT_BYTES = 1e9
# Beyond this many states, every rank is not given room for the whole chain on the chance that `direct` wins.
_MOST_GATHERED = 1_000_000
# Well above the memory of any node that is built.
_LARGEST_NODE_BYTES = 1e14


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


def sketched_file(path: str) -> Model | None:
    """A stand-in for a chain file that is too large to read here."""
    size = chain_size(Path(path)) if is_chain_file(path) else None
    if size is None:
        return None
    grid = Grid((Axis("state", 0, size.states),), geometric=False)
    model = SketchedChain(Sketch(grid, size.states, size.entries))
    validation.settle(model, _file=path)
    return model


def bytes_per_rank(model: Model, ranks: int, method: str, tol: float, options: Mapping[str, Any]) -> tuple[float, str]:
    """The bytes to ask for, and a remark if they rest on an estimate of the model's size."""
    name = method_name(method)
    size = chain_size(Path(model._file)) if model.kind == "chain" else None
    with located(file=model._file):
        model._formulation.measures()
        job = Job(without_building(model, name), Team(), tol)
        if not job.formulation.is_finite:
            if not isinstance(likely := forecast(job, name, options), Job):
                return INTERPRETER_BYTES + _MARGIN * likely.cost.bytes_per_rank, ""
            job = likely
        states, job.team = job.states, _ImaginedTeam(ranks)
        plans = _automatic(job, options) if name == "auto" else [_plan(job, METHODS[name], options)]
        needed = footprint(job, plans, size.data_bytes if size else 0).fullest
        if needed > _LARGEST_NODE_BYTES:
            cause = f"{count_in_words(states)} states need more memory than any node has"
            estimated = isinstance(job.formulation, Sketch)
            raise MethodError(f"an estimated {cause}; if they are fewer, give --mem-per-cpu" if estimated else cause)
    remark = ""
    if not model._formulation.is_finite:
        remark = f"the memory is for a truncation of {states:.2g} states, a rough forecast; --mem-per-cpu overrides it"
    if isinstance(sketch := job.formulation, Sketch):
        remark = (
            f"the memory is for an estimate of {states:.2g} states and {sketch.entries:.2g} transitions, "
            "made without building the chain; --mem-per-cpu overrides it"
        )
    return INTERPRETER_BYTES + _MARGIN * needed, remark


def without_building(model: Model, method: str) -> Model:
    formulation = model._formulation
    if isinstance(formulation, EventsFormulation) and (sketch := estimate(formulation)):
        return SketchedEvents(sketch)
    if isinstance(formulation, Sketch) and method == "auto":
        # `auto` prefers elimination only where it is cheap, which it is up to about a plane mesh.
        return SketchedChain(dataclasses.replace(formulation, dimensions=2))
    return model


def _automatic(job: Job, options: Mapping[str, Any]) -> list[Plan]:
    plans, refusals = [], {}
    for method in candidates(job, options):
        if method.name == "direct" and job.team.size > 1 and job.states > _MOST_GATHERED:
            continue
        try:
            plans.append(_plan(job, method, method.options_on_ranks))
        except MethodError as refusal:
            refusals[method.name] = refusal
    if not plans:
        raise refusals.get("multilevel") or refusals["aggregation"]
    general = [plan for plan in plans if plan.method.name in ("multilevel", "aggregation")]
    affordable = [plan for plan in general if plan.cost.bytes_per_rank <= _AFFORDABLE_BYTES]
    slight = [plan for plan in plans if footprint(job, [plan]).fullest * job.team.size <= _SLIGHT_BYTES]
    return likely_plans(in_order(plans)) + affordable + slight


def _plan(job: Job, method: Method, options: Mapping[str, Any]) -> Plan:
    # `direct` gathers the chain, so it costs what it would on one rank, and its forecast may build that chain.
    plan = forecast_plan(dataclasses.replace(job, team=Team()) if method.name == "direct" else job, method, options)
    require_petsc_indices(job, method)
    return plan
