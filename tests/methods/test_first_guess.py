"""The mean field that is read from a chain's own transitions."""

import numpy as np
import pytest
from support import needs_petsc, on_ranks

from ddqueue import Event, Events, kernels
from ddqueue.methods.general import binned_drifts
from ddqueue.methods.general.direct import stationary_logs
from ddqueue.methods.general.guess import first_guess
from ddqueue.methods.job import Job
from ddqueue.parallel import launch
from ddqueue.parallel.team import Team

pytestmark = pytest.mark.skipif(not kernels.load("drifts"), reason="needs the compiled kernels")


def tangled():
    """The steps (0, 1, -4) and (0, 0, 1) add the same to a key, and one step changes every coordinate."""
    changes = [{"x": 1}, {"x": -2}, {"y": 1, "z": -4}, {"z": 1}, {"x": -1, "y": -1, "z": -1}, {"y": 1}, {"z": -1}]
    events = [Event(change, f"{number} + (x + 3) * z / 7") for number, change in enumerate(changes, 1)]
    events.append(Event({"x": 1}, 0.5, set={"y": 0}))
    return Events({"x": (-3, 17), "y": (0, 11), "z": (0, 4)}, events, where="x + y != 9")


def test_the_tables_hold_every_transition_at_its_source():
    chain = tangled()._formulation.build(Team())
    points, links = np.unravel_index(chain.keys, chain.grid.shape), chain.inflow.tocoo()
    bins = [binned_drifts._bins(size, 6) for size in chain.grid.shape]
    for axis, table in enumerate(binned_drifts._tables(chain, bins)):
        others = [other for other in range(3) if other != axis]
        cell = np.ravel_multi_index([bins[k][points[k]] for k in others], [bins[k][-1] + 1 for k in others])
        moved, expected = (points[axis][links.row] - points[axis][links.col]) * links.data, np.zeros(table.shape)
        np.add.at(expected[0], (points[axis], cell), 1)
        np.add.at(expected, (np.where(moved > 0, 1, 2), points[axis][links.col], cell[links.col]), np.abs(moved))
        np.testing.assert_allclose(table, expected, rtol=1e-13)


@pytest.mark.parametrize("axes", [1, 2, 9])
def test_it_is_exact_for_independent_variables(axes):
    loads, top = np.linspace(0.1, 3, axes), 2 if axes > 2 else 60
    events = [Event({f"x{k}": step}, load if step > 0 else 1) for k, load in enumerate(loads) for step in (1, -1)]
    job = Job(Events({"fixed": (4, 4)} | {f"x{k}": (0, top) for k in range(axes)}, events), Team())
    exact = np.log(loads) @ job.chain.grid.coordinates(job.chain.keys)[1:]
    np.testing.assert_allclose(first_guess(job, job.chain), exact - exact.max(), atol=1e-10)


def test_a_queue_that_is_served_only_while_another_is_empty_is_seen_to_be_stable():
    events = [Event({"high": 1}, 0.2), Event({"high": -1}, 1), Event({"low": 1}, 0.3)]
    model = Events({"high": (0, 80), "low": (0, 80)}, [*events, Event({"low": -1}, 1, when="high == 0")])
    low = binned_drifts.binned_mean_field(model._formulation.build(Team()))[1]
    np.testing.assert_allclose(np.exp(np.diff(low)), 0.3 / 0.8, rtol=0.03)


def marginals_of_tangled():
    return np.concatenate(binned_drifts.binned_mean_field(tangled()._formulation.build(Team(launch.world())))).tolist()


@needs_petsc
def test_it_does_not_depend_on_the_ranks():
    alone = np.concatenate(binned_drifts.binned_mean_field(tangled()._formulation.build(Team())))
    for found in on_ranks(2, marginals_of_tangled):
        np.testing.assert_allclose(found, alone, atol=1e-9)


@pytest.mark.parametrize("direction", [1, -1])
def test_it_is_exact_for_phases_that_start_again(direction):
    first, last = (0, 3)[::direction]
    events = [Event({"phase": direction}, "1 + phase"), Event({"x": 1}, 1), Event({"x": -1}, 2)]
    events += [Event({"phase": first - phase}, 0.7, when=f"phase == {phase}") for phase in (last - direction, last)]
    job = Job(Events({"x": (0, 20), "phase": (0, 3)}, events), Team())
    exact = stationary_logs(job.chain.inflow.T.tocsr())
    np.testing.assert_allclose(first_guess(job, job.chain), exact - exact.max(), atol=1e-10)
