"""Probabilities as plain numbers, where their range allows: one exponential for each state, not for each transition."""

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Floats

# A weight from e⁻⁵⁰⁰ to e³⁰ times a rate within these bounds is at least thirty digits from underflow.
_WIDEST_SPAN, _UNSHIFTED_PEAK = 470.0, 30.0
_SMALLEST_RATE, _LARGEST_RATE = 1e-60, 1e60


def plain_weights(logs: Floats, rates: Floats) -> Floats | None:
    """exp(logs − a whole number); or None if its products with the rates might leave the range, or without kernels."""
    if kernels.load("sums") is None or not (len(logs) and len(rates)):
        return None
    peak = float(logs.max())
    if not (peak - float(logs.min()) < _WIDEST_SPAN and rates.min() > _SMALLEST_RATE and rates.max() < _LARGEST_RATE):
        return None
    # A shift may round the logarithms, so there is none unless it is needed.
    weights, shift = np.empty(len(logs)), 0.0 if abs(peak) < _UNSHIFTED_PEAK else float(round(peak))
    kernels.run("sums", "exponentials", len(logs), np.ascontiguousarray(logs, np.float64), shift, weights)
    return weights
