"""The test for weak coupling, which a residual cannot see.

In a nearly decomposable chain each well may be in balance while its weight is wholly wrong. So every state
is put with its strongest feeder, which divides the chain into basins, and only the flows *between* basins are
compared: nothing cancels there. The basins are grouped in the same way until few are left, and the chain of
those is solved without subtraction (Koury, McAllister and Stewart's aggregation step).
"""

from dataclasses import dataclass

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Floats, Ints
from ddqueue.chain.chain import Chain
from ddqueue.chain.grid import runs
from ddqueue.methods.general.basins import Flows, components
from ddqueue.numerics.logarithms import log_sums
from ddqueue.parallel.team import Route, Team, owners

# One cut across a wide barrier sees only a part of the error in the weights on its two sides.
WELL_MARGIN = 20.0
# Along a level pass the error is spread over all the steps, so it counts so many times for each, beyond its rounding.
_MARGIN_PER_STEP, _ROUNDING = 2.0, 1e-14
# A pass lies this far below the largest flow, as a logarithm. A higher one couples the wells too well to hide much.
_PASS_DEPTH = 8.0
# Far from balance, the flows between wells saturate: a well that is e³⁵ too light may show as e⁶.
LARGEST_MEASURABLE = 0.1
_FEW_BASINS = 200
# Basins end at the ranks' borders, so they can be as many as the border states. More than these are not gathered.
_GATHERED_BASINS = 2000
# In the quick test: the logarithms of the weakest share that counts as a link, and of a plateau's thickness.
_WEAKEST_LINK, _THICKNESS = -7.0, 3.0


@dataclass(frozen=True)
class Weights:
    """For each own state: how far its basin's log weight is from balance, and a step towards it.

    `pass_length` is the most steps of a level pass that may lie between two wells.
    """

    errors: Floats
    corrections: Floats
    pass_length: int

    def likely_errors(self, run: slice = slice(None)) -> Floats:
        errors = self.errors[run]
        return np.maximum(WELL_MARGIN * errors, _MARGIN_PER_STEP * self.pass_length * (errors - _ROUNDING))

    def doubt(self, team: Team, logs: Floats, imbalance: Floats) -> float:
        """The relative error that the wells' weights leave in every state. Collective.

        The way from one likely well to another leads through unlikely states and wells, and an error in any of them
        is passed on in full. So the largest counts, less what the rounding of its own logarithm explains.
        """
        peak, doubts = team.largest(logs), [0.0]
        for run in runs(len(logs)):
            rounding = 4 * np.finfo(float).eps * (peak - logs[run])
            doubts.append(
                np.maximum(self.likely_errors(run) - WELL_MARGIN * rounding, np.abs(imbalance[run]) - rounding).max()
            )
        return team.largest(np.array(doubts))


def weigh_wells(chain: Chain, logs: Floats) -> Weights | None:
    """None if the chain has a single well. Collective."""
    extended = chain.halo.extend(logs)
    if not chain.team.any(kernels.load("plateaus") is None) and _has_one_well(chain, extended):
        return None
    team, flows = chain.team, Flows(chain.inflow.indptr, chain.inflow.indices, extended, chain.inflow.data)
    basins = flows.basins()
    count, basin, ceiling = basins.count, basins.labels, team.largest(basins.heights) - _PASS_DEPTH
    starts, imbalances, previous = team.starts(count), np.zeros(count), np.inf
    if starts[-1] == 1:
        return None
    pass_length = basins.longest_level_way(ceiling)
    # Each first basin's group.
    group: Ints = np.arange(count)
    while True:
        total, first = int(starts[-1]), int(starts[team.rank])
        links, numbers = _links(chain, flows, count, basin if previous == np.inf else group[basin], first)
        if team.size == 1 or total <= _GATHERED_BASINS + 8 * team.size or total > 0.9 * previous:
            break
        imbalances = np.maximum(imbalances, _imbalances(team, starts, links, numbers)[group])
        basins = links.basins()
        count, group, pass_length = basins.count, basins.labels[group], pass_length + basins.longest_level_way(ceiling)
        starts, previous = team.starts(count), total
    if team.size > 1:
        links = Flows.listed(total, *map(team.concatenate, (numbers[links.sources], links.targets + first, links.logs)))
    weights, group = _weigh(links, team.max(pass_length), ceiling), group + first
    # Weights matter relative to the likeliest basin.
    peak = (float(logs.max()), int(group[basin[logs.argmax()]])) if chain.owned else (-np.inf, 0)
    corrections = weights.corrections - weights.corrections[max(team.allgather(peak))[1]]
    errors = np.maximum(np.maximum(weights.errors, np.abs(corrections))[group], imbalances)
    return Weights(errors.take(basin), corrections[group].take(basin), weights.pass_length)


def _links(chain: Chain, flows: Flows, count: int, basin: Ints, first: int) -> tuple[Flows, Ints]:
    """The flows into the own basins, and the common number of each of their sources. Collective."""
    own = first + np.arange(count)
    if chain.team.size == 1:
        return flows.between(count, basin), own
    foreign, places = np.unique(chain.halo.extend(own[basin])[chain.owned :], return_inverse=True)
    return flows.between(count, np.append(basin, count + places)), np.append(own, foreign)


def _imbalances(team: Team, starts: Ints, links: Flows, numbers: Ints) -> Floats:
    """The size of the logarithm of each own basin's flow in over its flow out. Collective."""
    route, given = Route(team, owners(starts, numbers)), log_sums(links.sources, links.logs, len(numbers))
    out = log_sums(route.send(numbers) - starts[team.rank], route.send(given), links.count)
    return np.abs(log_sums(links.targets, links.logs, links.count) - out)


def _has_one_well(chain: Chain, logs: Floats) -> bool:
    """Whether strong links lead from every state up to one summit of flow, with no deep dip on the way."""
    team, inflow, owned = chain.team, chain.inflow, chain.owned
    floors = np.log(chain.outflow)
    floors += logs[:owned]
    floors += _WEAKEST_LINK
    top, heights = team.largest(floors), np.empty(owned, np.int32)
    for run in runs(owned):
        heights[run] = np.maximum((floors[run] - top) / _THICKNESS, -2e9)
    heights, floors = chain.halo.extend(heights), chain.halo.extend(floors)
    if team.sum(kernels.run("plateaus", "count_peaks", *chain.kernel_rows, logs, floors, heights)) == 1:
        return True
    labels = np.empty(owned, np.int32)
    kernels.run("plateaus", "label_plateaus", *chain.kernel_rows, logs, floors, heights, labels, np.empty(owned, bool))
    summits = np.flatnonzero(labels >= 0)
    summits = summits[labels[summits] == summits]
    starts = team.starts(len(summits))
    if team.size == 1 or starts[-1] == 1:
        return bool(starts[-1] == 1)
    # Plateaus continue across ranks. Number 0 stands for all that are fed from above.
    numbers = np.zeros(owned + 1, np.int64)
    numbers[summits] = 1 + np.arange(starts[team.rank], starts[team.rank + 1])
    plateau = chain.halo.extend(numbers[labels])
    entries = np.flatnonzero(inflow.indices >= owned)
    rows, columns = np.searchsorted(inflow.indptr, entries, "right") - 1, inflow.indices[entries]
    joined = (heights[rows] == heights[columns]) & (np.log(inflow.data[entries]) + logs[columns] >= floors[rows])
    total = int(starts[-1]) + 1
    pairs = team.concatenate(np.unique(plateau[rows[joined]] * total + plateau[columns[joined]]))
    return components(total, *np.divmod(pairs, total))[0] == 2


def _weigh(links: Flows, pass_length: int, ceiling: float) -> Weights:
    """For each basin, the largest imbalance of a group that holds it, and the correction of the last groups."""
    errors, group = np.zeros(links.count), np.arange(links.count)
    while (count := links.count) > _FEW_BASINS:
        imbalance = log_sums(links.targets, links.logs, count) - log_sums(links.sources, links.logs, count)
        errors, basins = np.maximum(errors, np.abs(imbalance)[group]), links.basins()
        group, links = basins.labels[group], links.between(basins.count, basins.labels)
        pass_length += basins.longest_level_way(ceiling)
    return Weights(errors, links.corrections()[group], pass_length)
