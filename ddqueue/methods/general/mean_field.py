"""A product of one marginal per axis, each balanced against the averages of the others.

Along one axis, the drifts up and down are averaged over the present marginals of all other axes, which gives a
birth-death chain. Repeating this to a fixed point is exact for independent queues, and close for most networks.
"""

import numpy as np

from ddqueue.arrays import Floats
from ddqueue.chain.functions import SumOfProducts
from ddqueue.models.base import Formulation
from ddqueue.numerics.birth_death import log_weights

_ROUNDS = 30
# A rare event is taken to be at least this share as likely as under a uniform law: in the tails it is not rare.
LEAST_LIKELY = 0.02


def mean_field(formulation: Formulation, states: int) -> list[Floats] | None:
    """The log marginals. None unless the rates are sums of products, and their tables are small beside `states`."""
    grid, most_entries = formulation.grid, states + 100_000
    if len(grid.axes) < 2 or formulation.transitions_per_state() * sum(grid.shape) > most_entries:
        return None
    transitions = formulation.transitions()
    if not transitions or not all(isinstance(transition.rate, SumOfProducts) for transition in transitions):
        return None
    terms = [(t.step, term) for t in transitions if isinstance(t.rate, SumOfProducts) for term in t.rate.terms]
    if not 0 < len(terms) * sum(grid.shape) <= 2 * most_entries:
        return None
    steps, scales = np.array([step for step, _ in terms]).T, np.array([term.scale for _, term in terms])
    factors = []
    for axis, side in enumerate(grid.box):
        values = np.arange(side.start, side.stop)
        ends = values + steps[axis][:, None]
        factors.append(
            np.array([term.along(axis, values) for _, term in terms]) * (ends >= side.start) * (ends < side.stop)
        )
    means = np.array([table.mean(axis=1) for table in factors])
    floors, logs = LEAST_LIKELY * means, [np.zeros(size) for size in grid.shape]
    with np.errstate(all="ignore"):
        for turn in range(_ROUNDS):
            before = means.copy()
            for axis, table in enumerate(factors):
                drifts = steps[axis] * scales * np.delete(means, axis, 0).prod(axis=0)
                logs[axis] = birth_death(np.maximum(drifts, 0) @ table, np.maximum(-drifts, 0) @ table)
                weights = np.exp(logs[axis] - logs[axis].max())
                # Queues that block each other overshoot in turn, which damping stops.
                found = np.maximum(table @ weights / weights.sum(), floors[axis])
                means[axis] += (found - means[axis]) * (1 if turn < 2 else 0.5 if turn < 10 else 0.2)
            if np.abs(means - before).max() * max(grid.shape) < 0.02:
                break
    return logs if all(np.isfinite(table).all() for table in logs) else None


def birth_death(up: Floats, down: Floats) -> Floats:
    """Log weights of the levels, given each one's rates. Levels with no flow both ways get equal weights."""
    linked = (up[:-1] > 0) & (down[1:] > 0)
    return log_weights(np.where(linked, up[:-1], 1), np.where(linked, down[1:], 1))
