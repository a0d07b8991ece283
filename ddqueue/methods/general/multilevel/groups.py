"""Aggregates for any chain: groups along the strongest flows."""

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Ints, Singles
from ddqueue.methods.general.multilevel.coarsening import Coarsening
from ddqueue.methods.general.multilevel.level import Level

_SAMPLED_SHARES = 20_000
# A feeder is strong if it brings this share of the flow that the strongest does. The second share is a last resort.
_STRONG, _WEAK = 0.25, 0.25 / 30
# A group that gets less than this share of its flow from outside joins no other before it has been a state of some
# level. A smoother cannot move it as a whole, and neither could any coarser level.
_NEARLY_CLOSED = 0.15


class Trees(Coarsening):
    """Large pieces of the trees that join each state to its strongest feeder.

    They cost almost nothing to find or to solve, and are enough where the smoother does most of the work.
    """

    # The first coarse level has long rows, so it must be very small to cost little.
    _FIRST_PIECE, _LATER_PIECE = 100, 20

    def __init__(self) -> None:
        self._least_states = self._FIRST_PIECE

    def aggregate(self, level: Level) -> tuple[Ints, int]:
        groups, scratch = np.empty(level.rows, np.int32), np.empty(5 * level.halo.extended, np.int32)
        least, self._least_states = self._least_states, self._LATER_PIECE
        return groups, kernels.run(
            "aggregate", "cut_trees", level.struct, level.places, least, _STRONG, groups, scratch
        )

    def still_fits(self, finest: Level) -> bool:
        return True


class Pairs(Coarsening):
    """Pairs each state with its strongest feeder, then the pairs likewise, until the level is small enough.

    They fit until the share `tolerated` of a typical state's inflow has changed its source.
    """

    _SHRINKING, _MOST_PAIRINGS = 4.0, 6
    # A pairing that leaves this share of the groups has run out of strong links. It is the last if so few are left.
    _STALLED, _ENOUGH = 0.8, 0.6

    def __init__(self, tolerated: float, first_shrinking: float = _SHRINKING) -> None:
        self._tolerated, self._shrinking = tolerated, first_shrinking
        self._first_shares: Singles | None = None

    def gather(self, level: Level) -> None:
        self._remember(level)

    def _remember(self, level: Level) -> None:
        if self._first_shares is None:
            self._first_shares = _sampled_shares(level)

    def still_fits(self, finest: Level) -> bool:
        if self._first_shares is None:
            return True
        shares = _sampled_shares(finest)
        moved, total = finest.team.sum(np.array([np.abs(shares - self._first_shares).sum(), shares.sum()], float))
        return bool(moved < 2 * total * self._tolerated)

    def aggregate(self, level: Level) -> tuple[Ints, int]:
        self._remember(level)
        groups, count, total, strength = level.order.copy(), level.rows, level.size, _STRONG
        shrinking, self._shrinking, scratch = self._shrinking, self._SHRINKING, np.empty(5 * count + 1, np.int32)
        for _ in range(self._MOST_PAIRINGS):
            count = kernels.run(
                "aggregate", "pair_groups", level.struct, strength, _NEARLY_CLOSED, count, groups, scratch
            )
            previous, total = total, level.team.sum(count)
            if total * shrinking <= level.size or total == 1:
                break
            if total > self._STALLED * previous:
                if total <= self._ENOUGH * level.size:
                    break
                # Where the strong links cross between ranks, weaker ones must do.
                strength = _WEAK if strength == _STRONG else 0.0
        return groups, count


def _sampled_shares(level: Level) -> Singles:
    return level.struct.shares[: level.struct.slots : level.struct.slots // _SAMPLED_SHARES | 1].copy()
