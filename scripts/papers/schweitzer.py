"""The limit in Schweitzer, "A non-linear vector finite difference scheme" (1978), equation 25."""

from collections.abc import Sequence

import numpy as np

from ddqueue import ClosedNetwork, Station, solve
from ddqueue.arrays import Floats
from ddqueue.report import format_table

# The paper has no table, so these loads are ours: one bottleneck, then ties of two and of three.
LOADS = ((4, 3, 2, 1), (4, 4, 2, 1), (4, 4, 4, 1))
POPULATIONS = (10, 1000, 10**6, 10**9)
MOST_ITERATED = 1000


def iterated_shares(loads: Sequence[float], customers: int) -> Floats:
    """The paper's equations 1 and 2, as printed."""
    shares = np.array(loads) / sum(loads)
    for present in range(1, customers):
        shares = np.array(loads) * (1 / present + shares)
        shares /= shares.sum()
    return shares


def table_rows(loads: Sequence[float]) -> list[list[str]]:
    stations = {f"y{place}": Station(service_rate=1, visits=load) for place, load in enumerate(loads, 1)}
    rows: list[tuple[str, Sequence[float] | Floats]] = []
    for customers in POPULATIONS:
        found = solve(ClosedNetwork(stations, customers), "mva").measures
        rows.append((f"mva, k = {customers:,}", np.array([found[f"{s}.mean_customers"] for s in stations]) / customers))
        if customers <= MOST_ITERATED:
            rows.append(("  the paper's equation 1", iterated_shares(loads, customers)))
    rows.append(("limit_share", np.array([found[f"{name}.limit_share"] for name in stations])))
    rows.append(("  the paper's equation 25", [(load == max(loads)) / loads.count(max(loads)) for load in loads]))
    return [["", *stations], *([label, *(f"{share:.8g}" for share in shares)] for label, shares in rows)]


def print_tables() -> None:
    print("Schweitzer (1978): each station's share y of k customers. In the limit, p bottlenecks hold 1/p each.")
    for loads in LOADS:
        print(f"\nLoads {', '.join(map(str, loads))}")
        print(format_table(table_rows(loads)))
