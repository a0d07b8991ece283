"""A billion states on two ranks: three overflow queues of length 1000, with every standard measure."""

import time

from benchmarks._trial import trial
from ddqueue.parallel.memory import format_bytes
from ddqueue.report import format_table

_RANKS, _TIMEOUT = 2, 900.0


def run(quick: bool) -> None:
    side, started = 100 if quick else 1000, time.perf_counter()
    result, label = trial("auto", "overflow3", {"n": side}, _TIMEOUT, _RANKS), f"overflow3, n={side}, {_RANKS} ranks"
    if "failure" in result:
        print(f"{label}: {result['failure']}")
        return
    times = f"solve {result['seconds']:.1f} s, whole run {time.perf_counter() - started:.1f} s"
    print(
        f"{label}: {result['states']:,} states by {result['method']}, {times}, {format_bytes(result['bytes'])} in all"
    )
    measures = result["measures"]
    queues, kinds = (dict.fromkeys(name.split(".")[part] for name in measures) for part in (0, 1))
    rows = [[kind, *(f"{measures[f'{queue}.{kind}']:.10g}" for queue in queues)] for kind in kinds]
    print(format_table([["", *queues], *rows]))
