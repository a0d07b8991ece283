"""The time and memory of elimination: from the chain where it is at hand, and else from a box of about its shape."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ddqueue.chain.chain import Chain, chain_bytes
from ddqueue.methods.general.direct import dissection, fronts
from ddqueue.methods.general.direct.exits import FewExits
from ddqueue.methods.general.direct.fronts import Fronts, Layout, front_multipliers, front_seconds
from ddqueue.methods.general.direct.gathering import TREE_DEGREE, TREE_SURFACE, may_hide_a_cheap_order, on_first_rank
from ddqueue.methods.general.direct.graph import Graph
from ddqueue.methods.general.direct.orderings import Band, band_block, minimum_degree
from ddqueue.methods.general.direct.rounding import solves_needed
from ddqueue.methods.general.direct.stationary import compiled
from ddqueue.methods.job import Cost, Job
from ddqueue.models.base import Mesh
from ddqueue.parallel.memory import available_bytes

# Several ranks gather a larger chain to look at it only if their own parts suggest that it may pay.
_MOST_GATHERED = 100_000
# A smaller chain is as good as dense, and the forecast of a larger one would overflow.
_FEWEST_STATES, _MOST_STATES = 100, 1e60
# Beside the elimination itself: the chain and its transpose, the orderings tried, and the final check.
_BYTES_PER_STATE, _BYTES_PER_TRANSITION = 110, 24
_CALL_SECONDS, _STATE_SECONDS, _TRANSITION_SECONDS = 2e-3, 1e-7, 2e-8
# For each state, finding a nested dissection and its borders.
_DISSECTION_SECONDS = 2e-7
# The largest front and the remainders that wait take so many times its entries.
_FRONT_COPIES = 2.2
# Between ranks, remainders in wide numbers are sent and received beside those.
_MESSAGE_COPIES = 1.5
# A chain's real fronts may take so many times the bytes that its surfaces suggest.
_IRREGULAR_RESERVE = 1.15
# Of the multipliers, about so many get an exponent where fronts are wide.
_SCALES_SHARE = 0.03
# Cutting a part in two takes this share of the surface of a ball of one half's size. That is 0.5 in a strip, and a
# little less was measured on planes and cubes.
_CUT_SHARE = 0.42
# A band is looked for if no surface holds more states than so many times a state's transitions.
_NARROW = 20
# Without the kernels, elimination takes so many times the time and the memory.
_PLAIN_SECONDS, _PLAIN_BYTES = 50, 4


@dataclass(frozen=True, order=True)
class Work:
    seconds: float
    bytes: float
    # What exponents add, once numbers leave the range of doubles.
    wide_bytes: float = 0.0


def forecast(job: Job) -> Cost:
    """Collective."""
    states, mesh = float(min(job.states, _MOST_STATES)), job.formulation.mesh()
    transitions = states * min(job.formulation.transitions_per_state(), states)
    held = _BYTES_PER_STATE * states + _BYTES_PER_TRANSITION * transitions
    if job.team.size > 1:
        held += chain_bytes(states, transitions) / job.team.size
    if states <= _FEWEST_STATES:
        work = _banded(states, states / 2, states / 2)
    elif _is_inspected(job, mesh) and (job.team.size == 1 or states <= _MOST_GATHERED):
        work = _of_graph(job.chain.gathered())
    elif _is_inspected(job, mesh):
        work = _of_shared_chain(job.chain, held)
    else:
        sides, widths = _sides(job.formulation.grid.shape, mesh, states)
        work = min(_banded(states, *widths), _dissected(states, _cuts_of_box(states, sides)))
    if not compiled():
        work = Work(_PLAIN_SECONDS * work.seconds, _PLAIN_BYTES * work.bytes)
    reason = "the chain is small or narrow enough to eliminate"
    return dataclasses.replace(_cost(job, work, states, transitions, held, reason), gathers=True)


def shared_forecast(job: Job) -> Cost:
    """For ranks that each eliminate a subdomain, and then the interfaces up a tree. Collective."""
    states, mesh, ranks = float(min(job.states, _MOST_STATES)), job.formulation.mesh(), job.team.size
    if _is_inspected(job, mesh):
        cut = _cuts_of_subdomains(job.chain)
    else:
        cut = _cuts_of_box(states, _sides(job.formulation.grid.shape, mesh, states)[0])
    work, own = _dissected(states, cut, ranks), states / ranks
    transitions = own * min(job.formulation.transitions_per_state(), states)
    # A subdomain's rates are one more copy of the chain's.
    held = _BYTES_PER_STATE * own + _BYTES_PER_TRANSITION * transitions + chain_bytes(own, transitions)
    work = dataclasses.replace(work, seconds=work.seconds + _CALL_SECONDS * (ranks - 1).bit_length())
    return _cost(job, work, own, transitions, held, "each rank can eliminate its own subdomain")


def _cost(job: Job, work: Work, states: float, transitions: float, held: float, reason: str) -> Cost:
    """Of a rank with so many states and transitions, which holds so many bytes beside those of the work."""
    seconds = work.seconds * solves_needed(min(job.states, _MOST_STATES), job.tol)
    seconds += _CALL_SECONDS + _STATE_SECONDS * states + _TRANSITION_SECONDS * transitions
    # An irregular chain may need far less than its shape suggests, so only the symbolic phase may refuse its factor.
    regular = job.formulation.mesh().regular
    needed = held + work.bytes * regular
    most = held + (work.bytes + work.wide_bytes) * (1 if regular else _IRREGULAR_RESERVE)
    return Cost(seconds, needed, reason, fallback_bytes=most - needed)


def _is_inspected(job: Job, mesh: Mesh) -> bool:
    # The ranks of a job that is only planned have no communicator, and hold no chain.
    is_real = job.team.size == 1 or job.team.comm is not None
    return not mesh.regular and mesh.buildable and is_real and not job.team.any(not compiled())


def _of_shared_chain(chain: Chain, held: float) -> Work:
    """From the subdomains, or from the whole if the first rank has room for the `held` bytes. Collective."""
    team, cut = chain.team, _cuts_of_subdomains(chain)
    work = _dissected(float(chain.size), cut)
    if may_hide_a_cheap_order(chain, cut(chain.size)) and held < available_bytes(team):
        whole = on_first_rank(chain)
        with team.agreed():
            work = _of_graph(whole) if team.rank == 0 else work
    return team.broadcast(work)


def _cuts_of_subdomains(chain: Chain) -> Callable[[float], float]:
    """From the balls in each rank's own part, and above that from the states that the ranks copy. Collective."""
    team, parts = chain.team, chain.size / 2.0 ** np.arange(chain.size.bit_length() + 1)
    cuts = np.zeros(len(parts))
    with team.agreed():
        if chain.owned:
            surface = dissection.ball_surfaces(
                Graph(chain.inflow[:, : chain.owned].T if team.size > 1 else chain.inflow.T)
            )
            cuts[:] = [_CUT_SHARE * surface(part / 2) for part in parts]
    cuts, shared = team.max(cuts), parts > 1.5 * chain.size / team.size
    if shared.any():
        # Both sides of an interface copy it. Its length is taken to grow as in a plane.
        growth = np.sqrt(parts[shared])
        cuts[shared] = team.sum(len(chain.halo.ghosts)) / 2 * growth / (growth @ (chain.size / parts[shared]))
    return lambda part: max(1.0, float(np.interp(-math.log(part), -np.log(parts), cuts)))


def _sides(sizes: tuple[int, ...], mesh: Mesh, states: float) -> tuple[list[float], list[float]]:
    """The sides of the box in steps, and the widths of a band along the longest, down and up."""
    if mesh.dimensions:
        return [states ** (1 / mesh.dimensions)] * mesh.dimensions, [states / 2] * 2
    shape = [float(min(size, _MOST_STATES)) for size in sizes]
    steps = [[min(step, size) for step in mesh.long_steps.get(axis, (1, 1))] for axis, size in enumerate(shape)]
    longest = max(range(len(shape)), key=shape.__getitem__)
    widths = [max(1, min(step * states / shape[longest], states / 2)) for step in steps[longest]]
    return [size / max(step) for size, step in zip(shape, steps, strict=True)], widths


def _of_graph(chain: Chain) -> Work:
    """Balls around a few states show how large a separator of each size of part must be."""
    graph = Graph(chain.inflow.T)
    states, dense, degree = float(graph.states), float(graph.dense.sum()), graph.transitions / graph.states
    surface = dissection.ball_surfaces(graph)
    works = [_dissected(states, lambda part: _CUT_SHARE * surface(part / 2) + dense * (part == states))]
    if degree < TREE_DEGREE and surface(states) > TREE_SURFACE * states and (tree := _of_tree(graph)):
        return tree
    if surface(states) < _NARROW * degree:
        band = Band(graph, ())
        works.append(_banded(states, band.share * band.width, band.width))
    if few := FewExits.of(graph):
        works.append(Work(few.seconds, few.bytes))
    return min(works)


def _of_tree(graph: Graph) -> Work | None:
    """A tree is far cheaper than its surfaces suggest. Minimum degree finds its order at once, or gives up."""
    ordering = minimum_degree(graph, 1e4 * graph.states)
    found = ordering and Fronts.of(graph, ordering, math.inf)
    return Work(found.seconds + _DISSECTION_SECONDS * graph.states, Layout(found).bytes) if found else None


def _banded(states: float, down: float, up: float) -> Work:
    width = max(down, up, 1)
    block = min(band_block(width), states)
    seconds = states / block * front_seconds(block, width, min(down, up) / width)
    return _work(seconds, states / block * front_multipliers(block, width), block + width)


def _work(seconds: float, multipliers: float, largest_front: float) -> Work:
    entries = _FRONT_COPIES * largest_front**2
    return Work(seconds, 8 * (multipliers + entries), 8 * (_SCALES_SHARE * multipliers + entries))


def _cuts_of_box(states: float, sides: list[float]) -> Callable[[float], float]:
    """The separator of each part in turn, as the longest side is halved again and again. The sides count steps."""
    sides = list(sides)
    # The states on the middle diagonal plane, by the central limit theorem. Cuts along it are smaller.
    diagonal = states / math.sqrt(max(1.0, math.pi / 6 * sum(side**2 - 1 for side in sides)))
    gain = min(1.0, diagonal * max(sides) / states) * (0.85 if sorted([1, *sides])[-2] > 8 else 1)

    def cut(part: float) -> float:
        axis = max(range(len(sides)), key=sides.__getitem__)
        pivots = part if sides[axis] < 2 else gain * part / sides[axis]
        sides[axis] *= (1 - pivots / part) / 2
        return pivots

    return cut


def _levels(states: float, cut: Callable[[float], float]) -> Iterator[tuple[float, float, float]]:
    """From the root down, the number of fronts, their pivots and their border. A half has half its parent's border."""
    parts, border = 1.0, 0.0
    while states > 0:
        pivots = states if states <= dissection.LEAF_STATES else min(cut(states), states)
        yield parts, pivots, border
        parts, states, border = 2 * parts, (states - pivots) / 2, border / 2 + pivots


def _dissected(states: float, cut: Callable[[float], float], ranks: int = 1) -> Work:
    """The work of the busiest rank. It waits for one front of each level that has fewer fronts than there are ranks."""
    parts, pivots, borders = np.array(list(_levels(states, cut))).T
    own, each = np.maximum(parts / ranks, 1), front_multipliers(pivots, borders)
    subtrees = np.cumsum((parts * each)[::-1])[::-1] / parts
    forgotten = subtrees <= fronts.forgetting_limit(own @ each)
    seconds = own @ front_seconds(pivots, borders) + _DISSECTION_SECONDS * states / ranks
    # Of those levels' fronts, a rank keeps one.
    multipliers = (own * each)[~forgotten & (parts >= ranks)].sum() + each[parts < ranks].max(initial=0)
    largest = float((pivots + borders).max())
    work = _work(float(seconds), float(multipliers), largest)
    return dataclasses.replace(work, wide_bytes=work.wide_bytes + 16 * _MESSAGE_COPIES * largest**2 * (ranks > 1))
