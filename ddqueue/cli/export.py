"""`ddqueue export`: a model's chain as a file for other tools."""

import argparse
import sys
from pathlib import Path

from ddqueue.cli import flags
from ddqueue.errors import InputError
from ddqueue.formats.chains.exporting import export
from ddqueue.parallel.team import Team


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_model_flags(parser)
    kinds = "a generator (.mtx), or PRISM's files (.tra); .gz, .bz2 or .xz may follow"
    parser.add_argument("target", metavar="OUTPUT", nargs="?", help=f"the file to write: {kinds}")
    parser.add_argument("--output", metavar="OUTPUT", help="another way to name that file")


def run(arguments: argparse.Namespace, team: Team) -> int:
    if bool(arguments.target) == bool(arguments.output):
        raise InputError("name one file to write, as in: ddqueue export model.toml chain.tra")
    done = export(team, flags.load_model(arguments, team), Path(arguments.target or arguments.output))
    if team.rank == 0:
        names = ", ".join(map(str, done.paths))
        print(f"ddqueue: wrote {done.states:,} states and {done.transitions:,} transitions to {names}", file=sys.stderr)
    return 0
