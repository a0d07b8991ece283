"""The time and memory of `multilevel`. Bytes are counted from its arrays, and checked by scripts/benchmark.py."""

from ddqueue.chain.chain import chain_bytes
from ddqueue.methods.job import Cost, Job

# Seconds to start, for each state, and for each transition, from a first guess that is good.
_START, _STATE_SECONDS, _TRANSITION_SECONDS = 0.02, 0.45e-6, 0.17e-6
# Other chains than a network's start from a poorer guess; and the fallbacks are slower still.
_POOR_GUESS, _FALLBACKS = 3, 3

# For each state: the iterate and its linearisation; the vectors of the finest level; GMRES's basis and its step.
_EQUATIONS, _LEVEL, _KRYLOV = 60, 48, 4 * (12 + 4)
# For each entry of a level: its column, share, mirror and slot on the next level. The finest has its rate too, unless
# that repeats, which cannot be known beforehand.
_ENTRY, _RATE = 4 + 4 + 3 + 4, 8
# Lumping has a logarithm for each entry, and on a coarse level a sum too. It is freed before GMRES starts.
_LUMPED_ENTRY = 8
# The coarse levels' states and entries, as shares of the finest level's: with boxes, and with pairs.
_COARSE_STATES, _COARSE_ENTRIES, _PAIRED_ENTRIES = 0.35, 0.6, 1.2
# The fallbacks add a longer basis or Anderson's history.
_FALLBACK_STATE = 8 * 18


def cost(job: Job) -> Cost:
    states, entries = min(job.states, 1e200) / job.team.size, job.formulation.transitions_per_state()
    seconds = states * (_STATE_SECONDS + _TRANSITION_SECONDS * entries)
    seconds = _START + seconds * (1 if job.formulation.mesh().regular else _POOR_GUESS)
    first = _bytes_per_state(entries, _COARSE_ENTRIES if job.formulation.grid.geometric else _PAIRED_ENTRIES)
    further = _bytes_per_state(entries, _PAIRED_ENTRIES) + _FALLBACK_STATE - first
    reason = "its time and memory grow only in step with the states"
    return Cost(seconds, states * first, reason, fallback_seconds=_FALLBACKS * seconds, fallback_bytes=states * further)


def _bytes_per_state(entries: float, coarse: float) -> float:
    kept = (
        chain_bytes(1, entries) + _EQUATIONS + _LEVEL * (1 + _COARSE_STATES) + entries * (_RATE + _ENTRY * (1 + coarse))
    )
    return kept + max(_KRYLOV, _LUMPED_ENTRY * entries * (1 + 2 * coarse))
