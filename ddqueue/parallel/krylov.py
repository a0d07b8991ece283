"""One small GMRES interface: PETSc's KSP across ranks or when it is given options, else SciPy's."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ddqueue.arrays import Floats
from ddqueue.errors import InputError
from ddqueue.parallel import petsc
from ddqueue.parallel.team import Team

Operator = Callable[[Floats], NDArray[Any]]


@dataclass(frozen=True)
class KrylovResult:
    solution: Floats
    steps: int
    converged: bool


def gmres(
    team: Team,
    apply: Operator,
    right_side: Floats,
    *,
    precondition: Operator | None = None,
    rtol: float,
    max_steps: int,
    restart: int = 100,
    monitor: Callable[[float], None] | None = None,
    options: petsc.Options | None = None,
    reorthogonalise: bool = True,
    pc: Any = None,
    workspace: "Workspace | None" = None,
) -> KrylovResult:
    """Solve apply(x) = right_side from x = 0, preconditioned on the right, until ‖r‖₂ ≤ rtol·‖right_side‖₂.

    Vectors are each rank's own part. The operators must leave their argument unchanged and keep no
    reference to it. `monitor` gets the relative residual after each step, and may raise if it does
    so on every rank. `options` are read for the KSP alone. `pc` is a PETSc preconditioner that the operators
    use: it selects KSP on one process too, and -ksp_view shows it. Short runs can do without `reorthogonalise`.
    """
    norm = float(np.sqrt(team.sum(float(right_side @ right_side))))
    if norm == 0 or max_steps < 1:
        return KrylovResult(np.zeros_like(right_side), 0, norm == 0)
    operator = apply if precondition is None else lambda vector: apply(precondition(vector))
    limits = rtol, max_steps, restart if workspace else min(restart, max_steps), monitor or (lambda residual: None)
    if team.size > 1 or pc is not None or (options is not None and options.given and petsc.installed()):
        kept, options = workspace or Workspace(), options or petsc.Options()
        unit, steps, converged = kept.solve(team, options, operator, pc, reorthogonalise, right_side / norm, *limits)
        if workspace is None or options.given:
            kept.close()
    else:
        unit, steps, converged = _with_scipy(operator, right_side / norm, *limits)
    solution = np.multiply(unit, norm, out=unit) if precondition is None else norm * precondition(unit)
    return KrylovResult(solution, steps, converged)


def _with_scipy(
    operator: Operator, unit: Floats, rtol: float, max_steps: int, restart: int, monitor: Callable[[float], None]
) -> tuple[Floats, int, bool]:
    from scipy.sparse import linalg

    steps = 0

    def count(residual: float) -> None:
        nonlocal steps
        steps += 1
        monitor(float(residual))

    # SciPy 1.12 renamed `tol`. The "legacy" callback makes `maxiter` count steps, not restarts.
    tolerance = {"rtol" if "rtol" in inspect.signature(linalg.gmres).parameters else "tol": rtol}
    shell = linalg.LinearOperator(
        (len(unit), len(unit)), matvec=lambda x: np.asarray(operator(x), float), dtype=np.float64
    )
    solution, status = linalg.gmres(
        shell, unit, atol=0.0, restart=restart, maxiter=max_steps, callback=count, callback_type="legacy", **tolerance
    )
    return solution, steps, status == 0


class _Shell:
    """The context of a PETSc matrix that is a Python function: the preconditioned operator."""

    def begin(self, operator: Operator, pc: Any, monitor: Callable[[float], None]) -> None:
        self._operator, self._pc, self._monitor, self._reported = operator, pc, monitor, 0
        self.failure: Exception | None = None

    def mult(self, matrix: Any, vector: Any, product: Any) -> None:
        np.copyto(product.array_w, self._operator(vector.array_r) if self.failure is None else np.nan)

    def view(self, matrix: Any, viewer: Any) -> None:
        if self._pc is not None:
            self._pc.view(viewer)

    def report(self, ksp: Any, step: int, residual: float) -> None:
        """An exception must not unwind through PETSc, so it is kept for after the solve."""
        if step > self._reported and self.failure is None:
            self._reported = step
            try:
                self._monitor(residual)
            except Exception as error:
                self.failure = error


class Workspace:
    """A KSP, which can serve several solves of one size: fresh memory for its vectors is slow."""

    def __init__(self) -> None:
        self._shell = _Shell()
        self._ksp: Any = None

    def _create(self, team: Team, length: int) -> None:
        module, comm, size = petsc.load(), petsc.communicator(team), (length, None)
        self._matrix = module.Mat().createPython((size, size), self._shell, comm=comm)
        self._matrix.setUp()
        self._ksp = ksp = module.KSP().create(comm)
        ksp.setOptionsPrefix(petsc.PREFIX)
        ksp.setOperators(self._matrix)
        # The operator is preconditioned already, so the -pc options are not for this object.
        ksp.getPC().setOptionsPrefix("ddqueue_identity_")
        ksp.getPC().setType("none")
        ksp.setMonitor(self._shell.report)

    def solve(
        self,
        team: Team,
        options: petsc.Options,
        operator: Operator,
        pc: Any,
        reorthogonalise: bool,
        unit: Floats,
        rtol: float,
        max_steps: int,
        restart: int,
        monitor: Callable[[float], None],
    ) -> tuple[Floats, int, bool]:
        self._shell.begin(operator, pc, monitor)
        if self._ksp is None:
            self._create(team, len(unit))
        ksp, solution, comm = self._ksp, np.zeros(len(unit)), petsc.communicator(team)
        vectors = [petsc.load().Vec().createWithArray(part, (len(unit), None), comm=comm) for part in (unit, solution)]
        ksp.setTolerances(rtol=rtol, atol=0.0, max_it=max_steps)
        refinement = "refine_ifneeded" if reorthogonalise else "refine_never"
        # PETSc 3.26 renamed this option, and warns of the old name on standard output.
        owner = "orthogonalization" if petsc.load().Sys.getVersion() >= (3, 26) else "gmres"
        defaults = {"ksp_type": "gmres", "ksp_gmres_restart": restart, f"ksp_{owner}_cgs_refinement_type": refinement}
        try:
            with options.inserted(defaults):
                ksp.setFromOptions()
                ksp.setTolerances(max_it=min(max_steps, ksp.getTolerances()[3]))
                ksp.solve(*vectors)
            outcome = solution, ksp.getIterationNumber(), ksp.getConvergedReason() > 0
        except InputError:
            if self._shell.failure is None:
                raise
        if self._shell.failure is not None:
            raise self._shell.failure
        for vector in vectors:
            vector.destroy()
        return outcome

    def close(self) -> None:
        """Collective."""
        if self._ksp is not None:
            self._ksp.destroy()
            self._matrix.destroy()
        self._ksp, self._shell = None, _Shell()
