"""How this process was started. It imports neither NumPy nor, on one process, MPI."""

import os
import sys
from typing import Any

from ddqueue.errors import MethodError

INSTALL_HINT = "install it with `pip install '.[mpi]'` in ddqueue's folder, or run scripts/setup.sh there"

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def launched_tasks() -> int:
    """How many copies of this program the launcher says that it started."""
    sizes = (os.environ.get(name, "") for name in _SIZE_VARIABLES)
    return next((int(size) for size in sizes if size.isdecimal()), 1)


def limit_threads() -> None:
    """Give each rank one BLAS thread, unless the user chose. Call it before NumPy is imported."""
    if launched_tasks() > 1 and not any(name in os.environ for name in _THREAD_VARIABLES):
        os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))


def world() -> Any:
    """MPI's world if this process is one of several, else None."""
    if launched_tasks() == 1 and "mpi4py.MPI" not in sys.modules:
        return None
    try:
        from mpi4py import MPI
    except ImportError:
        raise MethodError(f"a run on several ranks needs mpi4py and petsc4py: {INSTALL_HINT}") from None
    return MPI.COMM_WORLD
