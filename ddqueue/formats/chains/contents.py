"""What a reader finds in a chain file."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ddqueue.arrays import Floats, Ints
from ddqueue.errors import InputError
from ddqueue.models.matrix.description import Origin
from ddqueue.models.matrix.entries import SUM_TOLERANCE


@dataclass(frozen=True)
class Contents:
    """The arguments of a MarkovChain. `layout` is None where the format leaves it open."""

    matrix: Any
    layout: str | None = None
    labels: dict[str, Ints] = field(default_factory=dict)
    rewards: dict[str, Floats] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)


def generator(size: int, sources: Ints, targets: Ints, rates: Floats) -> sparse.coo_matrix:
    """The generator of listed transitions. A loop changes nothing in the long run, in discrete time either."""
    rates, states = np.where(sources != targets, rates, 0), np.arange(size, dtype=sources.dtype)
    entries = np.concatenate([rates, -np.bincount(sources, rates, size)])
    return sparse.coo_matrix((entries, (np.append(sources, states), np.append(targets, states))), shape=(size, size))


def check_probabilities(size: int, sources: Ints, values: Floats, base: int = 0) -> None:
    """In a discrete-time chain, a state has no transitions or their probabilities add up to 1."""
    sums = np.bincount(sources, values, size)
    wrong = (sums != 0) & (np.abs(sums - 1) > SUM_TOLERANCE * (1 + 1e-9))
    if wrong.any():
        state = int(wrong.argmax())
        raise InputError(f"is a DTMC, but the probabilities from state {state + base} add up to {sums[state]:.10g}")


def not_a_chain(kind: str) -> InputError:
    return InputError(f"holds {kind}, not a Markov chain: only a DTMC or a CTMC has one steady state")
