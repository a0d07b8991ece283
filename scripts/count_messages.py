"""Solves a model with `multilevel`, and prints as JSON every message that it took.

    mpiexec -n 16 python scripts/count_messages.py MODEL.toml N

N is the model's parameter `n`. Halo exchanges and collectives are counted by wrapping them, and the
reductions inside GMRES by PETSc's own log. scripts/project_scaling.py reads the result.
"""

import json
import pickle
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

import ddqueue
from ddqueue.analysis.scaling.measure import tiny_network
from ddqueue.methods.multilevel.level import Level
from ddqueue.parallel import petsc
from ddqueue.parallel.halo import Halo
from ddqueue.parallel.memory import peak_bytes

# The bytes that each collective brings to a rank, from its arguments and its result.
RECEIVED: dict[str, Callable[[Any, Any], int]] = {
    "Allreduce": lambda arguments, result: arguments[1].nbytes,
    "Alltoall": lambda arguments, result: arguments[1].nbytes,
    "Alltoallv": lambda arguments, result: arguments[1][0].nbytes,
    "Allgatherv": lambda arguments, result: arguments[1][0].nbytes,
    "allgather": lambda arguments, result: len(pickle.dumps(result)),
    "bcast": lambda arguments, result: len(pickle.dumps(result)),
}

collectives: dict[tuple[str, str], list[int]] = defaultdict(list)
seconds: dict[Any, list[float]] = defaultdict(list)


def counted(name: str) -> Callable[..., Any]:
    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        result = getattr(MPI.Intracomm, name)(self, *arguments, **keywords)
        caller = sys._getframe(1)
        while caller.f_back and Path(caller.f_code.co_filename).name in ("team.py", "contextlib.py"):
            caller = caller.f_back
        place = f"{Path(caller.f_code.co_filename).stem}.{caller.f_code.co_name}"
        collectives[name, place].append(RECEIVED[name](arguments, result))
        return result

    return call


def time_calls(owner: type, name: str) -> None:
    original = getattr(owner, name)

    def call(self: Any, *arguments: Any, **keywords: Any) -> Any:
        started = time.perf_counter()
        result = original(self, *arguments, **keywords)
        seconds[self].append(time.perf_counter() - started)
        return result

    setattr(owner, name, call)


def describe_levels() -> list[dict[str, Any]]:
    """The shared levels, finest first, and then the first that is whole on every rank."""
    world, level = MPI.COMM_WORLD, max((key for key in seconds if isinstance(key, Level)), key=lambda key: key.size)
    levels = []
    while level.team.size > 1:
        # The last shared level is only gathered, and exchanges nothing.
        if times := seconds[level.halo]:
            sizes = {"states": level.size, "ghosts": world.allreduce(len(level.halo.ghosts))}
            levels.append({**sizes, "calls": len(times), "seconds": statistics.median(times)})
        assert level.next is not None
        level = level.next
    return [*levels, {"states": level.size, "calls": len(seconds[level]), "seconds": statistics.median(seconds[level])}]


def main() -> None:
    library = petsc.load()
    # petsc4py knows a communicator by the module of its class.
    members = {"__module__": "mpi4py.MPI", **{name: counted(name) for name in RECEIVED}}
    comm = type("Counting", (MPI.Intracomm,), members)(MPI.COMM_WORLD)
    ddqueue.solve(tiny_network(12), "multilevel")
    interpreter = peak_bytes()
    time_calls(Halo, "_exchange")
    time_calls(Level, "cycle")
    library.Log.begin()
    solution = ddqueue.solve(ddqueue.load(sys.argv[1], {"n": sys.argv[2]}), "multilevel", comm=comm)
    inside = sum(library.Log.Event(name).getPerfInfo()["numReductions"] for name in ("VecMDot", "VecNorm"))
    collectives["Allreduce", "PETSc's GMRES"] = [8] * int(inside)
    record = {
        "ranks": solution.ranks,
        "states": solution.states,
        "steps": solution.iterations,
        "seconds": solution.seconds["total"],
        "bytes_per_rank": MPI.COMM_WORLD.allreduce(peak_bytes() - interpreter, op=MPI.MAX),
        "levels": describe_levels(),
        "collectives": [
            {"kind": kind, "place": place, "calls": len(sizes), "bytes": int(np.sum(sizes))}
            for (kind, place), sizes in collectives.items()
        ],
    }
    if comm.rank == 0:
        print(json.dumps(record))


if __name__ == "__main__":
    main()
