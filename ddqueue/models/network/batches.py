"""Sums over a law of batch sizes. Tails are added from the far end, so small ones keep their digits."""

from collections.abc import Sequence

import numpy as np

from ddqueue.arrays import Floats, Ints


class SizeLaw:
    """The law of a batch size K ≥ 1."""

    def __init__(self, probabilities: Sequence[float]) -> None:
        self.largest = len(probabilities)
        self._exactly = np.concatenate([[0.0], probabilities, [0.0]])
        self._at_least = np.cumsum(self._exactly[::-1])[::-1]
        self._excess = np.cumsum(self._at_least[:0:-1])[::-1]
        self._capped = np.append(0.0, np.cumsum(self._at_least[1:]))
        self.mean = float(self._excess[0])

    def exactly(self, size: int) -> float:
        return float(self._exactly.take(size, mode="clip"))

    def at_least(self, size: int) -> float:
        return float(self._at_least.take(size, mode="clip"))

    def mean_excess(self, room: Ints) -> Floats:
        """E max(K − room, 0)."""
        return self._excess.take(room, mode="clip")

    def mean_capped(self, room: Ints) -> Floats:
        """E min(K, room)."""
        return self._capped.take(room, mode="clip")
