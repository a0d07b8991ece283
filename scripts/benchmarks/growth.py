"""How `multilevel` grows with ranks and with states, and how soon a small model is answered."""

import statistics
import subprocess
import sys
import time

from benchmarks._trial import MODELS, Result, trial

_TIMEOUT = 900.0


def run(quick: bool) -> None:
    _ranks(30 if quick else 200)
    for model, axes, side in (("overflow2", 2, 64 if quick else 1024), ("tandem3", 3, 16 if quick else 100)):
        _states(model, side, round(side * 10 ** (1 / axes)))
    _small_model()


def _multilevel(model: str, side: int, ranks: int = 1) -> Result | None:
    started = time.perf_counter()
    result = trial("multilevel", model, {"n": side}, _TIMEOUT, ranks)
    result["whole"], label = time.perf_counter() - started, f"{model}, n={side}, {ranks} rank{'s' * (ranks > 1)}"
    if "failure" in result:
        print(f"{label}: {result['failure']}", flush=True)
        return None
    times = f"solve {result['seconds']:.2f} s, whole run {result['whole']:.2f} s"
    print(f"{label}: {result['states']:,} states, {times}, {result['bytes'] / result['states']:.0f} bytes a state")
    sys.stdout.flush()
    return result


def _ranks(side: int) -> None:
    one, two = (_multilevel("tandem3", side, ranks) for ranks in (1, 2))
    if one and two:
        gains = [one[part] / two[part] for part in ("whole", "seconds")]
        print(f"  2 ranks against 1: {gains[0]:.2f} times the speed for the whole run, {gains[1]:.2f} for the solve\n")


def _states(model: str, *sides: int) -> None:
    small, large = (_multilevel(model, side) for side in sides)
    if small and large:
        states, seconds = (large[part] / small[part] for part in ("states", "seconds"))
        print(f"  {states:.1f} times the states: {seconds:.1f} times the solve's time\n")


def _small_model(repeats: int = 7) -> None:
    command, seconds = [sys.executable, "-m", "ddqueue", "solve", str(MODELS / "overflow2.toml"), "--set", "n=32"], []
    for _ in range(repeats):
        started = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True, timeout=_TIMEOUT)
        seconds.append(time.perf_counter() - started)
    print(f"overflow2, n=32, whole process without mpiexec: {statistics.median(seconds):.2f} s (median of {repeats})")
