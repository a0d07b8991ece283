"""One solve in a process of its own, so that its memory is its own and a time-out can end it."""

import contextlib
import json
import os
import signal
import sys
import time
import timeit
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import ddqueue
from ddqueue.chain.distribution import ListedDistribution
from ddqueue.parallel import launch, launcher
from ddqueue.parallel.memory import peak_bytes
from ddqueue.parallel.team import Team

MODELS = Path(__file__).parent / "models"
Result = dict[str, Any]

_ANSWER = "answer: "
# Starting up and building the chain do not count against a solve's time-out.
_SPARE_SECONDS = 120


def trial(
    solver: str, model: str, settings: Mapping[str, int], timeout: float, ranks: int = 1, pin: int | None = None
) -> Result:
    """The `seconds`, `bytes` and `measures` of a ddqueue method, or of a peer given a `pin`; or else a `failure`."""
    os.environ.update(dict.fromkeys(launch.THREAD_VARIABLES, "1"))
    request = json.dumps([solver, str(MODELS / f"{model}.toml"), settings, timeout, pin])
    try:
        starter = [launcher.mpiexec()] if ranks > 1 else []
    except ddqueue.MethodError as error:
        return {"failure": str(error)}
    status, output = launcher.run_on_ranks(starter, ranks, [__file__, request], timeout + _SPARE_SECONDS)
    if status == -signal.SIGALRM:
        return {"failure": f"stopped after {timeout:.3g} s"}
    if status or _ANSWER not in output:
        return {"failure": launcher.cause_of_failure(status, output)}
    return json.loads(output.partition(_ANSWER)[2].splitlines()[0])


@contextlib.contextmanager
def _clock(result: Result, timeout: float) -> Iterator[None]:
    signal.setitimer(signal.ITIMER_REAL, timeout)  # unhandled, the alarm ends even a call into C
    started = time.perf_counter()
    yield
    result["seconds"] = time.perf_counter() - started
    signal.setitimer(signal.ITIMER_REAL, 0)


def _ours(method: str, model: Any, timeout: float) -> Result:
    with _clock({}, timeout):
        solution = ddqueue.solve(model, method)
    result = {"seconds": solution.seconds["solve"], "bytes": solution.peak_memory_bytes}
    return {**result, "measures": solution.measures, "method": solution.method, "states": solution.states}


def _peer(name: str, model: Any, timeout: float, pin: int) -> Result:
    from benchmarks._solvers import SOLVERS

    chain = model._formulation.build(Team())
    grid, keys, others = chain.grid, chain.keys, np.delete(np.arange(chain.size), pin)
    matrix = sparse.csr_matrix(sparse.diags(chain.outflow) - chain.inflow)[others]
    del chain
    matrix, right_side = matrix[:, others], -matrix[:, [pin]].toarray().ravel()
    matrix.sort_indices()
    result: Result = {}
    weights = np.insert(SOLVERS[name](matrix, right_side, _clock(result, timeout)), pin, 1)
    result |= {"bytes": peak_bytes(), "negative": int((weights < 0).sum()), "measures": {}}
    distribution = ListedDistribution(Team(), grid, keys, weights, np.zeros(len(keys)))
    for label, measure in model._formulation.measures().items():
        result["measures"][label] = getattr(measure.estimate(distribution), "value", None)
    return result


def _survey(model: Any, timeout: float) -> Result:
    """The most probable state, and the time of one product of the generator with a vector."""
    with _clock({}, timeout):
        solution = ddqueue.solve(model)
    chain, likeliest = model._formulation.build(Team()), solution.distribution().argmax()
    matrix, vector = sparse.csr_matrix(sparse.diags(chain.outflow) - chain.inflow), np.ones(chain.size)
    seconds = min(timeit.repeat(lambda: matrix @ vector, number=1, repeat=20))
    pin = int(np.searchsorted(chain.keys, likeliest))
    return {"pin": pin, "seconds": seconds, "states": chain.size, "measures": solution.measures}


def _main() -> None:
    sys.path[0] = str(MODELS.parent.parent)
    solver, path, settings, timeout, pin = json.loads(sys.argv[1])
    try:
        model = ddqueue.load(path, settings)
        if solver == "survey":
            result = _survey(model, timeout)
        else:
            result = _ours(solver, model, timeout) if pin is None else _peer(solver, model, timeout, pin)
    except ddqueue.Error as error:
        result = {"failure": str(error)}
    if Team(launch.world()).rank == 0:
        print(_ANSWER + json.dumps(result), flush=True)


if __name__ == "__main__":
    _main()
