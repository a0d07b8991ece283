"""The long-run average of any chain, from solves of irreducible ones.

With several closed classes, two solves are enough however many there are. Joining one state of each class
to a common hub, both ways, leaves the distribution within each class as it was. Shrinking each class to a
point that leads back to the start makes the points' probabilities proportional to the chances of ending there.
"""

from collections.abc import Callable

import numpy as np

from ddqueue.arrays import Bools, Floats, Ints
from ddqueue.chain.chain import Chain
from ddqueue.chain.classes import Classes, closed_classes
from ddqueue.chain.functions import StateFunction
from ddqueue.chain.grid import Axis, Grid
from ddqueue.errors import InputError
from ddqueue.methods.job import ChainAnswer

Solver = Callable[[Chain], ChainAnswer]


def solve_any(chain: Chain, start: StateFunction | None, solve: Solver) -> ChainAnswer:
    """States that are never reached, or are left for good, get the logarithm −∞. Collective."""
    weights = None if start is None else start(chain.grid.coordinates(chain.keys))
    classes = closed_classes(chain, None if weights is None else weights > 0)
    recurrent = classes.label >= 0
    if classes.count == 1 and not chain.team.any(not recurrent.all()):
        return solve(chain)
    if classes.count == 1:
        answer = solve(chain.restricted(recurrent))
    elif weights is None:
        raise InputError(_name_classes(chain, classes))
    else:
        answer = _mixture(chain, classes, weights, solve)
    logs, errors = np.full(chain.owned, -np.inf), np.zeros(chain.owned)
    logs[recurrent], errors[recurrent] = answer.logs, answer.relative_errors
    return ChainAnswer(logs, errors)


def _first_states(chain: Chain, classes: Classes) -> Ints:
    """The lowest key in each class."""
    first, recurrent = np.full(classes.count, np.iinfo(np.int64).max), classes.label >= 0
    np.minimum.at(first, classes.label[recurrent], chain.keys[recurrent])
    return chain.team.min(first)


def _name_classes(chain: Chain, classes: Classes) -> str:
    first, named = _first_states(chain, classes), []
    for label in np.argsort(first)[:5]:
        members = chain.keys[classes.label == label]
        count, keys = chain.team.sum(len(members)), np.sort(chain.team.concatenate(np.sort(members)[:6]))[:6]
        words = [chain.grid.describe(key).join("()") if chain.grid.geometric else str(key) for key in keys]
        named.append("{" + ", ".join(words) + (f", … {count:,} states" if count > 6 else "") + "}")
    return (
        f"the chain has {classes.count:,} closed classes, {', '.join(named)}{', …' if classes.count > 5 else ''}, "
        "so the long run depends on where it starts: give --start INDEX (0-based), or label states 'init'"
    )


def _mixture(chain: Chain, classes: Classes, weights: Floats, solve: Solver) -> ChainAnswer:
    team, recurrent = chain.team, classes.label >= 0
    label, first = classes.label[recurrent], np.zeros(chain.owned, bool)
    first[recurrent] = chain.keys[recurrent] == _first_states(chain, classes)[label]
    # Any rates serve at the hub; the chain's own scale keeps the solves well conditioned.
    pace = team.largest(chain.outflow) or 1.0

    within = ChainAnswer(np.zeros(len(label)), np.zeros(len(label)))
    if team.any((recurrent & ~first).any()):
        rates = np.where(chain.outflow > 0, chain.outflow, pace) * first
        within = _solve_with_hub(chain, recurrent, _numbers(chain, recurrent), rates, rates, solve)
    peaks = np.full(classes.count, -np.inf)
    np.maximum.at(peaks, label, within.logs)
    logs = within.logs - team.max(peaks)[label]
    logs -= np.log(team.sum(np.bincount(label, np.exp(logs), classes.count).astype(float)))[label]

    kept = first | (classes.reached & ~recurrent)
    numbers = _numbers(chain, kept)
    points = team.max(_by_class(numbers[first], classes.label[first], classes.count, -1))
    numbers[recurrent] = points[label]
    ends = _solve_with_hub(chain, kept, numbers, pace * first, pace * weights, solve)
    chances, errors = (
        team.sum(_by_class(values[first[kept]], classes.label[first], classes.count, 0.0))
        for values in (ends.logs, np.asarray(ends.relative_errors))
    )
    return ChainAnswer(logs + chances[label], 2 * np.asarray(within.relative_errors) + errors[label])


def _by_class(values: np.ndarray, labels: Ints, count: int, elsewhere: float) -> np.ndarray:
    spread = np.full(count, elsewhere, values.dtype)
    spread[labels] = values
    return spread


def _numbers(chain: Chain, kept: Bools) -> Ints:
    """A common numbering of the kept states, with −1 for the others."""
    return np.where(kept, chain.team.starts(int(kept.sum()))[chain.team.rank] + np.cumsum(kept) - 1, -1)


def _solve_with_hub(
    chain: Chain, kept: Bools, numbers: Ints, to_hub: Floats, from_hub: Floats, solve: Solver
) -> ChainAnswer:
    """Solve on the kept states and a hub. Each state's transitions go to the state of its number, if any."""
    team, count = chain.team, int(kept.sum())
    hub = team.sum(count)
    sources, targets = chain.halo.extend(numbers)[chain.inflow.indices], numbers[chain.rows()]
    inside, linked = (sources >= 0) & (targets >= 0), numbers >= 0
    hubs = np.full(int(linked.sum()), hub)
    # The hub is the last state of the last rank, and the states keep their keys for checkpoints.
    hub_key = team.max(int(chain.keys.max(initial=0))) + 1
    keys = np.append(chain.keys[kept], np.full(int(team.rank == team.size - 1), hub_key))
    joined = Chain.from_transitions(
        team,
        Grid((Axis("state", 0, hub_key + 1),), geometric=False),
        keys,
        np.concatenate([sources[inside], numbers[linked], hubs]),
        np.concatenate([targets[inside], hubs, numbers[linked]]),
        np.concatenate([chain.inflow.data[inside], to_hub[linked], from_hub[linked]]),
    )
    answer = solve(joined)
    return ChainAnswer(answer.logs[:count], np.broadcast_to(answer.relative_errors, keys.shape)[:count])
