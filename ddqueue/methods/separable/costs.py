"""Forecasts of time and memory, fitted to measured runs."""

import math

from ddqueue.methods.job import Cost, Job
from ddqueue.methods.separable import kernel
from ddqueue.methods.separable.refinement import ROUND_STEPS
from ddqueue.methods.separable.structure import Structure
from ddqueue.methods.separable.waves import fewest_wave_levels

# Seconds for a pass over one entry, for one operation of a matrix product, and for one entry of the eigenvectors.
_PASS, _OPERATION, _EIGENVECTOR = 1e-9, 3e-11, 7e-8
# Beyond this, counts would not fit a double, and no machine holds them anyway.
_HUGE = 10**100


def _dense_levels(structure: Structure, counts: list[int]) -> list[float]:
    """For each axis, the length of its dense transform, or 0 if it has an FFT."""
    dense = []
    for queue, count in zip(structure.queues, counts, strict=True):
        # Below this load, the slowest modes of several servers are not waves.
        loaded = (
            queue.servers == 1 or queue.arrival_rate / queue.service_rate > queue.servers - math.sqrt(queue.servers) / 2
        )
        long = count >= fewest_wave_levels(queue.servers, structure.has_thin_faces)
        dense.append(0.0 if loaded and long and not queue.abandonment_rate else float(count))
    return dense


def face_restart(unknowns: float) -> int:
    """The Krylov vectors to hold: enough for three queues of any length, and more where they are small."""
    return int(min(max(1e6 / (unknowns + 1), 64), ROUND_STEPS))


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
        else 4 * kernel.TERMS * (levels + entries / min((counts[a] for a in faces), default=1))
    )
    doubles = entries * (20 + face_restart(entries) / ranks) + held + 4 * squares + 30 * levels
    return Cost(seconds, 8 * doubles, "overflow alone joins the queues, so the iteration stays on a few faces")


def grid_cost(job: Job, structure: Structure) -> Cost:
    size, squares = min(math.prod(structure.shape), _HUGE) / job.team.size, sum(float(n) ** 2 for n in structure.shape)
    seconds = _EIGENVECTOR * squares + 60 * size * (4 * _OPERATION * sum(structure.shape) + 80 * _PASS)
    return Cost(seconds, 8 * (size * (ROUND_STEPS + 30) + 4 * squares))
