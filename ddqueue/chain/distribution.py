"""A solved distribution, shared out among ranks, and means over it with their errors."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Floats, Ints
from ddqueue.chain.functions import Product, StateFunction, SumOfProducts
from ddqueue.chain.grid import Coordinates, Grid, LazyCoordinates, runs
from ddqueue.parallel.partition import Box, intersect, volume
from ddqueue.parallel.team import Team

# Below this, sums of probabilities begin to lose digits to underflow.
UNDERFLOW = 1e-290
# A measure up to this size is given as 0.
SMALLEST_GIVEN = 1e-300
# The least error of a probability: a measure may be large enough to bring one that has underflowed back into range.
SMALLEST_DOUBLE = math.ulp(0.0)
# The exponential of anything less is 0, which takes it a long time to find.
LOG_OF_NOTHING = math.log(SMALLEST_DOUBLE) - 1
# Up to here a function is quicker to evaluate at every state than axis by axis.
_FEW_STATES = 2000
# Marginals save work if the states are this many times as many as the values of all the axes.
_STATES_PER_MARGINAL = 4


@dataclass(frozen=True)
class Estimate:
    """A value, its estimated absolute error, and the size that the error is judged against."""

    value: float
    error: float
    magnitude: float
    # Set where the error belongs to the model, so that no method could make it smaller.
    cause: str = ""

    @property
    def relative_error(self) -> float:
        if not (math.isfinite(self.value) and math.isfinite(self.error)):
            return math.inf
        return self.error / self.magnitude if self.magnitude > 0 else (math.inf if self.error else 0.0)

    @property
    def underflows(self) -> bool:
        """Whether it is surely so small that it is given as 0."""
        return self.magnitude + self.error <= SMALLEST_GIVEN

    def over(self, other: "Estimate") -> "Estimate | None":
        """The quotient by a positive quantity, or None if that is exactly 0."""
        if other.value == 0 and other.error == 0:
            return None
        if not other.value > other.error:
            return Estimate(0.0, math.inf, 0.0)
        value = self.value / other.value
        error = (self.error + abs(value) * other.error) / (other.value - other.error)
        return Estimate(value, error, self.magnitude / other.value)


class Distribution(ABC):
    """What a method returns. Subclasses may keep the probabilities in any form."""

    team: Team
    grid: Grid
    # False where a method knows means only, and has no blocks to give.
    has_states = True

    def whole(self) -> "Distribution":
        """The distribution to read, save or pickle. One whose solve was put off is solved now."""
        return self

    def at_hand(self) -> "Distribution | None":
        """The same, or None if that would take a solve."""
        return self

    @abstractmethod
    def blocks(self) -> Iterator[tuple[Ints, Floats]]:
        """This rank's states in pieces, as keys and probabilities (never negative). Not collective."""

    def blocks_with_errors(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The same with each probability's error, beside the `stray_error`. Only where errors are known by state."""
        raise NotImplementedError

    @property
    def stray_error(self) -> float:
        """An error, as a probability, that may belong to any state."""
        return 0.0

    @abstractmethod
    def mean(self, function: StateFunction) -> Estimate:
        """The mean of a function of the state. Collective."""

    def ratio(self, numerator: StateFunction, denominator: StateFunction) -> Estimate | None:
        """The quotient of two means, or None if the second is 0. Collective."""
        return self.mean(numerator).over(self.mean(denominator))

    def marginal(self, axes: Sequence[int]) -> Floats:
        """The joint distribution of some axes, in the order given, on every rank. Collective."""
        smaller = Grid(tuple(self.grid.axes[axis] for axis in axes))
        total = np.zeros(math.prod(smaller.shape))
        for keys, probabilities in self.blocks():
            places = smaller.keys([self.grid.coordinate(keys, axis) for axis in axes])
            total += np.bincount(places, probabilities, len(total))
        return self.team.sum(total).reshape(smaller.shape)


class ListedDistribution(Distribution):
    """One probability and one absolute error for each of this rank's states. It normalises both."""

    def __init__(self, team: Team, grid: Grid, keys: Ints, weights: Floats, errors: Floats) -> None:
        self.team, self.grid, self.keys = team, grid, keys
        # Noise below zero is part of the error.
        self._normalise(np.maximum(weights, 0.0), np.maximum(errors, -weights, dtype=np.float64))

    def _normalise(self, weights: Floats, errors: Floats) -> None:
        """Takes the arrays over."""
        self.total = self.team.sum(float(weights.sum()))
        with np.errstate(all="ignore"):
            self.probabilities = np.divide(weights, self.total, out=weights)
            self.errors = np.divide(errors, self.total, out=errors)

    def blocks(self) -> Iterator[tuple[Ints, Floats]]:
        yield self.keys, self.probabilities

    def blocks_with_errors(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        yield self.keys, self.probabilities, self.errors

    def mean(self, function: StateFunction) -> Estimate:
        sums = np.zeros(3)
        with self.team.agreed(), np.errstate(invalid="ignore", over="ignore"):
            terms = function.terms if isinstance(function, SumOfProducts) and len(self.keys) > _FEW_STATES else None
            if terms is not None and all(len(term.axes) <= 1 for term in terms) and self._marginals is not None:
                for term in terms:
                    sums += self._sum_along_one_axis(term, self._marginals)[[0, 1, 0]]
            elif terms is not None and self._filled_box is not None:
                for term in terms:
                    sums += self._filled_box.sum(term)[[0, 1, 0]]
            else:
                for run, coordinates in self._few_chunks or self._chunks():
                    values, weights = function(coordinates), self.probabilities[run]
                    sizes = np.abs(values)
                    sums += values @ weights, sizes @ self.errors[run], sizes @ weights
        return Estimate(*self.team.sum(sums).tolist())

    def _chunks(self) -> Iterator[tuple[slice, Coordinates]]:
        return ((run, LazyCoordinates(self.grid, self.keys[run])) for run in runs(len(self.keys)))

    @functools.cached_property
    def _few_chunks(self) -> list[tuple[slice, list[Ints]]]:
        return list(self.grid.chunks(self.keys)) if len(self.keys) <= _FEW_STATES else []

    @functools.cached_property
    def _marginals(self) -> dict[int, Floats] | None:
        """For each axis, the own probability and error at each of its values; unless the axes are too long."""
        axes, shape = self.grid.long_axes, self.grid.shape
        if kernels.load("sums") is None or _STATES_PER_MARGINAL * sum(shape) > len(self.keys):
            return None
        starts = np.cumsum([0, *(shape[axis] for axis in axes)])
        sums, states = (
            np.zeros((starts[-1], 2)),
            (np.ascontiguousarray(self.keys, np.int64), self.probabilities, self.errors),
        )
        box = len(axes), np.array(self.grid.strides)[axes], starts
        kernels.run("sums", "sum_marginals", *box, len(self.keys), *states, sums)
        found = dict(zip(axes, np.split(sums, starts[1:-1]), strict=True))
        return dict.fromkeys(range(len(shape)), found[axes[0]].sum(axis=0, keepdims=True)) | found

    def _sum_along_one_axis(self, term: Product, marginals: dict[int, Floats]) -> Floats:
        (axis,) = term.axes or [0]
        # A weight need not be defined at a value that no state has.
        taken = np.flatnonzero(marginals[axis].any(axis=1))
        return term.scale * (term.along(axis, taken + self.grid.axes[axis].lowest) @ marginals[axis][taken])

    @functools.cached_property
    def _filled_box(self) -> "_BoxSums | None":
        """The probabilities and errors laid out in their bounding box, unless most of that is empty."""
        if not len(self.keys):
            return None
        if (box := self.grid.box_filled_by(self.keys)) is not None:
            return _BoxSums(box, self.probabilities, self.errors)
        coordinates = self.grid.coordinates(self.keys)
        box = tuple(range(int(values.min()), int(values.max()) + 1) for values in coordinates)
        if volume(box) > 4 * len(self.keys):
            return None
        places = np.zeros(len(self.keys), np.int64)
        for values, side in zip(coordinates, box, strict=True):
            places = places * len(side) + (values - side.start)
        probabilities, errors = np.zeros((2, volume(box)))
        probabilities[places], errors[places] = self.probabilities, self.errors
        return _BoxSums(box, probabilities, errors)


class _BoxSums:
    """Σ term(x)·array(x) over a box, for each flat array, by contracting one axis at a time."""

    def __init__(self, box: Box, *arrays: Floats) -> None:
        self._box, self._arrays = box, arrays
        # Many terms share the sums over the axes that they do not weigh.
        self._partial_sums: dict[tuple[range | None, ...], list[Floats]] = {}

    def sum(self, term: Product) -> Floats:
        box = self._box
        sides = intersect(tuple(term.guard.get(axis, side) for axis, side in enumerate(box)), box)
        if not all(sides):
            return np.zeros(len(self._arrays))
        # A thin slice leaves little to read. A wide guard can wait, which lets more terms share their partial sums.
        thin = {axis for axis in term.guard if 4 * len(sides[axis]) <= len(box[axis])}
        last = [axis for axis in term.axes if axis in term.weights or axis not in thin]
        first = sorted(set(range(len(box))) - set(last), key=lambda axis: len(sides[axis]) / len(box[axis]))
        key, lengths = tuple(None if axis in last else side for axis, side in enumerate(sides)), list(map(len, box))

        def contract(arrays: Sequence[Floats], axes: list[int], lengths: list[int]) -> list[Floats]:
            for axis in axes:
                side, shape = sides[axis], (math.prod(lengths[:axis]), lengths[axis], -1)
                factor, skipped = term.along(axis, np.arange(side.start, side.stop)), side.start - box[axis].start
                slabs = [array.reshape(shape)[:, skipped : skipped + len(side)] for array in arrays]
                arrays = [slab[:, :, 0] @ factor if slab.shape[2] == 1 else factor @ slab for slab in slabs]
                lengths[axis] = 1
            return list(arrays)

        partial = self._partial_sums.get(key) or contract(self._arrays, first, list(lengths))
        if 64 * partial[0].size <= self._arrays[0].size:
            self._partial_sums[key] = partial
        rests = contract(partial, last, [1 if axis in first else length for axis, length in enumerate(lengths)])
        return term.scale * np.array([rest.item() for rest in rests])


class LogDistribution(ListedDistribution):
    """Logarithms of the probabilities with *relative* errors, so that no tail underflows."""

    def __init__(self, team: Team, grid: Grid, keys: Ints, logs: Floats, relative_errors: Floats | float) -> None:
        self.team, self.grid, self.keys = team, grid, keys
        with np.errstate(all="ignore"):
            self.logs = logs - team.largest(logs)
            weights = np.exp(self.logs, out=np.zeros(len(logs)), where=~(self.logs < LOG_OF_NOTHING))
            self._normalise(weights, weights * relative_errors)
            np.maximum(self.errors, SMALLEST_DOUBLE, out=self.errors, where=logs > -np.inf)
            self.logs -= np.log(self.total)
        self.relative_errors = np.broadcast_to(relative_errors, logs.shape)

    def ratio(self, numerator: StateFunction, denominator: StateFunction) -> Estimate | None:
        below = self.mean(denominator)
        if not below.value < UNDERFLOW:
            return self.mean(numerator).over(below)
        # Both means underflow, yet their quotient may be of ordinary size: condition on their states.
        counts = np.zeros(len(self.keys), bool)
        for run, coordinates in self._chunks():
            counts[run] = (numerator(coordinates) != 0) | (denominator(coordinates) != 0)
        counts &= self.logs > -np.inf
        if not self.team.any(counts.any()):
            return None
        given = LogDistribution(
            self.team, self.grid, self.keys[counts], self.logs[counts], self.relative_errors[counts]
        )
        return given.mean(numerator).over(given.mean(denominator))
