"""Brings a chain to the first rank, and tells from the ranks' own parts whether a look at the whole may pay."""

import math

import numpy as np
from scipy import sparse

from ddqueue.chain.chain import MOST_LOCAL_ENTRIES, Chain
from ddqueue.errors import MethodError
from ddqueue.parallel.team import Route, Team

# With more ranks, the methods that share the work are done in about the time that gathering takes.
_MOST_RANKS = 16
# With fewer transitions for a state, and a surface of this share of the states, the chain may be a tree.
TREE_DEGREE, TREE_SURFACE = 4, 0.05
# Few exits pay only in a plane with a few phases, whose widest cut is at most so many times √states.
_PLANE_CUT = 4
# There, this share of a sample of the transitions cannot be undone in so many steps. Flow that merely circles can.
_ONE_WAY_SHARE, _SAMPLE, _STEPS_BACK = 0.04, 200, 10


def on_first_rank(chain: Chain) -> Chain:
    """The whole chain on rank 0, and an empty one elsewhere. Collective."""
    team, inflow = chain.team, chain.inflow
    if team.size == 1:
        return chain
    if team.sum(inflow.nnz) > MOST_LOCAL_ENTRIES:
        raise MethodError(f"one rank would have to hold more than {MOST_LOCAL_ENTRIES:,} transitions")
    by_state, by_entry = (Route.to_one(team, 0, count) for count in (chain.owned, inflow.nnz))
    keys, pointers = by_state.send(chain.keys), np.append(0, np.cumsum(by_state.send(np.diff(inflow.indptr))))
    sources, rates = by_entry.send(chain.numbers().astype(np.int32)[inflow.indices]), by_entry.send(inflow.data)
    return Chain.from_rows(Team(), chain.grid, keys, pointers, sources, rates)


def may_hide_a_cheap_order(chain: Chain, widest_cut: float) -> bool:
    """Whether the whole chain may be far cheaper to eliminate than the cuts between its subdomains say. Collective.

    That is so for a tree, for a chain with a state that very many others lead to, and for one with few exits.
    """
    team, inflow = chain.team, chain.inflow
    transitions = team.sum(inflow.nnz)
    if team.size > _MOST_RANKS or transitions > MOST_LOCAL_ENTRIES:
        return False
    if transitions < TREE_DEGREE * chain.size and widest_cut > TREE_SURFACE * chain.size:
        return True
    if team.any(np.diff(inflow.indptr).max(initial=0) > TREE_SURFACE * chain.size):
        return True
    if widest_cut > _PLANE_CUT * math.sqrt(chain.size):
        return False
    with team.agreed():
        one_way = _one_way_share(inflow)
    return team.any(one_way > _ONE_WAY_SHARE)


def _one_way_share(inflow: sparse.csr_matrix) -> float:
    """Among a rank's own states, the share of the transitions whose target has no short way back to their source."""
    owned, columns = inflow.shape
    if not inflow.nnz:
        return 0.0
    entries = np.random.default_rng(0).integers(inflow.nnz, size=_SAMPLE)
    entries = entries[inflow.indices[entries] < owned]
    targets, tries = np.searchsorted(inflow.indptr, entries, side="right") - 1, np.arange(len(entries))
    # Each row holds the states that lead to one source in so many steps.
    leading = sparse.csr_matrix((np.ones(len(tries), bool), (tries, inflow.indices[entries])), (len(tries), owned))
    steps = sparse.csr_matrix((np.ones(inflow.nnz, bool), inflow.indices, inflow.indptr), (owned, columns))
    undone = np.zeros(len(tries), bool)
    for _ in range(_STEPS_BACK):
        leading = (leading @ steps)[:, :owned]
        found = leading.tocoo()
        undone[found.row[found.col == targets[found.row]]] = True
        if undone.all() or leading.nnz > owned:
            break
    return np.count_nonzero(~undone) / _SAMPLE
