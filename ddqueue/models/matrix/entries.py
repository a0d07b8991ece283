"""A user's matrix: where it came from, and the checks of its shape and signs."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ddqueue.arrays import Bools, Floats, Ints
from ddqueue.chain.grid import Axis
from ddqueue.errors import InputError
from ddqueue.models.validation import LARGEST_RATE

LAYOUTS = ("rows", "columns")
ENTRIES = ("probabilities", "rates", "counts")
# A sum this near to its goal is taken as it is. The factor admits 0.99999, whose miss in doubles is a little larger.
SUM_TOLERANCE = 1e-5 * (1 + 1e-9)
# An entry of the wrong sign, under this share of its row's largest, is what a subtraction left of 0.
NOISE = 1e-12
MOST_STATES = 2**31 - 1
# States that no entry mentions take memory but no space in a file, so only a few are believed.
MOST_UNMENTIONED = 10_000

# Says where a row ("rows") or a column ("columns") is, in the words of the matrix's source.
Placer = Callable[[str, int], str]
# Gives the decimals with which each cell of a dense table was printed, and NaN where that says nothing.
Printed = Callable[[], Floats]


def counted_from(first: int) -> Placer:
    return lambda layout, index: f"{layout[:-1]} {index + first}"


@dataclass(frozen=True)
class Origin:
    """Where the rows are, for messages; the states' names and variables; and how the entries were written."""

    place: Placer = field(default=counted_from(0))
    names: Sequence[str] = ()
    variables: Mapping[str, Floats] = field(default_factory=dict)
    printed: Printed | None = None
    # A list of transitions, whose rows are the states left, and which of ENTRIES its heading says that they are.
    listed: bool = False
    holds: str | None = None
    # Where a reader has made a generator of probabilities: that time goes in steps, and what it had to mend.
    discrete: bool = False
    mended: str = ""
    # The rewards that enter the digest, if not all do. Stored checkpoints have it without those of transitions.
    digested_rewards: Mapping[str, Floats] | None = None
    # The variables' ranges, if the states are in the order of their keys on that grid; and a model's constants.
    axes: tuple[Axis, ...] = ()
    parameters: Mapping[str, float] = field(default_factory=dict)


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


def as_sparse(matrix: Any, copy: bool = True) -> sparse.csr_matrix:
    """In doubles, with no entry stored twice and no stored zero. Without `copy`, the given arrays may be changed."""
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
    rows = sparse.csr_matrix(matrix, copy=copy and sparse.issparse(matrix) and matrix.format == "csr")
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows


def rows_of(matrix: sparse.csr_matrix) -> Ints:
    return np.repeat(np.arange(matrix.shape[0], dtype=matrix.indices.dtype), np.diff(matrix.indptr))


def line_maxima(lines: Ints, values: Floats, size: int, least: float) -> Floats:
    largest = np.full(size, float(least))
    np.maximum.at(largest, lines, values)
    return largest


def is_noise(lines: Ints, values: Floats, size: int) -> Bools:
    """Which values are negligible beside the largest of their row or column."""
    return np.abs(values) < NOISE * line_maxima(lines, np.abs(values), size, 0)[lines]


def settle_signs(matrix: sparse.csr_matrix, place: Placer) -> tuple[int, dict[str, InputError]]:
    """The sign that the entries off the diagonal share, once noise of the other sign is taken out of the matrix.

    What is noise in its row may not be so in its column, so there is a refusal for each layout that this rules out.
    """
    largest = max(matrix.data.max(initial=0), -matrix.data.min(initial=0))
    if largest <= LARGEST_RATE and np.count_nonzero(matrix.data < 0) == np.count_nonzero(matrix.diagonal() < 0):
        return 1, {}
    rows, size = rows_of(matrix), matrix.shape[0]

    def refuse(entries: Bools, cause: str) -> InputError:
        entry = entries.argmax()
        where = f"{place('rows', int(rows[entry]))}, {place('columns', int(matrix.indices[entry]))}"
        return InputError(f"the entry in {where} is {matrix.data[entry]:g}; {cause}")

    usable = np.abs(matrix.data) <= LARGEST_RATE
    if not usable.all():
        raise refuse(~usable, f"it must be finite, and at most {LARGEST_RATE:g}")
    between = rows != matrix.indices
    positive, negative = between & (matrix.data > 0), between & (matrix.data < 0)
    if not positive.any() and matrix.data.min() <= -NOISE * matrix.data.max():
        return -1, {}
    noise = {"rows": is_noise(rows, matrix.data, size), "columns": is_noise(matrix.indices, matrix.data, size)}
    firm = ~noise["rows"] & ~noise["columns"]
    negated = (negative & firm).sum() > (positive & firm).sum() and matrix.diagonal().min() >= 0
    strays = positive if negated else negative
    cause = (
        "the other entries off the diagonal are negative" if negated else "a rate or a probability cannot be negative"
    )
    if (strays & firm).any():
        raise refuse(strays & firm, cause)
    refusals = {way: refuse(strays & ~noise[way], cause) for way in LAYOUTS if (strays & ~noise[way]).any()}
    matrix.data[strays] = 0
    matrix.eliminate_zeros()
    return -1 if negated else 1, refusals
