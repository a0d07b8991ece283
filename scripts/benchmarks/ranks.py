"""Steps and peak memory of `multilevel` on 1 to 16 ranks. Neither depends on the number of cores."""

import sys
from collections.abc import Sequence

from benchmarks._trial import MODELS
from ddqueue.analysis.scaling.study import Row, Study, run_study
from ddqueue.parallel.launcher import mpiexec

_SIDES = {"overflow2": (2048, 64), "tandem3": (160, 16)}
_COLUMNS = ("Model", "Ranks", "Steps", "Peak MB per rank", "MB above the interpreter", "That times the ranks")


def run(quick: bool) -> None:
    table = [list(_COLUMNS)]
    for model, sides in _SIDES.items():
        ranks, settings = [1, 2] if quick else [1, 2, 4, 8, 16], {"n": str(sides[quick])}
        study = Study(str(MODELS / f"{model}.toml"), ranks, ["multilevel"], settings, weak={}, keywords={})
        rows = run_study(study, [mpiexec()], None, lambda text: print(text, file=sys.stderr))
        table += [_cells(model, row) for row in rows]
    print(markdown(table))


def _cells(model: str, row: Row) -> list[str]:
    if "error" in row:
        return [model, str(row["ranks"]), f"failed: {row['error']}", "", "", ""]
    sizes = row["peak_bytes_per_rank"], row["model_bytes_per_rank"], row["model_bytes_per_rank"] * row["ranks"]
    label = f"{model}, {row['states']:,} states" if row["ranks"] == 1 else ""
    return [label, str(row["ranks"]), str(row["steps"]), *(f"{size / 1e6:,.0f}" for size in sizes)]


def markdown(rows: Sequence[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(row)} |".replace("|  ", "| ") for row in rows)
    return "\n".join([head, "|---" * len(rows[0]) + "|", *body])
