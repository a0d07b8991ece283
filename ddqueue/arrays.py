"""Names for the array types used throughout, and large arrays that are quick to make."""

import contextlib
import itertools
import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]

_HUGE_PAGE, _CACHE_LINE = 1 << 21, 64
# Arrays that all began on a page would compete for the same few places in the cache.
_staggers = itertools.cycle(range(0, 1 << 16, 69 * _CACHE_LINE))


def zeros(length: int, dtype: type[np.generic] = np.float64) -> NDArray[Any]:
    """Zeros that begin on a cache line. Large arrays lie on huge pages, which take far less time to touch first."""
    size = length * np.dtype(dtype).itemsize
    if size < _HUGE_PAGE // 2 or not hasattr(mmap, "MADV_HUGEPAGE"):
        room = np.zeros(size + _CACHE_LINE, np.uint8)
        return room[-room.ctypes.data % _CACHE_LINE :][:size].view(dtype)
    try:
        pages = mmap.mmap(-1, size + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    except OSError:
        raise MemoryError(f"unable to allocate {size:,} bytes") from None
    room, stagger = np.frombuffer(pages, np.uint8), next(_staggers)
    first = -room.ctypes.data % _HUGE_PAGE
    # A last huge page is taken only if the array fills most of it.
    with contextlib.suppress(OSError):
        pages.madvise(mmap.MADV_HUGEPAGE, first, (stagger + size + _HUGE_PAGE // 4) // _HUGE_PAGE * _HUGE_PAGE)
    return room[first + stagger :][:size].view(dtype)
