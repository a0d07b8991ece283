"""The arrays that a reader fills as it goes through a file."""

import numpy as np


class Columns:
    """Arrays that grow block by block. Room that is never filled is never touched, and so costs no memory."""

    def __init__(self, *dtypes: type) -> None:
        self._columns: list[np.ndarray] = [np.empty(0, dtype) for dtype in dtypes]
        self._filled = [0] * len(dtypes)

    def reserve(self, *lengths: int) -> None:
        """Room for each column's expected length, which spares copying it as it grows."""
        for place, (held, filled, length) in enumerate(zip(self._columns, self._filled, lengths, strict=True)):
            if length > len(held):
                self._columns[place] = np.empty(length, held.dtype)
                self._columns[place][:filled] = held[:filled]

    def append(self, *pieces: np.ndarray) -> None:
        ends = [filled + len(piece) for filled, piece in zip(self._filled, pieces, strict=True)]
        self.reserve(*(2 * end * (end > len(held)) for held, end in zip(self._columns, ends, strict=True)))
        for held, filled, piece in zip(self._columns, self._filled, pieces, strict=True):
            held[filled : filled + len(piece)] = piece
        self._filled = ends

    def arrays(self) -> list[np.ndarray]:
        for held, filled in zip(self._columns, self._filled, strict=True):
            held.resize(filled, refcheck=False)
        return self._columns
