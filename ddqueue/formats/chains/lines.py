"""Formats columns of numbers as lines of text with array operations."""

from collections.abc import Iterator

import numpy as np

_LINES = 1 << 16


def lines(first: np.ndarray, *others: np.ndarray | bytes) -> Iterator[bytes]:
    """Each line joins one entry of each array with the fixed texts. A double reads back exactly."""
    for begin in range(0, len(first), _LINES):
        run = slice(begin, begin + _LINES)
        count = len(first[run])
        parts = [np.full(count, part) if isinstance(part, bytes) else part[run] for part in (first, *others, b"\n")]
        # Every part has a fixed width, padded with zero bytes.
        yield np.hstack([_letters(part) for part in parts]).tobytes().translate(None, b"\0")


def _letters(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "i":
        powers = 10 ** np.arange(len(str(values.max())), dtype=np.int64)[::-1]
        leading = values[:, None] // powers
        return np.where((leading > 0) | (powers == 1), leading % 10 + ord("0"), 0).astype(np.uint8)
    if values.dtype.kind == "f":
        distinct, which = np.unique(values, return_inverse=True)
        values = np.array([repr(value).removesuffix(".0") for value in distinct.tolist()], "S")[which]
    return np.ascontiguousarray(values).view(np.uint8).reshape(len(values), -1)
