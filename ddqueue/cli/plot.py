"""`ddqueue plot`."""

import argparse
from pathlib import Path

from ddqueue import plots
from ddqueue.analysis.requests import with_measures
from ddqueue.analysis.sweep import folder
from ddqueue.cli import flags
from ddqueue.cli.progress import ProgressDisplay
from ddqueue.errors import InputError, located
from ddqueue.formats import atomic, result_folder
from ddqueue.methods.driver.likely import whole_chains
from ddqueue.models import validation
from ddqueue.parallel.team import Team
from ddqueue.plots import canvas
from ddqueue.results.base import Result
from ddqueue.results.time import OverTime
from ddqueue.solution import Solution, Transient, load_solution
from ddqueue.solver import solve

_PICTURES = plots.PICTURES | {
    "sweep": "a sweep's curves, with its limits and its best point",
    "time": "a transient's measures over time, or a passage's chance of having arrived",
}
_FORMATS = ("png", "svg", "pdf")
_NETWORKS = ("network", "closed")
# A larger closed network gets its diagram by default, which needs only the means and so no time.
_QUICK_STATES = 1_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "sources", nargs="+", metavar="SOURCE", help="a file to solve, or the --output folder of any command"
    )
    add = parser.add_argument_group("the picture").add_argument
    add("--picture", type=str.lower, metavar="NAME", help="one of those below (default: marginals, sweep or time)")
    add("--output", "-o", metavar="FILE", help="a .png, .svg or .pdf file (default: SOURCE-NAME.png, in this folder)")
    add("--axes", default="", metavar="A,B", help="the queues or variables to show")
    add(
        "--measure",
        action="append",
        default=[],
        metavar="NAME",
        help="one to show, of a sweep or over time; may be repeated",
    )
    add("--ranks", type=int, metavar="P", help="with subdomains: show how P ranks would share the states")
    add("--quiet", action="store_true", help="show no progress")
    flags.add_model_flags(parser, with_file=False)
    flags.add_method_flags(parser)
    parser.epilog = "pictures:\n" + "\n".join(f"  {name:14}{summary}" for name, summary in _PICTURES.items())
    parser.epilog += "\n\nFor convergence, --method takes a list, such as nested,schwarz."


def run(arguments: argparse.Namespace, team: Team) -> int:
    first = Path(arguments.sources[0])
    with team.agreed():
        canvas.figure_class()
        of_sweep = _is_sweep(first)
        saved = load_solution(first) if not of_sweep and _is_saved(first) else None
        picture = _picture(arguments, of_sweep, saved)
        kind = validation.known(Path(arguments.output or "a.png").suffix[1:].lower(), _FORMATS, "--output", "file type")
    atomic.prepare_folder(team, Path(arguments.output or "").parent, "--output")
    with located(file=str(first)):
        if of_sweep:
            with team.agreed():
                figure = folder.load_sweep(first).plot(*arguments.measure)
        elif saved is not None and picture == "time":
            with team.agreed():
                figure = saved.plot(*arguments.measure)
        else:
            solutions = [own for source in arguments.sources for own in _solutions(arguments, source, picture, team)]
            if _takes_any_picture(arguments) and solutions[0]._distribution is None:
                picture = "network" if solutions[0]._model and solutions[0]._model.kind in _NETWORKS else picture
            axes = [name.strip() for name in arguments.axes.split(",") if name.strip()]
            figure = plots.draw(picture, solutions, axes, arguments.ranks)
    target = Path(arguments.output or f"{first.resolve().stem}-{picture}.png")
    atomic.on_first_rank(team, lambda: atomic.write_atomically(target, canvas.rendered(figure, kind)))
    if team.rank == 0:
        print(target)
    return 0


def _is_sweep(path: Path) -> bool:
    if path.is_dir():
        return any((path / name).exists() for name in (folder.RESULT, folder.JOURNAL))
    return path.suffix.lower() == ".json" and path.name != result_folder.RESULT


def _picture(arguments: argparse.Namespace, of_sweep: bool, saved: Result | None) -> str:
    """The picture's name, once every flag is known to apply to it."""
    default = "sweep" if of_sweep else "convergence" if len(arguments.sources) > 1 else "marginals"
    picture = validation.known(arguments.picture or default, _PICTURES, "--picture", "picture")
    if isinstance(saved, OverTime) and not arguments.picture:
        picture = "time"
    if picture == "time" and not isinstance(saved, OverTime):
        raise InputError("is not the --output folder of `transient` or `passage`", file=arguments.sources[0])
    if of_sweep != (picture == "sweep"):
        cause = "is a sweep, which has only the picture 'sweep'" if of_sweep else "is not the output of `ddqueue sweep`"
        raise InputError(cause, file=arguments.sources[0])
    if picture != "convergence" and (len(arguments.sources) > 1 or "," in arguments.method):
        raise InputError(f"'{picture}' shows one result; only 'convergence' compares several")
    idle = {
        "--measure": arguments.measure and not (of_sweep or (picture == "time" and isinstance(saved, Transient))),
        "--ranks": arguments.ranks is not None and picture != "subdomains",
        "--axes": arguments.axes and picture in ("sweep", "convergence", "time", "network"),
    }
    for flag in filter(idle.get, idle):
        raise InputError(f"does not apply to the picture '{picture}'", flag)
    solving = arguments.set or arguments.option or arguments.method != "auto"
    if solving and (of_sweep or all(_is_saved(Path(source)) for source in arguments.sources)):
        raise InputError("is solved already, so --set, --method and --option do not apply", file=arguments.sources[0])
    return picture


def _takes_any_picture(arguments: argparse.Namespace) -> bool:
    return not (arguments.picture or arguments.axes) and len(arguments.sources) == 1


def _is_saved(path: Path) -> bool:
    return path.is_dir() or path.name == result_folder.RESULT


def _solutions(arguments: argparse.Namespace, source: str, picture: str, team: Team) -> list[Solution]:
    if _is_saved(Path(source)):
        with team.agreed():
            return [load_solution(source)]
    model = flags.load_model(argparse.Namespace(**vars(arguments) | {"file": source}), team)
    with ProgressDisplay(team, arguments.quiet) as progress, whole_chains():
        keywords = flags.solve_keywords(arguments)
        methods = keywords.pop("method").split(",")
        if model.kind == "closed" and methods == ["auto"] and picture != "network":
            states = model._formulation.count_states(team)
            if states <= _QUICK_STATES or not _takes_any_picture(arguments):
                # Without a measure over the states, auto would find the means alone, which leaves nothing to draw.
                model = with_measures(model, ["all states=1"])[0]
        return [solve(model, method, comm=team.comm, progress=progress, **keywords) for method in methods]
