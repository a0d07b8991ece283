"""Which methods to try, in which order, and the refusal of a model that none of them can hold."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ddqueue.errors import InputError, MethodError, suggestion
from ddqueue.methods.job import Cost, Job
from ddqueue.methods.options import parse_options
from ddqueue.methods.registry import METHODS, Method
from ddqueue.parallel import petsc
from ddqueue.parallel.launch import INSTALL_HINT
from ddqueue.parallel.memory import available_bytes, format_bytes

# Up to here elimination is forecast first, and taken if it needs less time than loading the other methods.
SMALL_STATES, _LOADING_SECONDS = 3000, 0.03
TRIVIAL_BYTES = 2e7


class TooLargeError(MethodError):
    """The method suits the model, but not at this size."""

    bytes_needed = math.inf


@dataclass(frozen=True)
class Plan:
    method: Method
    options: dict[str, Any]
    cost: Cost
    reason: str
    impatient: bool = False
    # What each rank could allocate when the plan was made.
    free_bytes: float = math.inf
    room_for_fallbacks: bool = True


def steady_plans(job: Job, name: str, options: Mapping[str, Any]) -> Iterator[Plan]:
    """The plans, for a model that has a steady state worth finding. Collective."""
    job.formulation.require_steady_state(job.team)
    found = plans(job, name, options)
    first = next(found)
    job.formulation.require_steady_chain(lambda: job.chain)
    return itertools.chain([first], found)


def plans(job: Job, name: str, options: Mapping[str, Any]) -> Iterator[Plan]:
    """The named method; or for `auto`, every method that fits, the fastest first. Collective."""
    if job.team.size > 1 and not petsc.installed():
        raise MethodError(f"a run on several ranks needs mpi4py and petsc4py: {INSTALL_HINT}")
    if (name := method_named(name)) == "auto":
        return _automatic(job, options)
    try:
        return iter([_plan(job, METHODS[name], options, "it was asked for")])
    except MethodError as refusal:
        try:
            advice = f"the method '{next(_automatic(job, {})).method.name}' fits"
        except MethodError:
            advice = job.formulation.what_to_cut() if isinstance(refusal, TooLargeError) else ""
        raise type(refusal)(refusal.cause + f"; {advice}" * bool(advice)) from None


def method_named(name: str) -> str:
    name = str(name).strip().lower().replace("_", "-")
    if name != "auto" and name not in METHODS:
        raise InputError(f"unknown method '{name}'; {suggestion(name, ['auto', *METHODS])}", "--method")
    return name


def exact_plan(job: Job, name: str, options: Mapping[str, Any], asked: bool) -> Plan:
    """The plan of a method for unlimited room, whose states cannot be counted. Collective."""
    if not asked:
        _check_automatic_options(options)
    return _plan(job, METHODS[name], options if asked else {}, "it was asked for" * asked)


def _check_automatic_options(options: Mapping[str, Any]) -> None:
    for key in options:
        if str(key).strip().lower().replace("-", "_") != "max_iterations":
            raise InputError("only max_iterations applies to 'auto'; name a method with --method", f"--option {key}")
    parse_options("auto", METHODS["multilevel"].module.OPTIONS if options else {}, options)


def candidates(job: Job, options: Mapping[str, Any]) -> list[Method]:
    """The methods that `auto` considers for this kind of model on so many ranks, once its options are checked."""
    _check_automatic_options(options)
    # The two take the same steps, so one would only repeat the other's failure.
    twin = METHODS["aggregation" if petsc.installed() else "multilevel"]
    tried = (method for method in METHODS.values() if method.is_tried_on(job.team.size) and method is not twin)
    return [method for method in tried if not method.kinds or job.model.kind in method.kinds]


def _automatic(job: Job, options: Mapping[str, Any]) -> Iterator[Plan]:
    waiting = candidates(job, options)
    found: list[Plan] = []
    refusals: list[MethodError] = []

    def consider(method: Method) -> None:
        waiting.remove(method)
        try:
            limit = options if "max_iterations" in method.module.OPTIONS else {}
            found.append(_plan(job, method, method.options_on_ranks or limit, ""))
        except MethodError as refusal:
            refusals.append(refusal)

    offered = False
    if job.model.kind != "closed" and job.states <= SMALL_STATES:
        consider(METHODS["direct"])
        if offered := job.team.broadcast(bool(found) and found[0].cost.seconds < _LOADING_SECONDS):
            yield found.pop()
    for method in list(waiting):
        consider(method)
    if not found and not offered:
        too_large = [refusal for refusal in refusals if isinstance(refusal, TooLargeError)]
        refusal = min(too_large, key=lambda refusal: refusal.bytes_needed) if too_large else refusals[0]
        if too_large and (advice := job.formulation.what_to_cut()):
            refusal.cause += f"; {advice}"
            refusal.args = (refusal.cause, *refusal.args[1:])
        raise refusal
    # Rank 0's forecasts decide, so that all ranks agree.
    costs = job.team.broadcast([plan.cost for plan in found])
    yield from in_order([replace(plan, cost=cost) for plan, cost in zip(found, costs, strict=True)])


def in_order(found: list[Plan]) -> list[Plan]:
    """The fastest first. One whose fallbacks are slower than the next method gives way, and comes again last."""
    ordered = sorted(found, key=lambda plan: plan.cost.seconds)
    for place, (plan, following) in enumerate(itertools.pairwise(tuple(ordered))):
        if following.cost.seconds < plan.cost.fallback_seconds:
            ordered[place] = replace(plan, impatient=True)
            ordered.append(plan)
    return ordered


def forecast_plan(job: Job, method: Method, options: Mapping[str, Any]) -> Plan:
    """The plan of a method that suits the model, whatever memory there is. Collective."""
    label, module = f"the method '{method.name}'", method.module
    job.begin(method.name, parse_options(method.name, module.OPTIONS, options))
    if method.kinds and job.model.kind not in method.kinds:
        raise MethodError(f"{label} does not fit: it needs a model of the kind {' or '.join(method.kinds)}")
    if hasattr(module, "obstacle") and (obstacle := module.obstacle(job)):
        raise MethodError(f"{label} does not fit: {obstacle}")
    if hasattr(module, "solve_chain") and math.prod(job.formulation.grid.shape) >= 2**63:
        raise TooLargeError(f"{count_in_words(job.states)} states lie on a grid too large for 64-bit indices")
    cost = module.cost(job)
    return Plan(method, job.options, cost, cost.reason)


def require_petsc_indices(job: Job, method: Method) -> None:
    indexed_by_petsc = hasattr(method.module, "solve_chain") and (method.needs_petsc or job.team.size > 1)
    if indexed_by_petsc and job.states >= 2**31 and job.states > petsc.largest_index():
        raise TooLargeError(f"{job.states:,} states need a PETSc built with --with-64-bit-indices")


def _plan(job: Job, method: Method, options: Mapping[str, Any], reason: str) -> Plan:
    """The plan of a method that can run here and now. Collective."""
    label = f"the method '{method.name}'"
    if method.needs_petsc and not petsc.installed():
        raise MethodError(f"{label} needs mpi4py and petsc4py: {INSTALL_HINT}")
    plan = forecast_plan(job, method, options)
    cost = plan.cost
    most = cost.bytes_per_rank + cost.fallback_bytes
    free = available_bytes(job.team) if job.team.any(most > TRIVIAL_BYTES) else math.inf
    if job.team.any(cost.bytes_per_rank > free):
        where = " on each rank" if job.team.size > 1 else ""
        what = f"{count_in_words(job.states)} states" if job.formulation.is_finite else "the phases"
        refusal = TooLargeError(
            f"{what} need about {format_bytes(cost.bytes_per_rank)} of memory{where} "
            f"with {label}, and {format_bytes(free)} is available"
        )
        refusal.bytes_needed = job.team.max(cost.bytes_per_rank)
        raise refusal
    require_petsc_indices(job, method)
    return replace(
        plan, reason=reason or plan.reason, free_bytes=free, room_for_fallbacks=not job.team.any(most > free)
    )


def count_in_words(count: int) -> str:
    if count < 10**24:
        return f"{count:,}"
    power = math.log10(count)
    return f"about {10 ** (power % 1):.1f}e{int(power)}"
