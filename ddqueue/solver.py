"""`solve`: from a model to a checked solution."""

import contextlib
import itertools
import os
import re
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ddqueue.errors import InputError, located
from ddqueue.formats.loading import load_together
from ddqueue.methods.driver import likely
from ddqueue.methods.driver.check import Verdict
from ddqueue.methods.driver.choice import Plan, steady_plans
from ddqueue.methods.driver.run import run
from ddqueue.methods.job import Answer, Job, Progress
from ddqueue.models import validation
from ddqueue.models.notes import Note
from ddqueue.parallel import launch
from ddqueue.parallel.memory import peak_bytes
from ddqueue.parallel.petsc import Options
from ddqueue.parallel.team import Team
from ddqueue.results.base import MOST_STATE_NAMES
from ddqueue.solution import Solution

SMALLEST_TOL = 1e-12


def solve(
    model: Any,
    method: str = "auto",
    *,
    tol: float = 1e-8,
    options: Mapping[str, Any] | None = None,
    comm: Any = None,
    petsc: str = "",
    progress: Callable[[Progress], None] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    guess: Solution | None = None,
    entries: str | None = None,
) -> Solution:
    """The steady state of a model, with every measure right to the relative tolerance `tol`. It prints nothing.

    Args:
        model: A model, the path of a model file or a chain file, a matrix, a DataFrame or a networkx graph.
        method: A method's name, such as "direct" or "multilevel". "auto" tries the fastest that fits first.
        tol: The relative error of every measure; at least 1e-12.
        options: The method's own options, such as {"parts": (3, 2)} for "nested".
        comm: A communicator of mpi4py or PETSc; by default, all ranks that were launched. Each of its ranks makes the
            same call, and gets the same measures.
        petsc: A line of PETSc options, for this solve only. Unused ones give a warning, or a message to `progress`.
        progress: A function, called on every rank with an object that has `method`, `step`, `error` and `message`.
            Either `message` is a line of text, or `error` is the method's own measure of its step. "direct" takes no
            steps: its objects also have `share_done`, from 0 to 1, and their `error` is the share that is left.
        checkpoint: A folder to save to and resume from.
        guess: The solution of a similar model, whose axes may have other sizes, for an iterative method to start from.
        entries: What a matrix holds, where its sums do not say: "probabilities", "rates" or "counts".

    Raises:
        InputError: The model, a file or an argument is wrong.
        MethodError: The method does not fit the model, the memory or the installation.
        ConvergenceError: The accuracy was not reached.
        Stopped: A signal stopped the run, after a checkpoint was saved.

    Examples:
        >>> from ddqueue import solve
        >>> solve([[-1, 1], [3, -3]]).distribution().round(8).tolist()
        [0.75, 0.25]
    """
    started = time.perf_counter()
    team = team_of(comm)
    with team.guarded(), in_python_terms(), contextlib.ExitStack() as stack:
        model = load_together(team, model, entries=entries)
        with team.agreed():
            if not (progress is None or callable(progress)):
                raise InputError(f"must be a function, such as print, not {progress!r}", "progress")
            job = Job(model, team, checked_tolerance(tol), Options(validation.instance(petsc, str, "petsc")), progress)
            earlier = None if guess is None else validation.instance(guess, Solution, "guess")._distribution
            job.guess = earlier and earlier.at_hand()
        keeper = None
        if checkpoint is not None:
            from ddqueue.formats.checkpoint import keeping

            job.keeper = keeper = stack.enter_context(keeping(checkpoint, job))
            stack.enter_context(likely.whole_chains())
        with located(file=job.model._file):
            solution = _solve(job, method, validation.named(options or {}, "options", "options"), started)
        if keeper is not None:
            keeper.finish(solution._distribution)
    if job.petsc_options.unused:
        message = f"PETSc options that {solution.method} did not use: {' '.join(job.petsc_options.unused)}"
        if progress:
            job.say(message)
        elif team.rank == 0:
            warnings.warn(message, stacklevel=2)
    return solution


def team_of(comm: Any) -> Team:
    """The ranks of a caller's communicator, or else all that were launched. Collective."""
    if comm is not None and not (hasattr(comm, "Allreduce") or hasattr(comm, "tompi4py")):
        raise InputError(f"must be a communicator of mpi4py or PETSc, not {comm!r}", "comm")
    if comm is not None and not comm:
        raise InputError("is the null communicator: only the ranks that belong to a communicator call with it", "comm")
    team = Team(launch.world() if comm is None else comm)
    if (world := launch.world()) is not None:
        launch.whole_world = not team.any(team.size < world.Get_size() or not launch.whole_world)
    # A process alone keeps no communicator, so that its solution can be pickled.
    return team if team.size > 1 else Team()


@contextlib.contextmanager
def in_python_terms() -> Iterator[None]:
    """A message that asks for a flag gets a note, which only a traceback shows, on what to give in Python."""
    try:
        yield
    except InputError as error:
        if re.search("--layout|--start|--entries", error.cause):
            taker = "load" if error.file else "MarkovChain"
            error.add_note(f"In Python, entries, layout and start are keywords of {taker}.")
        raise


def checked_tolerance(tol: float) -> float:
    if not SMALLEST_TOL <= validation.real(tol, "--tol") < 1:
        raise InputError(f"must be at least {SMALLEST_TOL:g} and below 1, but is {tol:g}", "--tol")
    return float(tol)


def _solve(job: Job, method: str, options: Mapping[str, Any], started: float) -> Solution:
    with job.team.agreed():
        job.formulation.measures()  # a faulty measure is found now, not after the solve
    states: int | None
    if job.formulation.is_finite:
        plan, answer, verdict, notes = _solve_finite(job, method, options)
        states, grid, truncation = job.states, job.formulation.grid, None
    else:
        from ddqueue.methods.driver.unlimited import extent, solve_unlimited

        plan, answer, verdict = solve_unlimited(job, method, options)
        grid, (states, truncation) = answer.distribution.grid, extent(answer)
        notes = job.formulation.notes(answer.distribution)
    names, total = job.formulation.state_names(), time.perf_counter() - started
    seconds = {"build": job.build_seconds, "solve": job.solve_seconds, "total": total}
    return Solution(
        measures=verdict.measures,
        unresolved=verdict.unresolved,
        states=states if states is not None and states <= validation.LARGEST_WHOLE else None,
        axes=grid.axes,
        truncation=truncation,
        method=job.method,
        reason=plan.reason,
        ranks=job.team.size,
        iterations=len(job.history),
        inner_iterations=job.inner_iterations,
        residual=answer.residual,
        error_estimate=verdict.error_estimate,
        tol=job.tol,
        options={**job.options, **({"petsc": job.petsc_options.given} if job.petsc_options.given else {})},
        history=job.history,
        seconds=job.team.broadcast(seconds),
        peak_memory_bytes=job.team.sum(peak_bytes()),
        notes=notes,
        state_names=list(names) if names is not None and 0 < len(names) <= MOST_STATE_NAMES else None,
        _distribution=answer.distribution if answer.distribution.has_states or truncation is not None else None,
        _model=job.model,
        _team=job.team,
    )


def _solve_finite(job: Job, method: str, options: Mapping[str, Any]) -> tuple[Plan, Answer, Verdict, list[Note]]:
    automatic, plans = str(method).strip().lower() == "auto", steady_plans(job, method, options)
    first = next(plans)
    if automatic and likely.is_worth_trying(job, first):
        from ddqueue.methods.driver.likely.stages import solve_likely

        if found := solve_likely(job, options):
            return found
    plan, answer, verdict = run(job, itertools.chain([first], plans), automatic)
    return plan, answer, verdict, job.formulation.notes(answer.distribution)
