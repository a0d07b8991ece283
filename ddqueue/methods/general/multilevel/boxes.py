"""Aggregates for a chain on a grid."""

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Bools, Floats, Ints, Singles
from ddqueue.chain.chain import Chain
from ddqueue.methods.general.multilevel.coarsening import Coarsening
from ddqueue.methods.general.multilevel.level import Level

# More axes are halved until a level is this many times smaller than the last.
_LEAST_SHRINKING = 1.45
_SAMPLED_ROWS = 3000
# The share of the strongest axis's flow that the first, second and third axis must carry to be halved.
_LEAST_STRENGTHS = (0, 0.03, 0.1)
# A choice of axes stands until a strength is beyond its threshold by this factor.
_HYSTERESIS = 1.5
# So many halvings leave one value of any axis. A float holds whole numbers up to the second.
_TO_A_POINT, _WHOLE_SINGLES = 62, 2**24
# A longer step counts as one of this length.
_LONGEST_STEP = 4
_SMALLEST_SHARE = 1e-37


class Boxes(Coarsening):
    """Halves up to three axes per level, those along which most flow moves."""

    def __init__(self, chain: Chain) -> None:
        self._keys, self._shape = chain.keys.astype(np.int64, copy=False), np.array(chain.grid.shape, np.int64)
        self._finest_grid = self._keys, self._shape
        # For each level so far, the axes that were strong enough to be halved; and all that were halved on the last.
        self._chosen: list[Bools] = []
        self._halved = np.zeros(len(self._shape), bool)

    def gather(self, level: Level) -> None:
        self._keys = level.team.concatenate(self._keys)

    def split(self, parents: Ints) -> None:
        self._keys = self._keys[parents]

    def aggregate(self, level: Level) -> tuple[Ints, int]:
        strengths = _strengths(level, self._keys, self._shape)
        self._chosen.append(_strong_axes(strengths))
        order, halvings = np.argsort(-strengths, kind="stable"), self._chosen[-1].astype(np.int64)
        while True:
            keys, aggregates = _number(self._halved_keys(halvings))
            remaining = order[((self._shape - 1) >> halvings)[order] > 0]
            if level.team.sum(len(keys)) * _LEAST_SHRINKING <= level.size or not len(remaining):
                break
            halvings[remaining[halvings[remaining].argmin()]] += 1
        self._halved = halvings > 0
        self._keys, self._shape = keys, ((self._shape - 1) >> halvings) + 1
        return aggregates.take(level.order), len(keys)

    def sites(self, coarse: Level) -> Singles | None:
        """Places along the axes that were halved."""
        if (self._halved | (self._shape == 1)).all():
            return None
        sites = coarse.vector()
        sites[: coarse.rows] = (
            self._halved_keys(np.where(self._halved, 0, _TO_A_POINT)).take(coarse.order) % _WHOLE_SINGLES
        )
        return sites

    def still_fits(self, finest: Level) -> bool:
        if not self._chosen:
            return True
        strengths, chosen = _strengths(finest, *self._finest_grid), self._chosen[0]
        return np.array_equal(_strong_axes(strengths, np.where(chosen, _HYSTERESIS, 1)), chosen)

    def _halved_keys(self, halvings: Ints) -> Ints:
        halved = np.empty_like(self._keys)
        kernels.run("aggregate", "halve_keys", len(halved), self._keys, len(halvings), self._shape, halvings, halved)
        return halved


def _strong_axes(strengths: Floats, favours: Floats | float = 1.0) -> Bools:
    strong, favoured = np.zeros(len(strengths), bool), strengths * favours
    for axis, least in zip(np.argsort(-favoured, kind="stable"), _LEAST_STRENGTHS, strict=False):
        strong[axis] = favoured[axis] >= least * strengths.max()
    return strong


def _strengths(level: Level, keys: Ints, shape: Ints) -> Floats:
    """For each axis, the share of a typical state's flow that moves along it: a geometric mean over a sample."""
    # Multiples of the golden ratio spread evenly, and fall in step with no pattern of the grid.
    spread = np.arange(_SAMPLED_ROWS) * 0.6180339887498949 % 1 * level.rows
    places = spread.astype(np.int64) if level.rows > _SAMPLED_ROWS else np.arange(level.rows)
    rows, slots = level.entries(places)
    own = level.struct.columns[slots] < level.rows
    rows, slots = rows[own], slots[own]
    shares = level.struct.shares[slots].astype(float) + _SMALLEST_SHARE
    shares /= np.bincount(rows, shares)[rows]
    targets, sources = keys[level.order[places[rows]]], keys[level.order[level.struct.columns[slots]]]
    sums = np.zeros((2, len(shape)))
    for axis in reversed(range(len(shape))):
        (targets, target), (sources, source) = (np.divmod(ends, shape[axis]) for ends in (targets, sources))
        moved = np.bincount(rows, np.minimum(np.abs(target - source), _LONGEST_STEP) ** 2 * shares)
        sums[:, axis] = np.log(moved[moved > 0]).sum(), np.count_nonzero(moved)
    logs, counts = level.team.sum(sums)
    means = np.exp(logs / np.maximum(counts, 1)) * counts / max(counts.max(), 1)
    return np.where(shape > 1, means + _SMALLEST_SHARE**2, 0)


def _number(keys: Ints) -> tuple[Ints, Ints]:
    """The distinct keys in order, and each key's place among them."""
    if not len(keys) or (span := int(keys.max()) - (lowest := int(keys.min())) + 1) > 4 * len(keys):
        distinct, places = np.unique(keys, return_inverse=True)
        return distinct, places.astype(np.int32)
    used = np.zeros(span, bool)
    keys -= lowest
    used[keys] = True
    return np.flatnonzero(used) + lowest, (np.cumsum(used, dtype=np.int32) - 1).take(keys)
