import json

import numpy as np
import pytest
import reference
from scipy import sparse
from support import (
    BENCH,
    CASES,
    CHAINS,
    MOST_GROWTH,
    PLAIN_NETWORKS,
    assert_measures,
    assert_steps_level_off,
    call_ddqueue,
    case_id,
    cases,
    load_case,
    needs_petsc,
    on_ranks,
    run_ddqueue,
    solve_cases,
)

import ddqueue
from ddqueue import Network, Queue, Source
from ddqueue.methods.general.multilevel.gmres import Gmres
from ddqueue.parallel.team import Team

NAMES = (*PLAIN_NETWORKS, "mmpp", "negative", "hedging", "shared-buffer")


@needs_petsc
@pytest.mark.parametrize("ranks", [1, 2, 3, 4])
def test_cases_on_real_ranks(ranks):
    for method in ("multilevel", "auto"):
        results = solve_cases(ranks, method, *NAMES)
        for row in cases(*NAMES):
            assert results[case_id(row)]["ranks"] == ranks
            assert_measures(results[case_id(row)], row["measures"])


@pytest.mark.parametrize("row", cases(*NAMES), ids=case_id)
def test_the_tightest_tolerance_without_petsc(row):
    # The expected values have 13 digits. Rounding keeps the test for wells from proving twelve for the stiff model.
    tol = 1e-11 if row["model"] == "stiff.toml" else 1e-12
    assert_measures(ddqueue.solve(load_case(row), "aggregation", tol=tol), row["measures"], tol=tol + 5e-13)


def _random_networks(method, seeds):
    return [ddqueue.solve(reference.random_network(seed, seed % 2, 5), method).measures for seed in seeds]


@needs_petsc
@pytest.mark.parametrize("ranks", [1, 3])
def test_random_networks_match_the_reference(ranks):
    seeds = range(20 * ranks, 20 * ranks + 20)
    for seed, measures in zip(seeds, on_ranks(ranks, _random_networks, "multilevel", seeds)[0], strict=True):
        expected, _ = reference.solve_network(reference.random_network(seed, seed % 2, 5))
        assert measures == pytest.approx(expected, rel=1e-8, abs=0), seed


def _stiff_network(seed):
    """A few thousand states, with time scales up to eight orders apart and tails below 1e-100."""
    random = np.random.default_rng(seed)
    names, queues = "abc"[: 2 + seed % 2], {}
    for name in names:
        capacity, speed = int(random.integers(30, 80)) // (len(names) - 1) ** 2, 10 ** random.uniform(-4, 4)
        servers = int(random.choice([1, 3, capacity]))
        queues[name] = Queue(
            capacity=capacity,
            servers=servers,
            service_rate=speed / servers,
            arrival_rate=speed * 10 ** random.uniform(-1.5, 0.7),
            overflow=[other for other in names if other != name and random.random() < 0.4],
            routing={other: random.uniform(0, 0.45) for other in names if other != name and random.random() < 0.4},
        )
    return Network(queues)


def _assert_estimate_covers_the_error(model, method="aggregation"):
    exact, found = (ddqueue.solve(model, name)._distribution for name in ("direct", method))
    assert np.all(np.abs(found.logs - exact.logs) <= found.relative_errors + exact.relative_errors)
    assert found.relative_errors[exact.logs > -230].max() <= 1e-8


@pytest.mark.parametrize("seed", range(16))
def test_every_probability_is_within_its_estimated_error(seed):
    _assert_estimate_covers_the_error(_stiff_network(seed))


def test_errors_in_the_far_tail_are_within_their_estimate():
    first = Queue(capacity=188, arrival_rate=0.10456, service_rate=1.73006, routing={"b": 0.97602})
    _assert_estimate_covers_the_error(Network({"a": first, "b": Queue(capacity=86, servers=4, service_rate=0.24876)}))


@pytest.mark.parametrize("method", ["aggregation", pytest.param("schwarz", marks=needs_petsc)])
@pytest.mark.parametrize("seed", range(8))
def test_a_good_guess_hides_no_error_of_the_slow_queue(seed, method):
    random = np.random.default_rng(seed)
    fast, slow = 10 ** random.uniform(2, 3), random.uniform(0.5, 2)
    queues = {
        "a": Queue(capacity=66, servers=3, service_rate=fast / 3, arrival_rate=fast * random.uniform(0.1, 2)),
        "b": Queue(capacity=164, service_rate=slow, arrival_rate=slow * random.uniform(0.2, 1.5)),
    }
    _assert_estimate_covers_the_error(Network(queues), method)


@pytest.mark.parametrize("switching", [1e-5, 1e-11, 1e-25])
def test_sources_that_hardly_ever_switch(switching):
    source = Source(rate=0.7, on_to_off=switching, off_to_on=2 * switching, count=2)
    first = Queue(capacity=30, service_rate=1, arrival_rate=0.3, sources=[source], overflow=["b"])
    _assert_estimate_covers_the_error(Network({"a": first, "b": Queue(capacity=20, service_rate=1, arrival_rate=0.5)}))


def test_a_long_queue_at_zero_drift_leaks_no_probability():
    size = 50_000
    rates = {"arrival_rate": 0.1, "service_rate": 0.1 * (1 + 1e-5)}
    load = np.longdouble(rates["arrival_rate"]) / np.longdouble(rates["service_rate"])
    weights = load ** np.arange(size + 1)
    solution = ddqueue.solve(Network({"q": Queue(capacity=size, **rates)}), "aggregation", tol=1e-10)
    assert solution.measures["q.full_probability"] == pytest.approx(
        float(weights[-1] / weights.sum()), rel=1e-10, abs=0
    )


def two_wells(side, slope):
    """A walk on a square that slides into two corners, with cycles that leave it no product form."""
    x, y = np.divmod(np.arange(side**2), side)
    height, random = np.minimum(x + y, 2 * side - 2 - x - y + 0.7) * slope, np.random.default_rng(side)
    pairs = [(x < side - 1, side), (x > 0, -side), (y < side - 1, 1), (y > 0, -1)]
    sources = np.concatenate([np.flatnonzero(inside) for inside, _ in pairs])
    targets = np.concatenate([np.flatnonzero(inside) + step for inside, step in pairs])
    rates = np.exp((height[sources] - height[targets]) / 2) * random.uniform(0.8, 1.2, len(sources))
    matrix = sparse.csr_matrix((rates, (sources, targets)))
    return matrix - sparse.diags(np.asarray(matrix.sum(axis=1)).ravel())


@pytest.mark.parametrize(("side", "slope"), [(8, 8.0), (20, 0.5), (20, 3.0), (30, 1.0)])
def test_two_wells_get_their_weights(side, slope):
    generator = two_wells(side, slope)
    found = ddqueue.solve(generator, "aggregation").distribution()
    assert found == pytest.approx(reference.stationary(generator.toarray()), rel=1e-8, abs=0)


def _wells_on_ranks():
    return [
        ddqueue.solve(chain, "multilevel").distribution() for chain in (CHAINS / "two-wells.tra", two_wells(20, 3.0))
    ]


@needs_petsc
def test_two_wells_on_three_ranks():
    line, square = on_ranks(3, _wells_on_ranks)[0]
    assert line == pytest.approx(ddqueue.solve(CHAINS / "two-wells.tra", "direct").distribution(), rel=1e-8, abs=0)
    assert square == pytest.approx(reference.stationary(two_wells(20, 3.0).toarray()), rel=1e-8, abs=0)


# A square, an L shape and a cube, each with about 16 times the states at its last size as at its first.
GROWING = {
    BENCH / "overflow2.toml": (64, 128, 256),
    CASES / "jumping.toml": (48, 96, 192),
    CASES / "tandem3.toml": (12, 19, 30),
}


def _solve_growing(method):
    return {
        path: [ddqueue.solve(ddqueue.load(path, {"n": n}), method).to_dict() for n in sizes]
        for path, sizes in GROWING.items()
    }


@needs_petsc
def test_steps_do_not_grow_with_the_size_or_the_ranks():
    exact = _solve_growing("direct")
    alone, shared = (on_ranks(ranks, _solve_growing, "multilevel")[0] for ranks in (1, 8))
    for path in GROWING:
        for results in (alone[path], shared[path]):
            assert_steps_level_off([result["iterations"] for result in results], ceiling=35)
            for result, expected in zip(results, exact[path], strict=True):
                assert_measures(result, expected["measures"])
        assert shared[path][-1]["iterations"] <= MOST_GROWTH * alone[path][-1]["iterations"]


def test_the_cycle_is_stable_on_a_long_steep_grid():
    first = Queue(capacity=300, arrival_rate=10, service_rate=11, routing={"b": 1})
    solution = ddqueue.solve(Network({"a": first, "b": Queue(capacity=2500, service_rate=10)}), "aggregation")
    # No step may exceed the depth of the tail, which is about 300 log(11/10), many times over.
    assert max(solution.history) < 300 and solution.iterations < 40


def test_gmres_sees_past_a_large_constant_on_millions_of_states():
    size = 4_000_000
    kept = np.linspace(-0.3, 0.3, size, dtype=np.float32)
    exact = np.linspace(-1, 1, size, dtype=np.float32)

    def propagate(error):
        return kept * error + np.float32(70 * error.std())

    found = Gmres(Team(), size, 12).solve(propagate, exact - propagate(exact), 1e-5, 12, lambda residual: None)
    assert np.ptp(found - exact) < 1e-3


def test_too_few_steps_is_exit_3_and_no_number():
    done = call_ddqueue("solve", CASES / "tandem3.toml", "--method", "aggregation", "--option", "max_iterations=3")
    assert (done.returncode, done.stdout) == (3, "")
    assert "max_iterations = 3" in done.stderr


@needs_petsc
def test_petsc_prints_nothing_unasked_and_never_among_the_results():
    solve = "solve", CASES / "tandem3.toml", "--method", "multilevel", "--json", "--quiet"
    plain, logged = run_ddqueue(*solve), run_ddqueue(*solve, env={"PETSC_OPTIONS": "-log_view"})
    assert plain.stderr == "" and "PETSc Performance Summary" in logged.stderr
    assert json.loads(logged.stdout)["measures"] == json.loads(plain.stdout)["measures"]


@pytest.mark.parametrize("steepness", [1, 4, 10])
def test_a_landscape_of_hundreds_of_wells(steepness):
    """A Metropolis walk on a torus with random heights, whose weights are exp(−height)."""
    random, points = np.random.default_rng(steepness), np.arange(7**4).reshape([7] * 4)
    heights = 3 * steepness * random.standard_normal(points.size)
    sources = np.tile(points.ravel(), 8)
    targets = np.concatenate([np.roll(points, step, axis).ravel() for axis in range(4) for step in (1, -1)])
    rates = sparse.csr_matrix((np.exp(np.minimum(heights[sources] - heights[targets], 0)), (sources, targets)))
    found = ddqueue.solve(rates - sparse.diags(rates @ np.ones(points.size)), "aggregation").distribution()
    weights = np.exp(heights.min() - heights)
    assert found == pytest.approx(weights / weights.sum(), rel=1e-8, abs=0)
