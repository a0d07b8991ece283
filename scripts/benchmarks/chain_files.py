"""Chain files: a network exported and read back with its states shuffled, and the speed of the readers."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

import ddqueue
from ddqueue.formats.chains.exporting import export
from ddqueue.formats.chains.lines import lines
from ddqueue.parallel.team import Team
from ddqueue.report import format_table

T = TypeVar("T")

MODEL = Path(__file__).parent / "models/tandem3.toml"
_ON_THE_GRID, _SHUFFLED = "solve tandem3 on its grid", "read and solve it as .tra, with shuffled states"


def run(quick: bool) -> None:
    seconds: dict[str, float] = {}

    def timed(task: str, work: Callable[[], T]) -> T:
        started = time.perf_counter()
        result = work()
        seconds[task] = time.perf_counter() - started
        return result

    random, model = np.random.default_rng(0), ddqueue.load(MODEL, {"n": 20 if quick else 100})
    ddqueue.solve(ddqueue.load(MODEL, {"n": 25}))  # loads the methods, which the first timing would pay for
    with tempfile.TemporaryDirectory() as folder:
        exported, path = Path(folder, "tandem3.mtx"), Path(folder, "shuffled.tra")
        grid = timed(_ON_THE_GRID, lambda: ddqueue.solve(model))
        timed("export it as .mtx", lambda: export(Team(), model, exported))
        matrix = timed("read that", lambda: ddqueue.load(exported)).matrix
        order = random.permutation(matrix.shape[0])
        entries = matrix[order][:, order].tocoo()
        moves = entries.data > 0
        _write(path, len(order), entries.row[moves], entries.col[moves], entries.data[moves])
        shuffled = timed(_SHUFFLED, lambda: ddqueue.solve(path))
        difference = np.abs(shuffled.distribution() / grid.distribution().reshape(-1)[order] - 1).max()

        count = 10**5 if quick else 10**7
        sources, targets = np.arange(count) // 10, random.integers(count // 10, size=count)
        _write(path, count // 10, sources, targets, random.choice(random.random(1000), count))
        timed(f"read {count:,} random transitions with 16-digit rates", lambda: ddqueue.load(path))
    print(format_table([["task", "seconds"], *([task, f"{taken:.2f}"] for task, taken in seconds.items())]))
    print(f"The shuffled chain takes {seconds[_SHUFFLED] / seconds[_ON_THE_GRID]:.1f} times as long as the grid.")
    print(f"The shuffled chain's probabilities differ from the grid's by {difference:.0e} at most, relative.")


def _write(path: Path, states: int, sources: np.ndarray, targets: np.ndarray, rates: np.ndarray) -> None:
    with path.open("wb") as file:
        file.write(f"{states} {len(rates)}\n".encode())
        file.writelines(lines(sources, b" ", targets, b" ", rates))
