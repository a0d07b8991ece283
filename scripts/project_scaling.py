"""A projection, not a measurement: `multilevel` on 10¹⁰ states and 1,000 ranks. It takes about a minute.

Measured here: the messages of a solve on 16 ranks, and the time and memory of one on 2 ranks.
Worked out: the real partition for 1,000 ranks, and the hierarchy, continued at the measured ratios.
Assumed: the network below, and as many steps as on 16 ranks.
"""

import argparse
import json
import math
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ddqueue.chain.spaces import _BoxCensus
from ddqueue.methods.multilevel import hierarchy
from ddqueue.parallel.launcher import mpiexec, run_on_ranks
from ddqueue.parallel.memory import format_bytes
from ddqueue.parallel.partition import bisect
from ddqueue.parallel.team import Team
from ddqueue.report import format_table

SCRIPTS = Path(__file__).parent
STATES, RANKS = 1e10, 1000
# Seconds for each message, and bytes a second for each rank: 64 ranks sharing 100 Gbit/s.
LATENCY, BANDWIDTH = 2e-6, 2e8
MODELS = {"overflow2": 2, "overflow3": 3}
COUNTED_RANKS, COUNTED_STATES, TIMED_STATES = 16, 2**20, 2**23

Record = dict[str, Any]


@dataclass(frozen=True)
class Shares:
    """The most states, neighbours and face points of any rank, and the face points of all."""

    states: int
    neighbours: int
    faces: int
    all_faces: int


def shares(side: int, axes: int, ranks: int) -> Shares:
    box = (range(side),) * axes
    partition = bisect(box, range(ranks), _BoxCensus([box]))
    ends = np.array([[(part.start, part.stop) for part in partition.box_of(rank)] for rank in range(ranks)])
    low, high = ends[..., 0], ends[..., 1]
    overlap = np.minimum(high[:, None], high) - np.maximum(low[:, None], low)
    touch = ((overlap == 0).sum(2) == 1) & (overlap >= 0).all(2)
    faces = (touch * np.maximum(overlap, 1).prod(2)).sum(1)
    return Shares(int((high - low).prod(1).max()), int(touch.sum(1).max()), int(faces.max()), int(faces.sum()))


def side_of(states: float, axes: int) -> int:
    return round(states ** (1 / axes))


def measure(model: str, states: int, ranks: int) -> Record:
    words = [SCRIPTS / "count_messages.py", SCRIPTS / f"benchmarks/models/{model}.toml", side_of(states, MODELS[model])]
    status, output = run_on_ranks([mpiexec()], ranks, list(map(str, words)), timeout=1800)
    if status:
        sys.exit(output)
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


def continued_levels(counted: Record, axes: int, share: Shares) -> tuple[list[Record], Record]:
    """The fullest rank's exchanges on each shared level, and the gathered level."""
    *shared, whole = counted["levels"]
    narrowing = (shared[0]["states"] / shared[1]["states"]) ** (1 / axes)
    per_face = shared[0]["ghosts"] / shares(side_of(counted["states"], axes), axes, counted["ranks"]).all_faces
    team, levels, side, visits = Team(), [], share.states ** (1 / axes), 1
    team.size = RANKS
    # Aggregates end at a rank's border, which adds about one to each side.
    while (states := RANKS * (side / narrowing ** len(levels) + 1) ** axes) > hierarchy.gathered_states(team):
        if levels and 2 * visits <= hierarchy.most_visits(team, share.states):
            visits *= 2
        # The measured levels below the first were visited 2, 4, ... times a cycle.
        calls = shared[1]["calls"] / 2 * visits if levels else shared[0]["calls"]
        ghosts = per_face * share.faces / narrowing ** (len(levels) * (axes - 1))
        levels.append({"calls": calls, "bytes": 8 * max(ghosts, share.neighbours)})
    cycles = whole["calls"] / 2 ** (len(shared) - 1)
    return levels, {"states": states, "calls": cycles * visits}


def collective_seconds(item: Record, counted: Record, axes: int, overhead: float, gathered_states: float) -> float:
    """Reductions and gathers go by a tree; an all-to-all has one message for each rank."""
    if item["kind"].startswith("Alltoall"):
        rounds, growth = RANKS, (STATES / RANKS / (counted["states"] / counted["ranks"])) ** (1 - 1 / axes)
    elif item["kind"] == "Allreduce":
        # The long ones hold a value for each point of an axis.
        long = item["bytes"] > 200 * item["calls"]
        rounds, growth = 2 * math.log2(RANKS), 2 * (STATES / counted["states"]) ** (long / axes)
    elif item["place"].startswith(("level.", "coarsening.")):
        rounds, growth = math.log2(RANKS), gathered_states / counted["levels"][-1]["states"]
    else:
        rounds, growth = math.log2(RANKS), RANKS / counted["ranks"]
    return item["calls"] * (overhead + rounds * LATENCY) + item["bytes"] * growth / BANDWIDTH


def project(axes: int, counted: Record, timed: Record) -> dict[str, str]:
    share = shares(side_of(STATES, axes), axes, RANKS)
    growth = share.states / (timed["states"] / timed["ranks"])
    # The smallest exchange is all Python and PETSc, and no transfer.
    overhead, whole = timed["levels"][-2]["seconds"], timed["levels"][-1]
    levels, gathered = continued_levels(counted, axes, share)
    others = [item for item in counted["collectives"] if item["place"] != "level.solve_whole"]
    gathering = overhead + math.log2(RANKS) * LATENCY + 8 * gathered["states"] / BANDWIDTH
    times = {
        "arithmetic": timed["seconds"] * growth * counted["steps"] / timed["steps"],
        "halo exchanges": sum(
            level["calls"] * (overhead + share.neighbours * LATENCY + level["bytes"] / BANDWIDTH) for level in levels
        ),
        "gathered level": gathered["calls"] * (gathering + whole["seconds"] * gathered["states"] / whole["states"]),
        "other collectives": sum(
            collective_seconds(item, counted, axes, overhead, gathered["states"]) for item in others
        ),
    }
    *shared, counted_whole = counted["levels"]
    counted_bytes = sum(8 * level["calls"] * level["ghosts"] for level in shared) / counted["ranks"]
    return {
        "Measured on 16 ranks: states": f"{counted['states']:,}",
        "  steps": str(counted["steps"]),
        "  halo exchanges": f"{sum(level['calls'] for level in shared):,}",
        "  their bytes, mean rank": format_bytes(counted_bytes),
        "  visits of the gathered level": f"{counted_whole['calls']:,}",
        "  other collectives": f"{sum(item['calls'] for item in others):,}",
        "  their bytes": format_bytes(sum(item["bytes"] for item in others)),
        "Measured on 2 ranks: states": f"{timed['states']:,}",
        "  steps there": str(timed["steps"]),
        "  seconds": f"{timed['seconds']:.1f}",
        "  smallest exchange": f"{overhead * 1e6:.0f} µs",
        "Projected: states of the fullest rank": f"{share.states:,}",
        "  its neighbours": str(share.neighbours),
        "  its memory": format_bytes(timed["bytes_per_rank"] * growth),
        "  its halo exchanges": f"{sum(level['calls'] for level in levels):,.0f}",
        "  bytes of those": format_bytes(sum(level["calls"] * level["bytes"] for level in levels)),
        "  its visits of the gathered level": f"{gathered['calls']:,.0f}",
        **{f"  seconds: {name}": f"{seconds:.2f}" for name, seconds in times.items()},
        "  seconds in all": f"{sum(times.values()):.0f}",
        "  efficiency": f"{times['arithmetic'] * STATES / RANKS / share.states / sum(times.values()):.0%}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--keep", type=Path, metavar="FILE", help="store the measurements, or use those stored")
    kept = parser.parse_args().keep
    if kept and kept.exists():
        runs = json.loads(kept.read_text())
    else:
        runs = {name: [measure(name, COUNTED_STATES, COUNTED_RANKS), measure(name, TIMED_STATES, 2)] for name in MODELS}
    if kept:
        kept.write_text(json.dumps(runs))
    columns = [project(axes, *runs[name]) for name, axes in MODELS.items()]
    print(format_table([["", *MODELS], *([row, *(column[row] for column in columns)] for row in columns[0])]))


if __name__ == "__main__":
    main()
