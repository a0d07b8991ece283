"""The chain's quick paths, with the kernels and without, against plain sums and SciPy's graph searches."""

import numpy as np
import pytest
from scipy import sparse, special
from scipy.sparse import csgraph

from ddqueue import Event, Events, kernels
from ddqueue.chain.chain import Chain
from ddqueue.chain.classes import closed_classes
from ddqueue.chain.distribution import ListedDistribution
from ddqueue.chain.drift import drifts
from ddqueue.chain.grid import Axis, Grid
from ddqueue.chain.keys import KeyIndex, KeySet
from ddqueue.methods.general.basins import Flows
from ddqueue.methods.general.coupling import weigh_wells
from ddqueue.parallel.team import Team


@pytest.fixture(params=["kernels", "no kernels"])
def either_way(request, monkeypatch):
    if request.param == "no kernels":
        monkeypatch.setattr(kernels, "load", lambda name: None)


def chain_of(size, sources, targets, rates):
    grid = Grid((Axis("state", 0, size),), geometric=False)
    return Chain.from_transitions(Team(), grid, np.arange(size), sources, targets, rates)


def test_keys_are_collected_and_found(either_way):
    random, collected, plain = np.random.default_rng(0), KeySet(), set()
    for count in (1, 0, 50, 3000, 7, 9000):
        keys = random.integers(5000, size=count) << 40
        assert sorted(collected.add(keys)) == sorted(set(keys) - plain)
        plain |= set(keys)
    assert collected.sorted().tolist() == sorted(plain)
    numbers = {key: number for number, key in enumerate(plain)}
    index, wanted = KeyIndex(np.array(list(plain)), np.arange(len(plain))), random.integers(-9, 5009, size=999) << 40
    for keys in (wanted, np.sort(wanted)):
        assert index.find(keys).tolist() == [numbers.get(key, -1) for key in keys]


@pytest.mark.parametrize("seed", range(12))
def test_classes_of_a_shuffled_ring_with_shortcuts_and_cuts(seed):
    random, size = np.random.default_rng(seed), 400
    order = random.permutation(size)
    ends = np.hstack([[order, np.roll(order, 1)], random.integers(size, size=(2, 20))])[:, seed % 4 :]
    chain, start = chain_of(size, *ends, np.ones(ends.shape[1])), np.arange(size) == seed
    leads = np.isfinite(csgraph.shortest_path(chain.inflow.T, unweighted=True))
    recurrent, classes = leads[seed] & (leads <= leads.T).all(axis=1), closed_classes(chain, start)
    assert (classes.reached == leads[seed]).all() and ((classes.label >= 0) == recurrent).all()
    assert classes.count == len(np.unique(leads[recurrent], axis=0))
    assert (chain.restricted(recurrent).inflow != chain.inflow[recurrent][:, recurrent]).nnz == 0


def test_imbalance_far_below_the_range_of_doubles_and_with_long_rows(either_way):
    random, size = np.random.default_rng(0), 2000
    sources = np.concatenate([np.arange(size), np.arange(size), random.integers(size, size=size)])
    targets = np.concatenate([np.roll(np.arange(size), 1), np.full(size, 7), random.integers(size - 9, size=size)])
    chain = chain_of(size, sources, targets, 10 ** random.uniform(-9, 9, len(sources)))
    logs = random.uniform(-200, 0, size)
    expected = chain.inflow @ np.exp(logs) / (chain.outflow * np.exp(logs))
    np.testing.assert_allclose(chain.imbalance(logs - 2000), expected - 1, rtol=1e-11)


def test_a_wrong_weight_shows_between_any_two_of_a_thousand_wells(either_way):
    random, size = np.random.default_rng(0), 6000
    energy, states = 15 * random.standard_normal(size), np.arange(size)
    sources, targets = np.append(states[:-1], states[1:]), np.append(states[1:], states[:-1])
    chain = chain_of(size, sources, targets, np.exp(np.minimum(energy[sources] - energy[targets], 0)))
    exact, resistances = special.log_softmax(-energy), np.exp(np.maximum(energy[:-1], energy[1:]))
    assert weigh_wells(chain, exact).errors.max() < 1e-11
    for first, last in np.sort(random.choice(np.argsort(energy)[:50], (10, 2), replace=False)):
        # An error that grows with the resistance passed leaves every state between the two in balance.
        passed = np.append(0, np.cumsum(resistances * (states[1:] > first) * (states[1:] <= last)))
        logs = exact + 1e-6 * passed / passed[-1]
        assert np.abs(chain.imbalance(logs)).max() < 1e-10
        assert weigh_wells(chain, logs).doubt(Team(), logs, chain.imbalance(logs)) > 1e-6


@pytest.mark.parametrize("roughness", [0, 1e-3])
@pytest.mark.parametrize("steps", [30, 3000])
def test_a_wrong_weight_shows_in_full_beyond_a_long_level_pass(either_way, steps, roughness):
    well = np.array([0.0, -10, -20, -10, 0])
    energy = np.concatenate([well, roughness * np.random.default_rng(0).standard_normal(steps), well])
    states = np.arange(len(energy))
    sources, targets = np.append(states[:-1], states[1:]), np.append(states[1:], states[:-1])
    chain = chain_of(len(energy), sources, targets, np.exp(np.minimum(energy[sources] - energy[targets], 0)))
    passed = np.append(0, np.cumsum(np.exp(np.maximum(energy[:-1], energy[1:]))))
    logs = -energy + 1e-6 * passed / passed[-1]
    assert weigh_wells(chain, logs).doubt(Team(), logs, chain.imbalance(logs)) > 1e-6


@pytest.mark.parametrize(("groups", "offset"), [(20, 0), (20, -2e6), (900, 0)])
def test_flows_between_groups_over_the_whole_range_of_rates(either_way, groups, offset):
    random, size = np.random.default_rng(0), 2000
    chain = chain_of(size, *random.integers(size, size=(2, 9000)), 10 ** random.uniform(-320, 150, 9000))
    logs, labels, links = random.uniform(-900, 0, size) + offset, np.arange(size) % groups, chain.inflow.tocoo()
    expected = np.full((2, groups, groups), -np.inf)
    np.logaddexp.at(expected[0], (labels[links.row], labels[links.col]), np.log(links.data) + logs[links.col])
    np.fill_diagonal(expected[0], -np.inf)
    found = Flows(chain.inflow.indptr, chain.inflow.indices, logs, chain.inflow.data).between(groups, labels)
    expected[1][found.targets, found.sources] = found.logs
    np.testing.assert_allclose(*expected, rtol=1e-15, atol=1e-12)


def test_means_and_drifts_of_any_distribution(either_way):
    variables = {"a": (2, 40), "fixed": (3, 3), "b": (-4, 30), "c": (0, 1), "d": (0, 2)}
    steps = [
        {"a": 1},
        {"a": -2, "b": 1},
        {"b": -1},
        {"c": 1},
        {"c": -1, "d": 2},
        {"d": -1},
        {"a": "-(a // 2)", "b": "c"},
    ]
    model = Events(variables, [Event(step, "1 + a") for step in steps], where="a + b < 55")._formulation
    chain, random = model.build(Team()), np.random.default_rng(0)
    listed = ListedDistribution(Team(), chain.grid, chain.keys, *random.random((2, chain.size)))
    points, links = chain.grid.coordinates(chain.keys), sparse.coo_matrix(chain.inflow)
    weights = np.array([listed.probabilities, listed.errors])
    for axis, (values, measure, balance) in enumerate(
        zip(points, model.measures().values(), model.balances(), strict=True)
    ):
        mean = measure.estimate(listed)
        np.testing.assert_allclose(
            [mean.value, mean.error], [weights[0] @ values, weights[1] @ abs(values)], rtol=1e-12
        )
        lengths = values[links.row] - values[links.col]
        expected = [weights[:, links.col] @ (links.data * np.maximum(sign * lengths, 0)) for sign in (1, -1)]
        found = [[listed.mean(balance.inflow), listed.mean(balance.outflow)]]
        for pair in found + ([drifts(chain, listed)[axis]] if kernels.load("sums") else []):
            np.testing.assert_allclose([[each.value, each.error] for each in pair], expected, rtol=1e-12)


@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (-2000.3, 1), (777.7, 1e50), (0, 1e-50), (0, 1e-200)])
def test_imbalance_at_the_edges_of_the_range_of_plain_numbers(offset, unit):
    events = [Event({"x": 1}, unit), Event({"x": -1}, 100 * unit)]
    chain = Events({"x": (0, 101)}, events)._formulation.build(Team())
    logs, expected = offset - np.log(100) * np.arange(102), np.zeros(102)
    logs[100] += np.log(2)
    expected[99:] = 1 / 101, -1 / 2, 1
    np.testing.assert_allclose(chain.imbalance(logs), expected, atol=1e-12)


@pytest.mark.skipif(not kernels.load("plateaus"), reason="needs the compiled kernels")
def test_no_plateau_that_is_not_fed_escapes_the_count_of_peaks():
    random, single = np.random.default_rng(0), 0
    events = [Event({axis: step}, "exp(-(7 * x + 3 * y) % 5)") for axis in "xy" for step in (1, -1)]
    chain = Events({"x": (0, 11), "y": (0, 11)}, events)._formulation.build(Team())
    for roughness in np.geomspace(0.01, 5, 300):
        flows = roughness * random.normal(size=144) - sum(chain.grid.coordinates(chain.keys))
        heights, labels = ((flows - flows.max()) / 3).astype(np.int32), np.empty(144, np.int32)
        graph = *chain.kernel_rows, flows - np.log(chain.outflow), flows - 4, heights
        kernels.run("plateaus", "label_plateaus", *graph, labels, np.empty(144, bool))
        peaks = kernels.run("plateaus", "count_peaks", *graph)
        assert peaks >= min(2, len(set(labels[labels >= 0])))
        single += peaks == 1
    assert 50 < single < 290
