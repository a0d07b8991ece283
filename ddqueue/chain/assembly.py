"""Builds a rank's own rows of a chain on a grid, from its subdomain and the model's transitions."""

from collections.abc import Sequence

import numpy as np

from ddqueue.arrays import Bools, Floats, Ints
from ddqueue.chain.chain import Chain
from ddqueue.chain.functions import SumOfProducts, Transition
from ddqueue.chain.grid import CHUNK, Coordinates, Grid
from ddqueue.chain.spaces import Subdomain
from ddqueue.errors import InputError
from ddqueue.parallel.partition import Box
from ddqueue.parallel.team import Route, Team

Step = tuple[int, ...]


class KeyIndex:
    """Looks up a number for each key, or −1: by a table where the keys are dense, else by search."""

    def __init__(self, keys: Ints, numbers: Ints) -> None:
        self._lowest = int(keys.min()) - 1 if len(keys) else 0
        span = int(keys.max()) - self._lowest if len(keys) else 0
        self._keys: Ints | None = None
        if span <= 4 * len(keys):
            self._numbers = np.full(span + 2, -1, numbers.dtype)
            self._numbers[keys - self._lowest] = numbers
        else:
            order = np.argsort(keys, kind="stable")
            self._keys, self._numbers = keys[order], numbers[order]

    def find(self, keys: Ints) -> Ints:
        if self._keys is None:
            return self._numbers.take(keys - self._lowest, mode="clip")
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[places] == keys, self._numbers[places], -1)


def assemble(team: Team, subdomain: Subdomain, transitions: Sequence[Transition]) -> Chain:
    """Each own state x gets, for each step, the rate from x − step if that state exists. Collective."""
    grid, keys = subdomain.grid, subdomain.keys
    by_step: dict[Step, list[Transition]] = {}
    for transition in transitions:
        if any(transition.step) and all(abs(d) < n for d, n in zip(transition.step, grid.shape, strict=True)):
            by_step.setdefault(transition.step, []).append(transition)
    # The longest step forward comes from the lowest key, so this order sorts each row.
    steps = sorted(by_step, key=lambda step: -_offset(grid, step))
    index = _index_with_neighbours(team, subdomain, steps)
    with team.agreed():
        pointers = np.zeros(len(keys) + 1, np.int64)
        # Pages past the last entry are never touched, so the worst case costs no memory.
        sources = np.empty(len(keys) * len(steps), index.find(keys[:0]).dtype)
        rates = np.empty(len(sources))
        for run, coordinates in grid.chunks(keys, max(256, min(CHUNK, 64 * CHUNK // max(len(steps), 1)))):
            run_sources = np.empty((len(keys[run]), len(steps)), sources.dtype)
            run_rates = np.empty(run_sources.shape)
            for column, step in enumerate(steps):
                run_sources[:, column] = found = index.find(keys[run] - _offset(grid, step))
                exists = (found >= 0) & _comes_from(grid.box, coordinates, step)
                run_rates[:, column] = _rates_into(grid, coordinates, exists, by_step[step])
            used, first = run_rates > 0, pointers[run.start]
            ends = first + np.cumsum(np.count_nonzero(used, axis=1))
            pointers[run.start + 1 : run.start + 1 + len(ends)] = ends
            sources[first : ends[-1]], rates[first : ends[-1]] = run_sources[used], run_rates[used]
    sources.resize(pointers[-1], refcheck=False)
    rates.resize(pointers[-1], refcheck=False)
    return Chain.from_rows(team, grid, keys, pointers, sources, rates)


def _offset(grid: Grid, step: Step) -> int:
    return sum(length * stride for length, stride in zip(step, grid.strides, strict=True))


def _comes_from(box: Box, coordinates: Coordinates, step: Step) -> Bools:
    """For points of a box, whether point − step lies in the box too."""
    inside = np.ones(len(coordinates[0]), bool)
    for values, side, length in zip(coordinates, box, step, strict=True):
        if length:
            inside &= values >= side.start + length if length > 0 else values < side.stop + length
    return inside


def _rates_into(grid: Grid, coordinates: Coordinates, exists: Bools, transitions: list[Transition]) -> Floats:
    """The summed rates of transitions with one step, into the points whose source exists."""
    origins = [values - d if d else values for values, d in zip(coordinates, transitions[0].step, strict=True)]
    origins = [values[exists] for values in origins]
    total = np.zeros(len(origins[0]))
    for transition in transitions if len(total) else ():
        with np.errstate(over="ignore"):
            rate = transition.rate(origins)
            total += rate
        trusted = isinstance(transition.rate, SumOfProducts)
        if not ((trusted or rate.min() >= 0) and total.max() < np.inf):
            first = int(np.argmin((rate >= 0) & (total < np.inf)))
            state = grid.describe(int(grid.keys(origins)[first]))
            raise InputError(
                f"the rate is {rate[first]:g} at {state}; it must be finite and not negative", transition.name
            )
    rates = np.zeros(len(exists))
    rates[exists] = total
    return rates


def _index_with_neighbours(team: Team, subdomain: Subdomain, steps: list[Step]) -> KeyIndex:
    """The common numbers of the own states, and of other ranks' states that are one step from them."""
    grid, keys, starts = subdomain.grid, subdomain.keys, team.starts(len(subdomain.keys))
    numbers: Ints = np.arange(starts[team.rank], starts[team.rank + 1], dtype="i4" if starts[-1] < 2**31 else "i8")
    if team.size == 1:
        return KeyIndex(keys, numbers)
    box, foreign = subdomain.partition.box_of(team.rank), [keys[:0]]
    for run, coordinates in grid.chunks(keys):
        crossing = [
            keys[run][_comes_from(grid.box, coordinates, step) & ~_comes_from(box, coordinates, step)]
            - _offset(grid, step)
            for step in steps
        ]
        foreign.append(np.unique(np.concatenate([keys[:0], *crossing])))
    wanted = np.unique(np.concatenate(foreign))
    route = Route(team, subdomain.partition.owner(grid.coordinates(wanted)))
    answers = route.reply(KeyIndex(keys, numbers).find(route.send(wanted)))
    return KeyIndex(np.concatenate([keys, wanted]), np.concatenate([numbers, answers]))
