"""The closed classes of a chain: the sets of states that it can enter but never leave."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ddqueue.arrays import Bools, Ints
from ddqueue.chain.chain import Chain


@dataclass(frozen=True)
class Classes:
    """For each own state, its closed class (0 … count − 1, or −1 for none) and whether it can be reached."""

    count: int
    label: Ints
    reached: Bools


def closed_classes(chain: Chain, start: Bools | None) -> Classes:
    """The closed classes that can be reached from the start states, or all of them. Collective.

    Each rank shrinks its own strongly connected components to points; only that graph is shared.
    """
    team, inflow = chain.team, chain.inflow
    own_block = inflow if team.size == 1 else inflow[:, : chain.owned]
    count, local = csgraph.connected_components(own_block, connection="strong") if chain.owned else (0, chain.keys)
    starts = team.starts(count)
    if starts[-1] == 1:
        return Classes(1, np.zeros(chain.owned, np.int64), np.ones(chain.owned, bool))
    points = int(starts[-1])
    point = chain.halo.extend(local + starts[team.rank].astype(np.int64))
    sources, targets = point[inflow.indices], point[chain.rows()]
    crossing = sources != targets
    links = sparse.coo_matrix((np.ones(crossing.sum(), bool), (sources[crossing], targets[crossing])), (points, points))
    links.sum_duplicates()
    sources, targets = (team.concatenate(ends.astype(np.int64)) for ends in (links.row, links.col))
    own_points = point[: chain.owned]
    # One more point leads to all the start states.
    first = np.arange(points) if start is None else team.concatenate(np.unique(own_points[start]))
    ends = np.append(sources, np.full(len(first), points)), np.append(targets, first)
    graph = sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(points + 1, points + 1))
    reached = np.zeros(points + 1, bool)
    reached[csgraph.breadth_first_order(graph, points, return_predecessors=False)] = True
    components, component = csgraph.connected_components(graph, connection="strong")
    closed = np.zeros(components, bool)
    closed[component[:points][reached[:points]]] = True
    closed[component[sources][component[sources] != component[targets]]] = False
    label = np.where(closed, np.cumsum(closed) - 1, -1)[component]
    return Classes(int(closed.sum()), label[own_points], reached[own_points])
