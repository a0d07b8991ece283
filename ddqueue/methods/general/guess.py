"""The first guess of the general iterative methods, as logarithms."""

import numpy as np
from scipy import sparse

from ddqueue import kernels
from ddqueue.arrays import Floats, Ints
from ddqueue.chain.chain import Chain
from ddqueue.chain.distribution import LogDistribution
from ddqueue.chain.keys import KeyIndex
from ddqueue.methods.general.binned_drifts import binned_mean_field
from ddqueue.methods.general.mean_field import birth_death, mean_field
from ddqueue.methods.job import Job
from ddqueue.parallel.team import Route

# An axis's rates are averaged over about this many of the lines along it.
_SAMPLED_LINES = 1024
# A longer axis has its levels lumped, so that no rank holds a table of the problem's size.
_MOST_LEVELS = 1 << 21


def first_guess(job: Job, chain: Chain) -> Floats:
    """A checkpoint's iterate, a similar model's answer, or a product of one marginal per axis. Collective."""
    saved = job.saved_guess(chain)
    if saved is not None:
        return saved
    if not chain.grid.geometric:
        logs = -np.log(chain.outflow)
    elif tables := mean_field(job.formulation, chain.size // chain.team.size) or binned_mean_field(chain):
        logs = _looked_up(tables, chain)
    else:
        logs = np.asarray(sum(_marginal(chain, axis) for axis in range(len(chain.grid.axes))), float)
    if isinstance(job.guess, LogDistribution) and job.guess.grid == chain.grid:
        logs = _carried_over(job.guess, chain, logs)
    logs -= chain.team.largest(logs)
    return logs


def _looked_up(tables: list[Floats], chain: Chain) -> Floats:
    """At each state, the sum over the axes of its coordinate's entry in that axis's table."""
    grid = chain.grid
    if kernels.load("drifts") is not None:
        axes, logs = grid.long_axes, np.empty(chain.owned)
        starts, entries = np.cumsum([0, *(grid.shape[axis] for axis in axes)]), [tables[axis] for axis in axes]
        box = len(axes), np.array(grid.strides)[axes], starts
        kernels.run("drifts", "look_up", *box, np.concatenate(entries), chain.owned, chain.keys, logs)
        return logs
    logs = np.zeros(chain.owned)
    for run, coordinates in grid.chunks(chain.keys):
        for table, values, axis in zip(tables, coordinates, grid.axes, strict=True):
            logs[run] += table[values - axis.lowest]
    return logs


def _marginal(chain: Chain, axis: int) -> Floats:
    """At each state, the log marginal of a birth-death chain with the axis's average drifts up and down."""
    team, grid = chain.team, chain.grid
    values = grid.coordinate(chain.keys, axis)
    lowest = team.min(int(values.min(initial=grid.box[axis].stop)))
    span = team.max(int(values.max(initial=lowest))) - lowest + 1
    width = -(-span // min(_MOST_LEVELS, chain.size))
    levels, level = -(-span // width), ((values - lowest) // width if width > 1 else values - lowest).astype(np.int32)
    rows, own_level = chain.inflow, level
    if chain.size > 2 * _SAMPLED_LINES * levels:
        line = (chain.keys - values * grid.strides[axis]).view(np.uint64)
        chosen = np.flatnonzero(line * np.uint64(0x9E3779B97F4A7C15) < 2**64 * _SAMPLED_LINES * levels // chain.size)
        rows, own_level = rows[chosen], level[chosen]
    origins = chain.halo.extend(level)[rows.indices]
    by_origin = sparse.csr_matrix((rows.data, origins, rows.indptr), shape=(len(own_level), levels))
    members = np.ones(len(own_level)), own_level, np.arange(len(own_level) + 1, dtype=np.int32)
    between = (sparse.csc_matrix(members, shape=(levels, len(own_level))).tocsr() @ by_origin).tocoo()
    moved = (between.row - between.col) * between.data
    count, up, down = (
        team.sum(np.bincount(where, weights, levels).astype(float))
        for where, weights in (
            (own_level, None),
            (between.col, np.maximum(moved, 0)),
            (between.col, np.maximum(-moved, 0)),
        )
    )
    return birth_death(up / np.maximum(count, 1), down / np.maximum(count, 1))[level]


def _carried_over(earlier: LogDistribution, chain: Chain, otherwise: Floats) -> Floats:
    """An earlier answer on the same grid, if it knows every state well enough."""
    team = chain.team
    usable = np.isfinite(earlier.logs) & (earlier.relative_errors < 0.1)
    stored, asked = Route(team, _keepers(earlier.keys[usable], team.size)), Route(team, _keepers(chain.keys, team.size))
    keys, logs = stored.send(earlier.keys[usable]), stored.send(earlier.logs[usable])
    places = KeyIndex(keys, np.arange(len(keys))).find(asked.send(chain.keys))
    found = asked.reply(np.append(logs, np.nan)[places])
    return otherwise if team.any(np.isnan(found).any()) else found


def _keepers(keys: Ints, ranks: int) -> Ints:
    """A rank for each key that depends on no partition."""
    return (keys >> 6) % ranks
