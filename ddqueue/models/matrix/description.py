"""A chain given as a matrix, with labels and rewards on its states."""

import copy
import reprlib
from collections.abc import Mapping
from dataclasses import KW_ONLY, InitVar, dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ddqueue.arrays import Bools, Floats
from ddqueue.chain.grid import Axis
from ddqueue.errors import InputError
from ddqueue.models import validation as check
from ddqueue.models.base import Model
from ddqueue.models.matrix.data_frames import frame_matrix, is_data_frame
from ddqueue.models.matrix.entries import ENTRIES, LAYOUTS, Origin, as_sparse
from ddqueue.models.matrix.formulation import MatrixFormulation, Outline, Whole, measure_names, state_named
from ddqueue.models.matrix.graphs import graph_matrix, is_graph
from ddqueue.models.matrix.gridded import formulation_of
from ddqueue.models.matrix.reading import Reading, recognise
from ddqueue.models.notes import Note


@dataclass(frozen=True, eq=False, repr=False)
class MarkovChain(Model):
    """A generator of either sign or a stochastic matrix: dense, sparse, or a DataFrame with named states.

    A networkx graph will do too: its nodes are the states, and the weights of its edges are the rates.

    Where the sums do not tell, `layout` says whether the "rows" or the "columns" are the states left, and `entries`
    whether they hold "probabilities", "rates" or "counts". Each of `labels` (state numbers, or a mask) is reported
    under its name, and each of `rewards` (a number for every state) as reward.NAME. With several closed classes,
    the chain begins in `start` (a state's number or name, or a label), or else in the label "init".

    Examples:
        >>> from ddqueue import MarkovChain, solve
        >>> round(solve(MarkovChain([[0.7, 0.3], [0.2, 0.8]], labels={"wet": [1]})).measures["wet"], 8)
        0.6
    """

    kind: ClassVar[str] = "chain"
    # A pickled chain may lack these.
    _reading: ClassVar[Reading | None] = None
    _notes: ClassVar[tuple[Note, ...]] = ()
    _axes: ClassVar[tuple[Axis, ...]] = ()
    _parameters: ClassVar[tuple[tuple[str, float], ...]] = ()
    _digested_rewards: ClassVar[Mapping[str, Floats] | None] = None
    _formulas: ClassVar[Mapping[str, str]] = {}

    matrix: Any
    _: KW_ONLY
    layout: str | None = None
    start: int | str | None = None
    entries: str | None = None
    labels: Mapping[str, Any] = field(default_factory=dict)
    rewards: Mapping[str, Any] = field(default_factory=dict)
    _origin: InitVar[Origin | None] = None

    def __post_init__(self, _origin: Origin | None) -> None:
        matrix, origin = frame_matrix(self.matrix) if is_data_frame(self.matrix) else (self.matrix, _origin or Origin())
        if is_graph(matrix):
            matrix, origin = graph_matrix(matrix)
        layout, entries = checked_layout(self.layout, origin.listed), checked_entries(self.entries)
        matrix = as_sparse(matrix, copy=not origin.listed)  # a list of transitions was made a matrix just for this
        size = matrix.shape[0]
        labels, rewards = check.named(self.labels, "labels", "states"), check.named(self.rewards, "rewards", "numbers")
        reading = recognise(matrix, layout, entries, origin)
        start, start_notes = _start(self.start, size, labels, origin)
        mended = origin.mended or reading.note
        check.settle(
            self,
            matrix=matrix,
            layout=reading.layout,
            start=start,
            entries=entries or origin.holds,
            labels={name: _mask(states, size, f"labels.{name}") for name, states in labels.items()},
            rewards={name: _numbers(values, size, f"rewards.{name}") for name, values in rewards.items()},
            _reading=replace(reading, discrete=True) if origin.discrete else reading,
            _notes=(*[Note("rescaled", mended)] * bool(mended), *start_notes),
            _digested_rewards=origin.digested_rewards,
            _axes=origin.axes,
            _parameters=tuple(origin.parameters.items()),
            _names=tuple(origin.names),
            _variables=dict(origin.variables),
        )
        rewarded, averaged = measure_names((), rewards, ()), measure_names((), (), origin.variables)
        check.distinct(rewards=rewarded, variables=averaged, labels=labels)

    def _formulate(self) -> MatrixFormulation:
        private = vars(self)
        if self.start is None:
            start = next((mask for name, mask in self.labels.items() if name.lower() == "init" and mask.any()), None)
        elif isinstance(self.start, str):
            start = self.labels[self.start]
        else:
            start = _mask([self.start], self.matrix.shape[0], "--start")
        reading = self._reading or recognise(self.matrix, self.layout, None, Origin())
        whole = Whole(reading.by_rows(self.matrix), start, self.labels, self.rewards, private["_variables"])
        digested = whole if self._digested_rewards is None else replace(whole, rewards=self._digested_rewards)
        outline = whole.outline(digested.digest(), private["_names"], reading.discrete, self._notes)
        return formulation_of(replace(outline, axes=self._axes, parameters=self._parameters), whole, self._formulas)

    def _describe(self) -> dict[str, Any]:
        return outline_of(self).describe()

    def __repr__(self) -> str:
        return f"<MarkovChain of {self.matrix.shape[0]:,} states>"


@dataclass(frozen=True, eq=False)
class ChainElsewhere(Model):
    """Stands for a chain file on the ranks that did not read it."""

    kind: ClassVar[str] = MarkovChain.kind
    _formulas: ClassVar[Mapping[str, str]] = {}

    outline: Outline

    def _formulate(self) -> MatrixFormulation:
        return formulation_of(self.outline, None, self._formulas)

    def _describe(self) -> dict[str, Any]:
        return self.outline.describe()


def outline_of(model: Model) -> Outline:
    return check.instance(model._formulation, MatrixFormulation, "model").outline


def with_formulas(model: Model, formulas: Mapping[str, str]) -> Model:
    """The chain with the means of these expressions as further measures."""
    extended, formulation = copy.copy(model), check.instance(model._formulation, MatrixFormulation, "model")
    formulas = {**formulation.formulas, **formulas}
    check.settle(
        extended, _formulas=formulas, _formulation=formulation_of(formulation.outline, formulation.whole, formulas)
    )
    extended._formulation.measures()
    return extended


def with_first_state(model: MarkovChain, start: int | str) -> MarkovChain:
    """The same chain, with another `start`."""
    moved, origin = copy.copy(model), Origin(names=vars(model)["_names"])
    check.settle(moved, start=_start(start, model.matrix.shape[0], model.labels, origin)[0])
    return moved


def checked_layout(layout: object, listed: bool) -> str | None:
    known = None if layout is None else check.known(str(layout).strip().lower(), LAYOUTS, "--layout", "layout")
    if listed and known == "columns":
        raise InputError("does not apply: this format says which state each transition leaves", "--layout")
    return "rows" if listed else known


def checked_entries(entries: object) -> str | None:
    return None if entries is None else check.known(str(entries).strip().lower(), ENTRIES, "--entries", "kind")


def _start(start: object, size: int, labels: Mapping[str, Any], origin: Origin) -> tuple[int | str | None, list[Note]]:
    """A state's index, or a label. A number is an index, except in a list of transitions, whose order is no guide."""
    names = list(origin.names)
    if start is None:
        return None, []
    if isinstance(start, str):
        name = start if start in names else start.strip().strip("`")
        if name in labels and name not in names:
            if not _mask(labels[name], size, f"labels.{name}").any():
                raise InputError(f"no state has the label '{name}'", "--start")
            return name, []
        if not (names or labels):
            raise InputError(
                f"the states have no names, so give an index from 0 to {size - 1}, not '{name}'", "--start"
            )
        return state_named(check.known(name, [*names, *labels], "--start", "state"), names, "--start"), []
    number = check.whole(start, "--start", -check.LARGEST_WHOLE)
    if str(number) in names and (origin.listed or not 0 <= number < size):
        return state_named(str(number), names, "--start"), []
    if origin.listed and names and all(name.lstrip("-").isdecimal() for name in names):
        raise InputError(f"no state is named {number}", "--start")
    index = check.whole(number, "--start", 0, size - 1)
    if str(index) not in names or names[index] == str(index):
        return index, []
    taken = f"The start {index} counts from 0, and is the state '{names[index]}'."
    return index, [Note("start_by_index", f"{taken} For the state named {index}, give '`{index}`'.")]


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
