"""A chain given as a matrix, with labels and rewards on its states."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, InitVar, dataclass, field
from typing import Any, ClassVar

import numpy as np

from ddqueue.arrays import Bools, Floats
from ddqueue.errors import InputError
from ddqueue.models import validation as check
from ddqueue.models.base import Model
from ddqueue.models.matrix import entries
from ddqueue.models.matrix.formulation import MatrixFormulation, Outline, Whole, measure_names


@dataclass(frozen=True)
class Origin:
    """What a file knows beyond the matrix: where its rows are, and its states' names and variables."""

    place: entries.Placer = field(default=entries.counted_from(0))
    names: Sequence[str] = ()
    variables: Mapping[str, Floats] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class MarkovChain(Model):
    """A generator of either sign or a stochastic matrix, dense or sparse.

    `layout` says whether the "rows" or the "columns" are the states left, where the sums do not. Each of
    `labels` (state numbers, or a mask) is reported under its name, and each of `rewards` (a number for every
    state) as reward.NAME. With several closed classes, the chain begins in `start`, or else in the label "init".

    >>> from ddqueue import MarkovChain, solve
    >>> round(solve(MarkovChain([[0.7, 0.3], [0.2, 0.8]], labels={"wet": [1]})).measures["wet"], 8)
    0.6
    """

    kind: ClassVar[str] = "chain"

    matrix: Any
    _: KW_ONLY
    layout: str | None = None
    start: int | None = None
    labels: Mapping[str, Any] = field(default_factory=dict)
    rewards: Mapping[str, Any] = field(default_factory=dict)
    _origin: InitVar[Origin | None] = None

    def __post_init__(self, _origin: Origin | None) -> None:
        origin, layout = _origin or Origin(), self.layout
        if layout is not None:
            layout = check.known(str(layout).strip().lower(), entries.LAYOUTS, "--layout", "layout")
        matrix = entries.as_sparse(self.matrix)
        size = matrix.shape[0]
        labels, rewards = check.named(self.labels, "labels", "states"), check.named(self.rewards, "rewards", "numbers")
        check.settle(
            self,
            matrix=matrix,
            layout=entries.recognise(matrix, layout, origin.place),
            start=None if self.start is None else check.whole(self.start, "--start", 0, size - 1),
            labels={name: _mask(states, size, f"labels.{name}") for name, states in labels.items()},
            rewards={name: _numbers(values, size, f"rewards.{name}") for name, values in rewards.items()},
            _names=tuple(origin.names),
            _variables=dict(origin.variables),
        )
        rewarded, averaged = measure_names((), rewards, ()), measure_names((), (), origin.variables)
        check.distinct(rewards=rewarded, variables=averaged, labels=labels)

    def _formulate(self) -> MatrixFormulation:
        private = vars(self)
        if self.start is None:
            start = next((mask for name, mask in self.labels.items() if name.lower() == "init" and mask.any()), None)
        else:
            start = _mask([self.start], self.matrix.shape[0], "--start")
        by_rows = self.matrix if self.layout == "rows" else self.matrix.T.tocsr()
        whole = Whole(by_rows, start, self.labels, self.rewards, private["_variables"])
        return MatrixFormulation(whole.outline(private["_names"]), whole)

    def _describe(self) -> dict[str, Any]:
        return outline_of(self).describe()

    def __repr__(self) -> str:
        return f"<MarkovChain of {self.matrix.shape[0]:,} states>"


@dataclass(frozen=True, eq=False)
class ChainElsewhere(Model):
    """Stands for a chain file on the ranks that did not read it."""

    kind: ClassVar[str] = MarkovChain.kind

    outline: Outline

    def _formulate(self) -> MatrixFormulation:
        return MatrixFormulation(self.outline, None)

    def _describe(self) -> dict[str, Any]:
        return self.outline.describe()


def outline_of(model: Model) -> Outline:
    return check.instance(model._formulation, MatrixFormulation, "model").outline


def _array(value: Any) -> np.ndarray:
    try:
        return np.array(sorted(value) if isinstance(value, set | frozenset) else value, ndmin=1)
    except (TypeError, ValueError):
        return np.array([None])


def _mask(states: Any, size: int, key: str) -> Bools:
    given = _array(states)
    if given.dtype == bool and given.shape == (size,):
        return given
    if given.ndim != 1 or (given.size and given.dtype.kind not in "iu"):
        raise InputError(f"must be a list of state numbers, or a mask of {size}, not {reprlib.repr(states)}", key)
    outside = given[(given < 0) | (given >= size)]
    if len(outside):
        raise InputError(f"names state {outside[0]}, but the states are 0 to {size - 1}", key)
    mask = np.zeros(size, bool)
    mask[given.astype(np.int64)] = True
    return mask


def _numbers(values: Any, size: int, key: str) -> Floats:
    given = _array(values)
    if given.dtype.kind not in "biuf" or given.shape != (size,):
        raise InputError(f"must hold one number for each of the {size} states, not {reprlib.repr(values)}", key)
    if not np.isfinite(given).all():
        state = int(np.isfinite(given).argmin())
        raise InputError(f"is {given[state]} in state {state}; it must be finite", key)
    return given.astype(np.float64, copy=False)
