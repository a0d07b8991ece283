"""The numeric phase: runs kernels/elimination.c over the fronts."""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Floats, Ints, zeros
from ddqueue.methods.general.direct.fronts import Fronts, Layout, front_flops, front_seconds, kernel_build
from ddqueue.methods.general.direct.memory import refusal, require_memory
from ddqueue.methods.general.direct.rounding import reducible
from ddqueue.methods.progress import REPORT_SECONDS, Report, unreported
from ddqueue.parallel.memory import release_freed_memory

_OUT_OF_MEMORY = 1
# A shorter elimination is over before anybody would watch or interrupt it.
_WATCHED_FROM_SECONDS = 0.1
# In a shorter one, BLAS's threads would not win back the time that scipy.linalg takes to load.
_BLAS_FROM_SECONDS = 2.0
# Larger factors get pages of their own, so what the search for an order has freed would only add to the peak.
_RELEASED_FROM_BYTES = 2e7


class Wide(NamedTuple):
    """Numbers value·2^exponent. Rates that are all within the range of doubles may have no exponents."""

    values: Floats
    exponents: Ints


def logs_of(weights: Wide, unit: int | None = None) -> Floats:
    """The logarithms in units of 2^unit, by default with the largest near 0."""
    with np.errstate(divide="ignore"):
        powers = weights.exponents - (weights.exponents.max() if unit is None else unit)
        return np.log(weights.values) + math.log(2) * powers


def eliminate(fronts: Fronts, report: Report = unreported) -> Floats:
    """Log probabilities, the largest near 0. They may not all be finite if the chain is reducible."""
    weights = Elimination(fronts, report=report).substitute(Wide(np.ones(1), np.zeros(1, np.int64)))
    return logs_of(weights)[fronts.ordering.place]


class Elimination:
    """Eliminates all but the kept states. The first blocks may have no pivots, but given `remainders`."""

    def __init__(self, fronts: Fronts, remainders: Sequence[Wide] = (), report: Report = unreported) -> None:
        self._layout, self._states = Layout(fronts, may_forget=not remainders), fronts.graph.states
        layout, self._kept = self._layout, fronts.graph.kept_count
        if layout.bytes > _RELEASED_FROM_BYTES:
            release_freed_memory()
        spare_bytes = require_memory(layout.bytes, self._states, layout.exponent_bytes)
        # Exponents get what memory is spare. Their pages are touched only if a front needs them.
        scales = int(min(spare_bytes / 8 - layout.front - layout.stack, layout.multipliers + layout.stride))
        factor = self._factor = allocate(fronts, layout, max(scales, 0))
        too_large = refusal(layout.bytes + layout.exponent_bytes, self._states, layout.bytes + spare_bytes)
        for block, (values, exponents) in enumerate(remainders):
            factor.stack.values[layout.stack_offsets[block] :][: len(values)] = values
            factor.is_wide[block] = len(exponents) > 0
            if factor.is_wide[block]:
                if scales <= 0:
                    raise too_large
                factor.stack.exponents[layout.stack_offsets[block] :][: len(values)] = exponents
        factor.done = len(remainders)
        factorise = functools.partial(kernels.run, kernel_build(), "factorise", factor)
        if fronts.seconds > _WATCHED_FROM_SECONDS:
            share_done = _meter(factor, fronts, layout)
            factorise = functools.partial(_watched, factorise, factor, lambda: report(share_done()))
        if outcome := factorise():
            raise too_large if outcome == _OUT_OF_MEMORY else reducible()
        factor.front = _matrix(layout.front, scales > 0)  # which frees the pages of the largest front

    def take_remainder(self) -> Wide:
        """The rates among the kept states, by rows. Their diagonal means nothing. It can be taken once."""
        stack, count = self._factor.stack, self._kept**2
        self._factor.stack = _matrix(self._layout.stack, self._factor.scales_room > 0)
        return Wide(
            stack.values[:count], stack.exponents[:count] if self._factor.is_wide[-1] else np.empty(0, np.int64)
        )

    def substitute(self, kept: Wide) -> Wide:
        """The weights at all places of the order, from those of the kept states. It can be done once."""
        self.take_remainder()
        weights = Wide(np.empty(self._states), np.empty(self._states, np.int64))
        weights.values[-self._kept :], weights.exponents[-self._kept :] = kept
        kernels.run(kernel_build(), "substitute", self._factor, *weights)
        del self._factor
        return weights


def _matrix(length: int, wide: bool) -> kernels.Struct:
    exponents = zeros(length, np.int64) if wide else None
    return kernels.struct("elimination", "Matrix")(values=zeros(length), exponents=exponents)


def allocate(fronts: Fronts, layout: Layout, scales: int) -> kernels.Struct:
    """The kernel's Factor, with room for so many exponents of rows. With none, no front can be wide."""
    states = fronts.graph.states
    factor = kernels.struct("elimination", "Factor")(eliminated=states - fronts.graph.kept_count)
    factor.front, factor.stack = _matrix(layout.front, scales > 0), _matrix(layout.stack, scales > 0)
    factor.chain = fronts.graph.for_kernels(fronts.ordering)
    # To the kernel the kept states are the last block's own, since their rates are assembled there.
    factor.border_starts = np.cumsum(np.concatenate([[0], fronts.border_sizes[:-1], [0]]))
    factor.sequence, factor.children, factor.siblings = layout.sequence, layout.children, layout.siblings
    factor.stack_offsets, factor.is_wide = layout.stack_offsets, np.zeros(len(fronts.pivots), bool)
    factor.borders, factor.forgotten = fronts.borders, layout.forgotten
    factor.multipliers, factor.widths = zeros(layout.multipliers), np.empty(states, np.int16)
    factor.scales, factor.scales_room = np.empty(scales + layout.stride, np.int64), scales
    factor.scratch, factor.scratch_exponents = zeros(2 * layout.scratch), zeros(3 * layout.scratch, np.int64)
    factor.local, factor.indices = np.empty(states, np.int32), np.empty(2 * layout.stride, np.int32)
    factor.gemm = _gemm() if fronts.seconds > _BLAS_FROM_SECONDS else None
    return factor


def _meter(factor: kernels.Struct, fronts: Fronts, layout: Layout) -> Callable[[], float]:
    """Tells the share of the forecast time that the finished fronts and the present one's flops stand for."""
    sizes = fronts.pivots[layout.sequence].astype(float), fronts.border_sizes[layout.sequence].astype(float)
    flops, seconds = (np.append(0, np.cumsum(work(*sizes))) for work in (front_flops, front_seconds))
    return lambda: float(np.interp(flops[factor.done] + factor.flops, flops, seconds) / seconds[-1])


def _watched(factorise: Callable[[], int], factor: kernels.Struct, tick: Callable[[], None]) -> int:
    """Runs the kernel in a thread, which leaves this one free to report, and to see an interrupt within a front."""
    from concurrent import futures

    with futures.ThreadPoolExecutor(1) as pool:
        try:
            outcome = pool.submit(factorise)
            tick()
            while futures.wait([outcome], REPORT_SECONDS).not_done:
                tick()
        except BaseException:
            factor.stop = 1
            raise
    return outcome.result()


@functools.cache
def _gemm() -> Any:
    """SciPy's dgemm, or None if that takes other integers than C's int."""
    from scipy.linalg import cython_blas

    capsule, word = cython_blas.__pyx_capi__["dgemm"], ctypes.c_char_p
    name = ctypes.PYFUNCTYPE(word, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, word)(("PyCapsule_GetPointer", ctypes.pythonapi))
    takes_ints = name.startswith(b"void (char *, char *, int *, int *, int *,")
    return ctypes.CFUNCTYPE(None)(pointer(capsule, name)) if takes_ints else None
