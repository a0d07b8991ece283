"""How `multilevel` grows with ranks and with states, and how soon a small model is answered."""

import statistics
import subprocess
import sys
import time

from benchmarks._trial import MODELS, Result, trial

_TIMEOUT = 900.0


def run(quick: bool) -> None:
    repeats, side = (1, 30) if quick else (5, 200)
    if pair := _compare("tandem3", [(side, 1), (side, 2)], repeats):
        gains = [pair[0][part] / pair[1][part] for part in ("whole", "seconds")]
        print(f"  2 ranks against 1: {gains[0]:.2f} times the speed for the whole run, {gains[1]:.2f} for the solve\n")
    for model, axes, side in (("overflow2", 2, 64 if quick else 1024), ("tandem3", 3, 16 if quick else 100)):
        if pair := _compare(model, [(side, 1), (round(side * 10 ** (1 / axes)), 1)], repeats):
            states, seconds = (pair[1][part] / pair[0][part] for part in ("states", "seconds"))
            print(f"  {states:.1f} times the states: {seconds:.1f} times the solve's time\n")
    _small_model()


def _compare(model: str, cases: list[tuple[int, int]], repeats: int) -> list[Result]:
    """The medians for each (n, ranks), or none if a run fails. The cases take turns, so that noise meets them alike."""
    labels = [f"{model}, n={side}, {ranks} rank{'s' * (ranks > 1)}" for side, ranks in cases]
    runs: list[list[Result]] = [[] for _ in cases]
    for _ in range(repeats):
        for (side, ranks), label, results in zip(cases, labels, runs, strict=True):
            started = time.perf_counter()
            result = trial("multilevel", model, {"n": side}, _TIMEOUT, ranks)
            if "failure" in result:
                print(f"{label}: {result['failure']}", flush=True)
                return []
            results.append({**result, "whole": time.perf_counter() - started})
    return [_summarise(label, results) for label, results in zip(labels, runs, strict=True)]


def _summarise(label: str, runs: list[Result]) -> Result:
    median = {part: statistics.median(run[part] for run in runs) for part in ("states", "seconds", "whole", "bytes")}
    solves = [run["seconds"] for run in runs]
    times = f"solve {median['seconds']:.2f} s ({min(solves):.2f} to {max(solves):.2f}), whole {median['whole']:.2f} s"
    memory = f"{median['bytes'] / median['states']:.0f} bytes a state"
    print(f"{label}: {median['states']:,} states, {times}, {memory}", flush=True)
    return median


def _small_model(repeats: int = 7) -> None:
    command, seconds = [sys.executable, "-m", "ddqueue", "solve", str(MODELS / "overflow2.toml"), "--set", "n=32"], []
    for _ in range(repeats):
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, timeout=_TIMEOUT)
        seconds.append(time.perf_counter() - started)
    print(f"overflow2, n=32, whole process without mpiexec: {statistics.median(seconds):.2f} s (median of {repeats})")
