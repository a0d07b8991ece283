"""A solution as a table for people. No digit is shown that the tolerance does not cover."""

import math
import unicodedata
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ddqueue.parallel.memory import format_bytes

if TYPE_CHECKING:
    from ddqueue.solution import Solution

_WIDEST_TABLE = 100


def format_value(value: float, tol: float) -> str:
    digits = max(1, math.floor(-math.log10(tol) + 1e-9))
    return f"{value:.{digits}g}"


def format_range(lowest: float, highest: float) -> str:
    """The bounds, rounded outward to just enough digits to tell them apart."""
    if highest > 1e300:
        return "unresolved"
    size = max(abs(lowest), abs(highest), 1e-300)
    digits = min(15, 2 + max(0, math.floor(math.log10(size / max(highest - lowest, 1e-15 * size)))))
    unit = 10.0 ** (math.floor(math.log10(size)) - digits + 1)
    return f"[{math.floor(lowest / unit) * unit:.{digits}g}, {math.ceil(highest / unit) * unit:.{digits}g}]"


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def format_table(rows: Sequence[Sequence[str]]) -> str:
    """Left-aligned columns, two spaces apart."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    padded = ([cell + " " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)] for row in rows)
    return "\n".join("  ".join(row).rstrip() for row in padded)


def measure_tables(solution: "Solution") -> list[list[list[str]]]:
    """Tables of text: measures named GROUP.measure with a column for each group, and then the others."""
    cells = {
        name: format_range(*solution.unresolved[name]) if value is None else format_value(value, solution.tol)
        for name, value in solution.measures.items()
    }
    parts = {name: name.rpartition(".") for name in cells}
    groups = list(dict.fromkeys(group for group, _, _ in parts.values() if group and group != "reward"))
    labels = list(dict.fromkeys(label for group, _, label in parts.values() if group in groups))
    grid = [["", *groups], *([label, *(cells.get(f"{group}.{label}", "") for group in groups)] for label in labels)]
    if len(groups) > len(labels) or _width(format_table(grid).partition("\n")[0]) > _WIDEST_TABLE:
        grid = [list(row) for row in zip(*grid, strict=True)]
    others = [[name, cell] for name, cell in cells.items() if parts[name][0] not in groups]
    return [table for table in (grid if groups else [], others) if table]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def summary(solution: "Solution") -> str:
    states = "more than 2^53 states" if solution.states is None else _counted(solution.states, "state")
    steps = f" in {_counted(solution.iterations, 'step')}" if solution.iterations else ""
    return (
        f"{states}, solved by {solution.method} on {_counted(solution.ranks, 'rank')}{steps}: "
        f"{solution.seconds['total']:.2f} s, {format_bytes(solution.peak_memory_bytes)}, "
        f"estimated relative error {solution.error_estimate:.0e}"
    )


def format_solution(solution: "Solution") -> str:
    parts = [*map(format_table, measure_tables(solution)), summary(solution)]
    if solution.unresolved:
        parts.append(f"A range is a measure that {solution.method} could not resolve to the tolerance.")
    return "\n\n".join(parts)
