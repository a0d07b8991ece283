"""ddqueue beside other solvers on eight models, each solve on one thread."""

import json
import math
import statistics
from collections.abc import Mapping, Sequence

from benchmarks import _trial
from benchmarks._solvers import PEERS
from benchmarks._trial import Result, trial
from ddqueue.parallel.memory import format_bytes
from ddqueue.report import format_table

# Each model's n for a quick run, and the peers that may be fastest on it, the likeliest first.
MODELS = {
    "overflow2": (64, ["boomeramg", "superlu"]),
    "overflow3": (16, ["boomeramg", "ilu"]),
    "overflow6": (4, ["ilu"]),
    "jumping": (64, ["boomeramg", "superlu"]),
    "tandem2": (64, ["mumps", "superlu"]),
    "tandem3": (16, ["ilu"]),
    "erlang3": (16, ["ilu", "boomeramg"]),
    "light2": (64, ["superlu", "mumps", "boomeramg", "ilu"]),
}
TIMEOUT = 120.0
_METHODS = ("auto", "multilevel")
_RIGHT = 1e-6


def run(quick: bool, models: Sequence[str] = (), peers: Sequence[str] = (), timeout: float = TIMEOUT) -> None:
    """Unless `peers` are named, each is stopped once it can no longer be the fastest."""
    rows = [["model", f"fastest peer right to {_RIGHT:g}", "seconds"]]
    rows[0] += [label for method in _METHODS for label in (method, "speed-up", "products")]
    gains: dict[str, list[float]] = {method: [] for method in _METHODS}
    for model in models or MODELS:
        results, product = _race(model, quick, peers, timeout)
        right = {name: result["seconds"] for name, result in results.items() if result["error"] <= _RIGHT}
        best = min((name for name in right if name not in _METHODS), key=right.__getitem__, default=None)
        rows.append([model, best or "none", f"{right[best]:.3g}" if best else "-"])
        for method in _METHODS:
            if best and method in right:
                gains[method].append(right[best] / right[method])
            gain = f"{gains[method][-1]:.2f}" if best and method in right else "-"
            rows[-1] += (
                [f"{right[method]:.3g}", gain, f"{right[method] / product:.0f}"] if method in right else ["-"] * 3
            )
    means = (cell for found in gains.values() for cell in ("", _mean(found, len(rows) - 1), ""))
    print(format_table([*rows, ["geometric mean", "", "", *means]]))
    print("products: our time in units of one product of the generator with a vector, in SciPy")


def _mean(gains: list[float], models: int) -> str:
    if not gains:
        return "-"
    return f"{statistics.geometric_mean(gains):.2f}" + (f" ({len(gains)} of {models})" if len(gains) < models else "")


def _race(model: str, quick: bool, peers: Sequence[str], timeout: float) -> tuple[dict[str, Result], float]:
    """Prints each solver's line as it ends. Returns their results, and the seconds of one product."""
    settings = {"n": MODELS[model][0]} if quick else {}
    survey = trial("survey", model, settings, max(timeout, TIMEOUT))
    if "failure" in survey:
        print(f"{model}: {survey['failure']}\n", flush=True)
        return {}, math.nan
    listed = next(row for row in json.loads((_trial.MODELS / "expected.json").read_text()) if model in row["model"])
    expected = {name: survey["measures"][name] for name in listed["measures"]} if quick else listed["measures"]
    basis = "auto's measures" if quick else "expected.json"
    print(f"{model}: {survey['states']:,} states, one product in {1e3 * survey['seconds']:.3g} ms, errors from {basis}")
    results: dict[str, Result] = {}
    limit = timeout
    for name in [*_METHODS, *(name for peer in peers or MODELS[model][1] for name in PEERS[peer])]:
        result = results[name] = trial(name, model, settings, limit, pin=None if name in _METHODS else survey["pin"])
        result["error"] = _worst_error(result, expected)
        print(f"  {name:<24} {_describe(result)}", flush=True)
        if not peers and name not in _METHODS and result["error"] <= _RIGHT:
            limit = min(limit, 1.2 * result["seconds"] + 1)
    print()
    return results, survey["seconds"]


def _worst_error(result: Result, expected: Mapping[str, float]) -> float:
    found = [result.get("measures", {}).get(name) for name in expected]
    if any(value is None or math.isnan(value) for value in found):
        return math.inf
    return max(abs(value / exact - 1) for value, exact in zip(found, expected.values(), strict=True))


def _describe(result: Result) -> str:
    if "failure" in result:
        return result["failure"]
    remark = f"{result['negative']:,} negative probabilities" if result.get("negative") else result.get("method", "")
    memory = format_bytes(result["bytes"])
    return f"{result['seconds']:7.3f} s  {memory:>7}  error {result['error']:7.1e}  {remark}".rstrip()
