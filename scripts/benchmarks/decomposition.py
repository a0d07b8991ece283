"""Step counts of `nested` and `schwarz` on two overflow queues near saturation."""

import functools
from typing import Any

import ddqueue
from benchmarks._trial import MODELS

_MODEL = MODELS / "overflow2.toml"

# The method, its options, and the sizes n that it is run at. A quick run takes the first size alone.
_ROWS: list[tuple[str, dict[str, Any], tuple[int, ...]]] = [
    ("nested", {"parts": "2", "accelerate": "false"}, (32, 64, 128)),
    ("nested", {"parts": "8", "accelerate": "false"}, (32, 64, 128)),
    ("nested", {"parts": "3,2", "accelerate": "false"}, (32,)),
    ("nested", {"parts": "2"}, (128, 256, 512)),
    ("nested", {"parts": "8"}, (128, 256, 512)),
    ("nested", {"parts": "3,2"}, (128, 256, 512)),
    ("schwarz", {"subdomains": 4, "coarse": "false"}, (128, 256)),
    ("schwarz", {"subdomains": 64, "coarse": "false"}, (128, 256)),
    ("schwarz", {"subdomains": 4}, (128, 256, 512)),
    ("schwarz", {"subdomains": 64}, (128, 256, 512)),
]


@functools.cache
def _exact(n: int) -> dict[str, Any]:
    return dict(ddqueue.solve(ddqueue.load(_MODEL, {"n": n}), "direct").measures)


def run(quick: bool) -> None:
    print(f"{'method':8} {'options':28} {'n':>4} {'steps':>6} {'inner':>6} {'error':>8} {'seconds':>8}")
    for method, options, sizes in _ROWS:
        words = " ".join(f"{key}={value}" for key, value in options.items())
        for n in sizes[:1] if quick else sizes:
            try:
                solution = ddqueue.solve(ddqueue.load(_MODEL, {"n": n}), method, options=options)
            except ddqueue.Error as failure:
                print(f"{method:8} {words:28} {n:4} {failure}", flush=True)
                continue
            error = max(abs(solution.measures[name] / value - 1) for name, value in _exact(n).items())
            counts = f"{solution.iterations:6} {solution.inner_iterations:6}"
            print(f"{method:8} {words:28} {n:4} {counts} {error:8.0e} {solution.seconds['solve']:8.2f}", flush=True)
