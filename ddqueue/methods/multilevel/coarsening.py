"""Which states go together on the next level: boxes of a grid, or groups along the strongest flows."""

import math

import numpy as np

from ddqueue.arrays import Floats, Ints
from ddqueue.chain.chain import Chain
from ddqueue.kernels import call
from ddqueue.methods.multilevel.level import Level

# A W-cycle visits each level twice as often as the one above, so levels must shrink faster than that.
_LEAST_SHRINKING = 2.8
_SAMPLED_ENTRIES = 40_000


class Boxes:
    """Halves two or three axes per level, those along which most flow moves."""

    def __init__(self, chain: Chain, finest: Level) -> None:
        self._keys, self._shape = chain.keys.astype(np.int64, copy=False), np.array(chain.grid.shape, np.int64)
        self._strengths = _axis_strengths(chain, finest)

    def gather(self, level: Level) -> None:
        self._keys = level.team.concatenate(self._keys)

    def aggregate(self, level: Level) -> tuple[Ints, int]:
        halvings = np.zeros(len(self._shape), np.int64)
        strongest = self._halve(halvings)
        self._halve(halvings)
        candidates = self._open(halvings)
        if candidates.max() >= strongest / 3 and not halvings[candidates.argmax()]:
            self._halve(halvings)
        while True:
            halved = np.empty_like(self._keys)
            call("aggregate", "halve_keys", len(halved), self._keys, len(halvings), self._shape, halvings, halved)
            keys, aggregates = _number(halved)
            if level.team.sum(len(keys)) * _LEAST_SHRINKING <= level.size or not self._halve(halvings):
                break
        self._keys, self._shape = keys, ((self._shape - 1) >> halvings) + 1
        return aggregates, len(keys)

    def _open(self, halvings: Ints) -> Floats:
        return np.where((self._shape - 1) >> halvings > 0, self._strengths, 0)

    def _halve(self, halvings: Ints) -> float:
        """Halve the strongest axis that is left, and return the strength that it had, or 0."""
        candidates = self._open(halvings)
        if strength := float(candidates.max()):
            halvings[candidates.argmax()] += 1
            self._strengths[candidates.argmax()] /= 4
        return strength


def _axis_strengths(chain: Chain, finest: Level) -> Floats:
    """The share of the flow that moves along each axis, relative to the largest."""
    entries = np.arange(len(finest.columns) if len(finest.columns) < _SAMPLED_ENTRIES else 0)
    if len(entries) < len(finest.columns):
        # Multiples of the golden ratio spread evenly, and fall in step with no pattern of the grid.
        entries = (np.arange(_SAMPLED_ENTRIES) * 0.6180339887498949 % 1 * len(finest.columns)).astype(np.int64)
        entries.sort()
    entries = entries[finest.columns[entries] < finest.rows]
    targets = chain.grid.coordinates(chain.keys[np.searchsorted(finest.pointers, entries, "right") - 1])
    sources = chain.grid.coordinates(chain.keys[finest.columns[entries]])
    moved = [np.minimum(np.abs(a - b), 4) ** 2 @ finest.values[entries] for a, b in zip(targets, sources, strict=True)]
    shares = chain.team.sum(np.array(moved, float)) + 1e-30
    shares /= shares.max()
    # The smoother copes with moderate differences, and halving one axis alone makes poor aggregates.
    return np.minimum(np.sqrt(shares), 30 * shares)


def _number(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys in order, and each key's place among them."""
    if not len(keys) or (span := int(keys.max()) - (lowest := int(keys.min())) + 1) > 4 * len(keys):
        distinct, places = np.unique(keys, return_inverse=True)
        return distinct, places.astype(np.int32)
    used, keys = np.zeros(span, bool), keys - lowest
    used[keys] = True
    return np.flatnonzero(used) + lowest, (np.cumsum(used, dtype=np.int32) - 1)[keys]


class Pairs:
    """Pairs each state with its strongest feeder, then the pairs likewise, until the level is small enough."""

    shrinking = 4.0

    def gather(self, level: Level) -> None:
        return None

    def aggregate(self, level: Level) -> tuple[Ints, int]:
        aggregates, current, threshold = np.arange(level.rows, dtype=np.int32), level, 0.25
        for _ in range(math.ceil(self.shrinking) + 2):
            pairs = np.empty(current.rows, np.int32)
            pattern = current.rows, current.pointers, current.columns
            count = call("aggregate", "pair_states", *pattern, current.values, threshold, pairs)
            aggregates, total = pairs[aggregates], level.team.sum(count)
            if total * self.shrinking <= level.size or total == 1:
                break
            # Where the strong links cross between ranks, weaker ones must do.
            if total > 0.8 * current.size:
                threshold = 0.0 if threshold < 0.01 else threshold / 30
            previous, current = current, current.coarsen(pairs, count)
            if previous is not level:
                previous.halo.close()
        if current is not level:
            current.halo.close()
        return aggregates, count
