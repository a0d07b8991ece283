"""Checks a user's matrix, and recognises which way it is to be read."""

import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from ddqueue.arrays import Floats, Ints
from ddqueue.errors import InputError
from ddqueue.models.validation import LARGEST_RATE

LAYOUTS = ("rows", "columns")
SUM_TOLERANCE = 1e-5
MOST_STATES = 2**31 - 1
# States that no entry mentions take memory but no space in a file, so only a few are believed.
MOST_UNMENTIONED = 10_000

# Says where a row ("rows") or a column ("columns") is, in the words of the matrix's source.
Placer = Callable[[str, int], str]


def counted_from(first: int) -> Placer:
    return lambda layout, index: f"{layout[:-1]} {index + first}"


def check_size(states: int, entries: int) -> None:
    if states < 1:
        raise InputError("the chain has no states")
    if states > 2 * entries + MOST_UNMENTIONED:
        raise InputError(f"promises {states:,} states, but its {entries:,} entries can mention only {2 * entries:,}")
    if states > MOST_STATES:
        raise InputError(f"has {states:,} states, and the limit for a matrix is {MOST_STATES:,}")


def check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1]:
        raise InputError(f"the matrix must be square, but its shape is {' by '.join(map(str, shape)) or 'empty'}")


def as_sparse(matrix: Any) -> sparse.csr_matrix:
    """A copy in doubles, with no entry stored twice and no stored zero."""
    if not sparse.issparse(matrix):
        if np.ma.is_masked(matrix):
            raise InputError("the matrix has masked entries")
        try:
            array = np.asarray(matrix)
            matrix = array.astype(np.float64) if array.dtype == object else array
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"must be a matrix of numbers in rows of one length, not {reprlib.repr(matrix)}") from None
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"the matrix must hold real numbers, not {matrix.dtype.name}")
    check_square(matrix.shape)
    check_size(matrix.shape[0], matrix.size + len(getattr(matrix, "indptr", ())))
    if matrix.dtype != np.float64:
        matrix = matrix.astype(np.float64)
    rows = sparse.csr_matrix(matrix, copy=sparse.issparse(matrix) and matrix.format == "csr")
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def rows_of(matrix: sparse.csr_matrix) -> Ints:
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def recognise(matrix: sparse.csr_matrix, layout: str | None, place: Placer) -> str:
    """Whether the rows or the columns are the states left: those whose sums are all 0, or all 1."""
    rows, diagonal = rows_of(matrix), matrix.diagonal()
    sign = _sign(matrix, rows, diagonal, place)
    between = np.where(rows != matrix.indices, matrix.data, 0)
    # A generator's diagonal opposes its other entries; a stochastic matrix has nothing negative.
    wanted = float(sign > 0 and diagonal.min() >= -SUM_TOLERANCE and matrix.nnz > 0)
    totals: dict[str, np.ndarray] = {"rows": np.bincount(rows, between, len(diagonal))}
    totals["columns"] = np.bincount(matrix.indices, between, len(diagonal))
    # Tiny rates look like a stochastic matrix's rounding, so a generator is tried in any case.
    misses = {way: min((_misses(totals[way], diagonal, goal) for goal in {0, wanted}), key=np.max) for way in LAYOUTS}
    fitting = [way for way in LAYOUTS if misses[way].max() <= SUM_TOLERANCE * (1 + 1e-9)]
    if layout in fitting or (layout is None and len(fitting) == 1):
        return layout or fitting[0]
    if layout is None and fitting:
        if _reads_alike(matrix, rows):
            return "rows"
        off = " and ".join(f"the {way} to within {misses[way].max():.0e}" for way in LAYOUTS)
        raise InputError(
            f"both ways of reading the matrix fit ({off}), and they give different answers: "
            "say which are the states left with --layout rows or --layout columns"
        )
    wrong = {way: _misses(totals[way], diagonal, wanted) > SUM_TOLERANCE for way in LAYOUTS}
    way = layout or min(LAYOUTS, key=lambda way: wrong[way].sum())
    index = int(wrong[way].argmax())
    found = f"{place(way, index)} sums to {totals[way][index] + diagonal[index]:.10g}"
    if fitting:
        raise InputError(f"{found}, so --layout {way} does not fit; --layout {fitting[0]} does")
    raise InputError(
        f"{found}; the rows (or the columns) must all sum to 0 in a generator, or to 1 in a stochastic matrix, "
        f"to within {SUM_TOLERANCE:g} of their size"
    )


def _misses(between: Floats, diagonal: Floats, goal: float) -> Floats:
    """How far each sum is from the goal, as a share of the size of its terms."""
    size = np.maximum(np.abs(between) + np.abs(diagonal), goal)
    return np.abs(between + diagonal - goal) / np.where(size > 0, size, 1)


def _sign(matrix: sparse.csr_matrix, rows: Ints, diagonal: Floats, place: Placer) -> int:
    """The sign that all entries off the diagonal share."""

    def refuse(entry: int, cause: str) -> InputError:
        where = f"{place('rows', int(rows[entry]))}, {place('columns', int(matrix.indices[entry]))}"
        return InputError(f"the entry in {where} is {matrix.data[entry]:g}; {cause}")

    usable = np.abs(matrix.data) <= LARGEST_RATE
    if not usable.all():
        raise refuse(int(usable.argmin()), f"it must be finite, and at most {LARGEST_RATE:g}")
    between = rows != matrix.indices
    positive, negative = between & (matrix.data > 0), between & (matrix.data < 0)
    if positive.any() and negative.any():
        if negative.sum() > positive.sum() and diagonal.min() >= 0:
            raise refuse(int(positive.argmax()), "the other entries off the diagonal are negative")
        raise refuse(int(negative.argmax()), "a rate or a probability cannot be negative")
    return -1 if negative.any() else 1


def _reads_alike(matrix: sparse.csr_matrix, rows: Ints) -> bool:
    """Whether the chain and its transpose have one answer.

    If each state's rates in equal its rates out, both are uniform on each connected part. What is left of
    that balance must be negligible beside the links that hold the parts together.
    """
    from scipy.sparse import csgraph

    skew, ones = matrix - matrix.T, np.ones(matrix.shape[0])
    doubt = np.abs(skew @ ones) + 1e-16 * (abs(skew) @ ones)
    firm = matrix.copy()
    firm.data[np.abs(firm.data) < 1e10 * np.maximum(doubt[rows], doubt[matrix.indices])] = 0
    firm.eliminate_zeros()
    parts = [csgraph.connected_components(graph, directed=False, return_labels=False) for graph in (matrix, firm)]
    return bool(parts[0] == parts[1])
