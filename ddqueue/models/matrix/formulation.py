"""A matrix as a chain without a grid. Rank 0 orders the states and deals them out."""

import functools
import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from ddqueue.arrays import Bools, Floats, Ints
from ddqueue.chain.assembly import KeyIndex
from ddqueue.chain.chain import Chain
from ddqueue.chain.functions import StateFunction
from ddqueue.chain.grid import Axis, Coordinates, Grid
from ddqueue.chain.measures import Mean, Measure
from ddqueue.models.base import Formulation
from ddqueue.models.matrix.entries import rows_of
from ddqueue.models.matrix.ordering import local_order
from ddqueue.parallel.team import Route, Team, owners

# The column of the start states. No measure has an empty name.
_START = ""


def measure_names(labels: Iterable[str], rewards: Iterable[str], variables: Iterable[str]) -> list[str]:
    return [*labels, *(f"reward.{name}" for name in rewards), *(f"{name}.mean" for name in variables)]


@dataclass(frozen=True)
class Outline:
    """What every rank knows of a matrix. `names` are those of its states, where a spreadsheet gave some."""

    states: int
    entries: int
    labels: tuple[str, ...]
    rewards: tuple[str, ...]
    variables: tuple[str, ...]
    has_start: bool
    digest: str
    names: tuple[str, ...]

    @property
    def measures(self) -> list[str]:
        return measure_names(self.labels, self.rewards, self.variables)

    def describe(self) -> dict[str, Any]:
        return {"kind": "chain", "states": self.states, "entries": self.entries, "sha256": self.digest}


@dataclass(frozen=True)
class Whole:
    """The matrix, whose rows are the states left, and what is known of each state."""

    matrix: sparse.csr_matrix
    start: Bools | None
    labels: Mapping[str, Bools]
    rewards: Mapping[str, Floats]
    variables: Mapping[str, Floats]

    @functools.cached_property
    def columns(self) -> dict[str, np.ndarray]:
        arrays = [*self.labels.values(), *self.rewards.values(), *self.variables.values()]
        columns = dict(zip(measure_names(self.labels, self.rewards, self.variables), arrays, strict=True))
        return columns if self.start is None else {**columns, _START: self.start}

    def outline(self, names: Sequence[str]) -> Outline:
        digest = hashlib.sha256(repr(list(self.columns)).encode())
        for array in (self.matrix.indptr, self.matrix.indices, self.matrix.data, *self.columns.values()):
            digest.update(np.ascontiguousarray(array).data)
        labels, rewards, variables = tuple(self.labels), tuple(self.rewards), tuple(self.variables)
        size, has_start = self.matrix.shape[0], self.start is not None
        return Outline(size, self.matrix.nnz, labels, rewards, variables, has_start, digest.hexdigest(), tuple(names))

    def ordered(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The states in an order that keeps neighbours close, and the transitions between their new places."""
        order = local_order(self.matrix)
        if order is None:
            keys = np.arange(self.matrix.shape[0], dtype=np.int64)
            return keys, rows_of(self.matrix), self.matrix.indices, np.abs(self.matrix.data)
        places = np.empty_like(order)
        places[order] = np.arange(len(order))
        moved = self.matrix[order]
        return order.astype(np.int64), rows_of(moved), places[moved.indices], np.abs(moved.data, out=moved.data)


class MatrixFormulation(Formulation):
    """The rates are the sizes of the entries off the diagonal, for a stochastic matrix too: P − I is a generator.

    `whole` is None on a rank that did not read the file.
    """

    def __init__(self, outline: Outline, whole: Whole | None) -> None:
        self.outline, self.whole = outline, whole
        self.grid = Grid((Axis("state", 0, outline.states),), geometric=False)
        self._columns = {} if whole is None else whole.columns
        self._places: KeyIndex | None = None

    def count_states(self, team: Team) -> int:
        return self.outline.states

    def transitions_per_state(self) -> float:
        return self.outline.entries / self.outline.states

    def build(self, team: Team) -> Chain:
        nothing = np.empty(0, np.int64)
        with team.agreed():
            reader = self.whole if team.rank == 0 else None
            order, *transitions = (nothing, nothing, nothing, np.empty(0)) if reader is None else reader.ordered()
        starts = team.starts(len(team.share(self.outline.states)))
        route = Route(team, owners(starts, np.arange(len(order))))
        keys = route.send(order)
        if team.any(self.whole is None):
            names = [*self.outline.measures, *[_START] * self.outline.has_start]
            for name in names:
                dealt = route.send(np.empty(0) if reader is None else reader.columns[name][order].astype(np.float64))
                if self.whole is None:
                    self._columns[name] = dealt
            if self.whole is None:
                self._places = KeyIndex(keys, np.arange(len(keys)))
        return Chain.from_transitions(team, self.grid, keys, *transitions)

    def _look_up(self, name: str, coordinates: Coordinates) -> Floats:
        places = coordinates[0] if self._places is None else self._places.find(coordinates[0])
        return self._columns[name][places].astype(np.float64, copy=False)

    def measures(self) -> dict[str, Measure]:
        return {name: Mean(functools.partial(self._look_up, name)) for name in self.outline.measures}

    def start(self) -> StateFunction | None:
        return functools.partial(self._look_up, _START) if self.outline.has_start else None
