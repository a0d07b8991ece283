"""`ddqueue solve`."""

import argparse
import sys
import time

from ddqueue.cli import flags
from ddqueue.cli.progress import ProgressDisplay
from ddqueue.errors import InputError
from ddqueue.formats import atomic, result_folder
from ddqueue.methods.driver.likely import whole_chains
from ddqueue.parallel import signals
from ddqueue.parallel.team import Team
from ddqueue.results.base import Result
from ddqueue.solver import solve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_solve_flags(parser)
    parser.add_argument("--csv", action="store_true", help="print CSV: the measures, or a plain chain's states")


def run(arguments: argparse.Namespace, team: Team) -> int:
    if arguments.json and arguments.csv:
        raise InputError("cannot be combined with --json", "--csv")
    started = time.perf_counter()
    model, keywords = flags.load_model(arguments, team), flags.solve_keywords(arguments)
    reading = team.broadcast(time.perf_counter() - started)
    if arguments.output is not None:
        atomic.prepare_folder(team, arguments.output, "--output")
    is_stored = arguments.output is not None and not arguments.no_distribution
    with ProgressDisplay(team, arguments.quiet) as progress, whole_chains(is_stored):
        solution = solve(model, comm=team.comm, progress=progress, checkpoint=arguments.checkpoint, **keywords)
    solution.seconds["total"] += reading
    if not arguments.csv:
        return deliver(arguments, team, solution)
    for note in solution.notes if team.rank == 0 else ():
        print(note, file=sys.stderr)
    return deliver(arguments, team, solution, solution.to_csv()[:-1])


def deliver(arguments: argparse.Namespace, team: Team, result: Result, text: str | None = None) -> int:
    """Store the result, and print it, or else the text. Collective."""
    with signals.undisturbed():
        try:
            if arguments.output is not None:
                result_folder.save(result, arguments.output, not arguments.no_distribution)
        finally:
            # The measures are shown even if the disk is full.
            if team.rank == 0:
                print(text or (result_folder.result_text(result) if arguments.json else result), flush=True)
    return 0
