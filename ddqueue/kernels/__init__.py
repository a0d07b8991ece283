"""The C loops that neither NumPy, BLAS nor PETSc has. Each NAME.c is a plain shared library."""

import ctypes
import functools
import importlib.util
from typing import Any

import numpy as np


@functools.cache
def load(name: str) -> ctypes.CDLL | None:
    """The library built from NAME.c, or None where the package was installed without a compiler."""
    spec = importlib.util.find_spec(f"{__name__}._{name}")
    return ctypes.CDLL(spec.origin) if spec and spec.origin else None


def call(library: str, function: str, *arguments: Any) -> int:
    """Call a kernel with contiguous arrays, ints (as int64_t), floats (as double) and ctypes objects."""
    kernel = getattr(load(library), function)
    kernel.restype = ctypes.c_int64
    return int(kernel(*map(_as_argument, arguments)))


def _as_argument(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        if not value.flags.c_contiguous:
            raise TypeError("a kernel needs contiguous arrays")
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, int | np.integer):
        return ctypes.c_int64(int(value))
    return ctypes.c_double(value) if isinstance(value, float) else value
