"""On chains with several wells, and on stiff ones, every method is right or exits 3."""

import collections
import json

import numpy as np
import pytest
import reference
import support
import wells
from awkward import generator
from scipy import sparse, special
from support import needs_petsc

import ddqueue
from ddqueue.methods.driver.check import audit
from ddqueue.methods.general.direct import stationary_logs
from ddqueue.methods.job import ChainAnswer
from ddqueue.methods.registry import METHODS
from ddqueue.parallel.team import Team

FAULTS = support.ROOT / "tests/data/faults"
INSTALLED = [name for name, method in METHODS.items() if support.HAS_PETSC or not method.needs_petsc]
# Without a limit, these would spend seconds on each chain before they gave up.
MOST_STEPS = {"sor": 800, "block-gauss-seidel": 300, "nested": 150, "schwarz": 150}
BASELINES = {"sor", "block-gauss-seidel"}


def count_right(problems, methods):
    """For each method, how many problems it fits and how many it solves. A wrong number or range fails."""
    fitted, right = collections.Counter(), collections.Counter()
    for model, exact in problems:
        promised = {name: value for name, value in exact.items() if abs(value) >= 1e-100}
        for method in methods:
            options = {"max_iterations": MOST_STEPS[method]} if method in MOST_STEPS else {}
            try:
                solution = ddqueue.solve(model, method, options=options)
            except ddqueue.MethodError:
                continue
            except ddqueue.ConvergenceError:
                pass
            else:
                support.assert_measures(solution, promised, unresolved_below=np.inf)
                right[method] += all(solution.measures[name] is not None for name in promised)
            fitted[method] += 1
    return fitted, right


@pytest.mark.parametrize("gridded", [True, False])
def test_landscapes(gridded):
    seeds = range(8, 16) if gridded else range(16, 24)
    fitted, right = count_right((wells.landscape(seed, gridded) for seed in seeds), INSTALLED)
    assert {"direct", "aggregation", "nested", "sor"} <= set(fitted)
    assert all(right[method] >= 0.75 * len(seeds) for method in set(fitted) - BASELINES), right


def wells_beyond_a_level_pass(seed):
    random = np.random.default_rng(seed)
    states, width = np.arange(random.integers(100, 700)), random.integers(3, 12)
    energy = sum(
        -random.uniform(3, 40) * np.maximum(1 - np.abs(states - centre) / width, 0)
        for centre in (width, states[-1] - width)
    )
    rises = np.diff(energy) / 2
    rates = sparse.diags([np.exp(-rises), np.exp(rises)], [1, -1], format="csr")
    labels = {f"at_{state}": [int(state)] for state in (width, len(states) // 2, states[-1] - width)}
    exact = special.softmax(-energy)
    model = ddqueue.MarkovChain(rates - sparse.diags(rates @ np.ones(len(states))), layout="rows", labels=labels)
    return model, {name: exact[state] for name, (state,) in labels.items()}


def test_a_long_level_pass_hides_no_error():
    assert count_right(map(wells_beyond_a_level_pass, range(320, 400)), ["aggregation"])[1]["aggregation"] >= 40


def test_stiff_networks():
    fitted, right = count_right(map(wells.stiff_network, range(25)), INSTALLED)
    assert set(fitted) == set(INSTALLED) - {"mva", "product-form", "qbd"}
    assert all(right[method] >= (1 if method in BASELINES else 0.4 * count) for method, count in fitted.items()), right


def landscapes_on_ranks():
    problems = (wells.landscape(seed, gridded=seed < 14) for seed in range(12, 16))
    return count_right(problems, ["multilevel", "nested", "schwarz"])[1]


@needs_petsc
def test_wells_on_different_ranks():
    right = support.on_ranks(2, landscapes_on_ranks, timeout=120)[0]
    assert len(right) == 3 and min(right.values()) >= 3, right


@pytest.mark.parametrize("method", ["nested", pytest.param("schwarz", marks=needs_petsc)])
def test_a_well_that_one_box_of_the_coarse_level_hides(method):
    done = support.call_ddqueue("solve", FAULTS / "two-wells.toml", "--method", method, "--json")
    assert done.returncode == 0, done.stderr
    support.assert_measures(json.loads(done.stdout), {"x.mean": 6.56333133223977, "y.mean": 5.873337335520458})


def test_sor_from_a_guess_that_one_state_swamps():
    network = ddqueue.load(FAULTS / "slow-sor.toml")
    exact = {"a.loss_probability": 1.90245446945352e-22, "b.mean_wait": 1.4291495444429357e-29}
    support.assert_measures(ddqueue.solve(network, "sor"), exact | ddqueue.solve(network, "direct").measures)


def test_aggregation_on_a_stiff_graph_whose_cycles_leave_a_state_out_of_balance():
    random = np.random.default_rng(342)
    size = int(random.integers(10, 300))
    ring, others = np.arange(size), random.integers(0, size, 2 * size)
    targets = np.append(ring + 1, others + random.integers(-6, 7, 2 * size)) % size
    rates = np.zeros((size, size))
    decades = random.choice([4, 10, 30])
    np.add.at(rates, (np.append(ring, others), targets), 10 ** random.uniform(-decades, 0, 3 * size))
    labels = {f"state{state}": [state] for state in range(size)}
    exact = dict(zip(labels, reference.stationary(rates), strict=True))
    chain = ddqueue.MarkovChain(generator(rates), layout="rows", labels=labels)
    fitted, right = count_right([(chain, exact)], ["aggregation", "auto"])
    assert fitted["aggregation"] == right["auto"] == 1


def test_a_lost_well_fails_the_check_whatever_errors_its_method_admits():
    chain = ddqueue.load(FAULTS / "two-wells.toml")._formulation.build(Team())
    x, y = chain.grid.coordinates(chain.keys)
    lost = 10.46 * ((x - 4) ** 2 + (y - 11) ** 2) + 2.78 < 14.13 * ((x - 7) ** 2 + (y - 5) ** 2) + 1.01
    logs = stationary_logs(chain.inflow.T)
    assert audit(chain, ChainAnswer(logs, 0.0))[0].relative_errors.max() < 1e-10
    with pytest.raises(ddqueue.ConvergenceError, match="not settled"):
        audit(chain, ChainAnswer(logs - 35 * lost, 0.01 * lost))
