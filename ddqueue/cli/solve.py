"""`ddqueue solve`."""

import argparse
import json

from ddqueue.cli import flags
from ddqueue.cli.progress import ProgressDisplay
from ddqueue.parallel.team import Team
from ddqueue.solver import solve

add_arguments = flags.add_solve_flags


def run(arguments: argparse.Namespace, team: Team) -> int:
    model = flags.load_model(arguments, team)
    with ProgressDisplay(team, arguments.quiet) as progress:
        keywords = flags.solve_keywords(arguments)
        solution = solve(model, comm=team.comm, progress=progress, checkpoint=arguments.checkpoint, **keywords)
    if team.rank == 0:
        print(json.dumps(solution.to_dict(), indent=2, allow_nan=False) if arguments.json else solution, flush=True)
    if arguments.output is not None:
        solution.save(arguments.output, distribution=not arguments.no_distribution)
    return 0
