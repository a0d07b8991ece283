"""Rates with their repeats stored once, as kernels/packing.h describes."""

from typing import Any

import numpy as np
from scipy import sparse

from ddqueue import kernels
from ddqueue.arrays import Floats, Ints, zeros
from ddqueue.methods.general.multilevel.level import SLICE, Level

# As in kernels/packing.c.
_HASHES = 1 << 16


def packed_rates(level: Level, inflow: sparse.csr_matrix) -> Any:
    """For each slot of the level that was made from this matrix's pattern, its rate."""
    rows = level.struct, inflow.indptr, inflow.indices, inflow.data, level.order
    return _packed("pack_rates", level.struct.slots, *rows, np.empty(level.longest_slice))


def packed_vector(vector: Floats) -> Any:
    """Its length must be a whole number of slices."""
    return _packed("pack_vector", len(vector), len(vector), vector)


def unpacked(places: Ints, values: Floats) -> Floats:
    return values.reshape(-1, SLICE).take(places // SLICE, axis=0).ravel()


def _packed(kernel: str, count: int, *arguments: Any) -> Any:
    # Pages that are never touched cost no memory.
    packed = kernels.struct("packing", "Packed")(places=np.empty(count // SLICE, np.int32), values=zeros(count))
    packed.values = packed.values[: kernels.run("packing", kernel, *arguments, packed, np.zeros(_HASHES, np.int32))]
    return packed
