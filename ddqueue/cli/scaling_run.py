"""The program that `ddqueue scaling` starts on each set of ranks. Its one argument is a request in JSON."""

import contextlib
import json
import sys
from collections.abc import Mapping
from typing import Any

from ddqueue.analysis.scaling.study import ANSWER, Study
from ddqueue.chain.distribution import ListedDistribution
from ddqueue.cli import run_on_world
from ddqueue.errors import Error, MethodError
from ddqueue.formats.loading import load_together
from ddqueue.methods.driver.likely import whole_chains
from ddqueue.models.base import Model
from ddqueue.models.network import Network, Queue
from ddqueue.parallel.launcher import oversubscribed
from ddqueue.parallel.memory import peak_bytes
from ddqueue.parallel.team import Team
from ddqueue.solver import solve


def tiny_network(side: int) -> Network:
    """Two queues of `side` states each, of which the first overflows into the second."""
    first = Queue(capacity=side - 1, arrival_rate=0.9, service_rate=1, overflow=["second"])
    return Network({"first": first, "second": Queue(capacity=side - 1, arrival_rate=0.8, service_rate=1)})


def _measure(team: Team, model: Model, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The figures of one solve. Collective."""
    # A tiny solve loads the libraries first, so that their time and memory are not put down to the model.
    with contextlib.suppress(Error):
        solve(tiny_network(12), keywords["method"], comm=team.comm)
    interpreter = peak_bytes()
    team.sum(0)
    with whole_chains():  # one rank must do the same work as several
        solution = solve(model, comm=team.comm, **keywords)
    peak, seconds, distribution = peak_bytes(), solution.seconds, solution._distribution
    owned = len(distribution.keys) if isinstance(distribution, ListedDistribution) else 0
    return {
        "states": solution.states,
        "solved_by": solution.method,
        "oversubscribed": oversubscribed(team),
        "steps": solution.iterations,
        "build_seconds": seconds["build"],
        "solve_seconds": seconds["solve"],
        "total_seconds": seconds["total"],
        "peak_bytes_per_rank": team.max(peak),
        "model_bytes_per_rank": team.max(peak - interpreter),
        "load_balance": total / team.size / team.max(owned) if (total := team.sum(owned)) else None,
    }


def _run(team: Team) -> int:
    request = json.loads(sys.argv[1])
    study = Study(**request["study"])
    if team.size != request["ranks"]:
        raise MethodError(f"the launcher was asked for {request['ranks']} ranks, and MPI sees {team.size}")
    model = load_together(team, study.file, study.settings_at(team.size), study.layout, study.start, study.entries)
    figures = _measure(team, model, {**study.keywords, "method": request["method"]})
    if team.rank == 0:
        print(ANSWER + json.dumps(figures), flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(run_on_world(_run))
