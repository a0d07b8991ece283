"""Forecasts of time and memory, fitted to measured runs."""

import math

from ddqueue.methods.job import Cost, Job
from ddqueue.methods.separable import kernel
from ddqueue.methods.separable.refinement import ROUND_STEPS
from ddqueue.methods.separable.structure import Structure
from ddqueue.methods.separable.waves import WAVE_LEVELS

# Seconds for a pass over one entry, for one operation of a matrix product, and for one entry of the eigenvectors.
_PASS, _OPERATION, _EIGENVECTOR = 1e-9, 3e-11, 7e-8
# Beyond this, counts would not fit a double, and no machine holds them anyway.
_HUGE = 10**100


def _dense_levels(structure: Structure, counts: list[int]) -> list[float]:
    """For each axis, the length of its dense transform, or 0 if it has an FFT."""
    return [
        0.0 if structure.queues[axis].servers == 1 and n >= WAVE_LEVELS else float(n) for axis, n in enumerate(counts)
    ]


def face_cost(job: Job, structure: Structure) -> Cost:
    counts, ranks = structure.mode_counts, job.team.size
    if math.prod(counts) > _HUGE:
        return Cost(math.inf, float(_HUGE))
    dense, levels = _dense_levels(structure, counts), float(sum(structure.shape))
    faces = {source: math.prod(counts) / counts[source] for source in structure.overflows}
    entries, squares = sum(faces.values()), sum(n**2 for n in dense)
    steps = 0 if not faces else 40 + 14 * len(faces)
    transforms = sum(
        faces[source] * (2 * dense[flow.targets[0][0]] * _OPERATION + 8 * len(flow.targets) * _PASS)
        for source, flow in structure.overflows.items()
    )
    stored, quadrature = kernel.passes(counts, list(faces))
    step = transforms + _PASS * (min(stored, quadrature) + 40 * entries + squares + 40 * levels)
    seconds = 0.01 + 2e-6 * levels + (_EIGENVECTOR * squares + steps * step) / ranks + 1e-4 * steps * len(faces) ** 2
    held = (
        3 * math.prod(counts) / ranks
        if stored <= quadrature
        else 4 * kernel.TERMS * (levels + entries / min(counts[a] for a in faces))
    )
    doubles = entries * (20 + 0.7 * ROUND_STEPS / ranks) + held + 4 * squares + 30 * levels
    return Cost(seconds, 8 * doubles, "overflow alone joins the queues, so the iteration stays on a few faces")


def grid_cost(job: Job, structure: Structure) -> Cost:
    size, squares = min(math.prod(structure.shape), _HUGE) / job.team.size, sum(float(n) ** 2 for n in structure.shape)
    seconds = _EIGENVECTOR * squares + 60 * size * (4 * _OPERATION * sum(structure.shape) + 80 * _PASS)
    return Cost(seconds, 8 * (size * (ROUND_STEPS + 30) + 4 * squares))
