"""Means over a whole chain from the solution on its likely region, with errors that cover the other states."""

import math
from collections.abc import Iterator

import numpy as np

from ddqueue.arrays import Floats, Ints
from ddqueue.chain.chain import Chain
from ddqueue.chain.distribution import Distribution, Estimate
from ddqueue.chain.functions import Product, StateFunction, SumOfProducts
from ddqueue.chain.grid import LazyCoordinates, runs
from ddqueue.errors import MethodError
from ddqueue.methods.driver.likely.bounds import NEGLIGIBLE_MEAN, mean_is_negligible


class Unseen(Exception):
    """A mean is wanted of a function that is 0 in the whole region, and may matter outside."""

    def __init__(self, function: StateFunction) -> None:
        self.function = function


class Extremes:
    """What is known of functions over all the states of a chain. Each is looked at once."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        # By id, since a function need not be hashable. Holding on to it keeps its id from being used again.
        self._largest: dict[int, tuple[float, StateFunction]] = {}
        self._negligible: dict[int, bool] = {}

    def largest(self, function: StateFunction) -> float:
        """At least the function's largest size."""
        if id(function) not in self._largest:
            summed = SumOfProducts([function]) if isinstance(function, Product) else function
            size = sum(map(self._largest_product, summed.terms)) if isinstance(summed, SumOfProducts) else math.inf
            if not size < math.inf:
                size = float(np.max([sizes.max() for _, sizes in self._sizes(function)]))
            self._largest[id(function)] = size, function
        return self._largest[id(function)][0]

    def is_negligible(self, function: StateFunction) -> bool:
        if id(function) not in self._negligible:
            everywhere, size = np.zeros(self._chain.size), 0.0
            for run, sizes in self._sizes(function):
                if sizes.any():
                    everywhere[run], size = sizes, float(np.maximum(size, sizes.max()))
            self._largest[id(function)] = size, function
            self._negligible[id(function)] = size == 0 or (
                size < math.inf and mean_is_negligible(self._chain, everywhere)
            )
        return self._negligible[id(function)]

    def _largest_product(self, term: Product) -> float:
        box = self._chain.grid.box
        if any(len(box[axis]) > self._chain.size for axis in term.axes):
            return math.inf
        with np.errstate(all="ignore"):
            factors = (term.along(axis, np.arange(box[axis].start, box[axis].stop)) for axis in term.axes)
            return abs(term.scale) * math.prod(float(np.abs(factor).max()) for factor in factors)

    def _sizes(self, function: StateFunction) -> Iterator[tuple[slice, Floats]]:
        chain = self._chain
        for run in runs(chain.size):
            with np.errstate(invalid="ignore", over="ignore"):
                sizes = np.abs(function(LazyCoordinates(chain.grid, chain.keys[run])))
            yield run, sizes


class RegionMeans(Distribution):
    """The true distribution is (1 - d) times the region's, and d times one that is not known, for some d <= `stray`.

    `leverage` is the largest relative error, for each unit of d, of the means that have been asked for.
    """

    def __init__(self, region: Distribution, extremes: Extremes, stray: float) -> None:
        self.team, self.grid, self._region, self._extremes, self._stray = (
            region.team,
            region.grid,
            region,
            extremes,
            stray,
        )
        self.leverage = 1.0

    def mean(self, function: StateFunction) -> Estimate:
        found = self._region.mean(function)
        if found.magnitude == 0:
            if not self._extremes.is_negligible(function):
                raise Unseen(function)
            return Estimate(0.0, NEGLIGIBLE_MEAN * (self._extremes.largest(function) > 0), 0.0)
        spread = self._extremes.largest(function) + found.magnitude
        if not math.isfinite(spread / found.magnitude):
            raise MethodError("a measure may lie wholly outside the region")
        self.leverage = max(self.leverage, spread / found.magnitude)
        return Estimate(found.value, found.error + self._stray * spread, found.magnitude)

    def blocks(self) -> Iterator[tuple[Ints, Floats]]:
        raise MethodError("a measure needs every state")

    def blocks_with_errors(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        raise MethodError("a measure needs every state")
