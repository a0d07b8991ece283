import dataclasses
import subprocess
import sys

import numpy as np
import pytest
import reference
import support
from exact_chains import landscape, log_elimination, misses, random_rates, two_wells
from scipy import sparse

import ddqueue
from ddqueue import Event, Events, Network, Queue, kernels
from ddqueue.methods.general import direct
from ddqueue.methods.general.direct import banded, dissection, frontal, fronts, memory, orderings, stationary, superlu
from ddqueue.methods.general.direct.exits import FewExits
from ddqueue.methods.general.direct.graph import Graph, Ordering
from ddqueue.methods.general.direct.sheets import by_sheets
from ddqueue.methods.job import Job
from ddqueue.parallel import launch
from ddqueue.parallel.team import Team

needs_kernels = pytest.mark.skipif(not stationary.compiled(), reason="needs the compiled kernels")


@pytest.fixture(params=[pytest.param("compiled", marks=needs_kernels), "plain"])
def either_build(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(stationary, "compiled", lambda: False)


@pytest.fixture
def plain_build(monkeypatch):
    monkeypatch.setattr(stationary, "compiled", lambda: False)


@pytest.mark.parametrize("row", support.cases(*support.PLAIN_NETWORKS, "mmpp", "negative"), ids=support.case_id)
def test_exact_cases(row, either_build):
    support.assert_measures(ddqueue.solve(support.load_case(row), "direct"), row["measures"], 1e-10)


@pytest.mark.parametrize("seed", range(12))
def test_random_networks(seed, either_build):
    network = reference.random_network(seed, bursts=seed % 2, largest=5)
    support.assert_measures(ddqueue.solve(network, "direct"), reference.solve_network(network)[0], 1e-11)


@pytest.fixture(params=["elimination", "elimination_avx2", "elimination_avx512"])
def each_build(request, monkeypatch):
    if not kernels.load(request.param) or (
        request.param != "elimination" and not kernels.run(request.param, "runs_here")
    ):
        pytest.skip("this processor or compiler lacks that build")
    monkeypatch.setattr(frontal, "kernel_build", lambda: request.param)


@pytest.mark.parametrize("orders", [2, 300])
@pytest.mark.parametrize("seed", range(12))
def test_every_ordering_gives_the_dense_answer(seed, orders, each_build, monkeypatch):
    monkeypatch.setattr(fronts, "forgetting_limit", lambda multipliers: multipliers // 4 * (seed % 2))
    rates = random_rates(seed, 2 + seed**2, orders)
    graph, exact, random = Graph(rates), log_elimination(rates), np.random.default_rng(seed)
    starts = np.unique([0, *random.integers(graph.states, size=seed)])
    for ordering in (
        orderings.Band(graph, ()).ordering,
        dissection.dissect(graph, dissection.distances_from_corners(graph)),
        dissection.dissect(graph, [random.integers(9, size=graph.states)]),
        orderings.minimum_degree(graph, np.inf),
        Ordering.of(random.permutation(graph.states), starts, np.zeros(graph.states, bool)),
    ):
        assert sorted(ordering.order) == list(range(graph.states))
        assert misses(frontal.eliminate(fronts.Fronts.of(graph, ordering, np.inf)), exact).max() < 1e-13 * orders


@needs_kernels
@pytest.mark.parametrize("with_coordinates", [True, False])
@pytest.mark.parametrize("barrier", [0, 30, 3000])
@pytest.mark.parametrize("shape", [(5000,), (3000, 3), (90, 100), (40, 12, 11)], ids=str)
def test_wells_and_tails_keep_their_digits(shape, barrier, with_coordinates):
    exact = two_wells(shape, barrier)
    rates, coordinates = landscape(exact)
    assert misses(direct.stationary_logs(rates, coordinates * with_coordinates), exact).max() < 1e-11


@pytest.mark.parametrize("barrier", [1, 700])
def test_large_fronts_with_and_without_blas(barrier, each_build):
    exact = two_wells((40, 23, 23), barrier)
    rates, coordinates = landscape(exact)
    found = orderings.best_fronts(Graph(rates), coordinates)
    assert found.pivots.max() > 2 * fronts.WIDEST_PANEL and found.border_sizes.max() > 512
    assert frontal._gemm()
    for seconds in 0, np.inf:
        assert misses(frontal.eliminate(dataclasses.replace(found, seconds=seconds)), exact).max() < 1e-11


def three_stations_in_a_ring(customers, speeds):
    """The rates, coordinates and Gordon and Newell's log probabilities. No step can be taken back."""
    first, second = np.nonzero(np.add.outer(np.arange(customers + 1), np.arange(customers + 1)) <= customers)
    counts, numbers = (first, second, customers - first - second), np.zeros((customers + 1,) * 2, int)
    numbers[first, second] = np.arange(len(first))
    rates = sparse.csr_matrix((len(first),) * 2)
    for count, speed, step in zip(counts, speeds, [(-1, 1), (0, -1), (1, 0)], strict=True):
        busy = np.flatnonzero(count)
        targets = numbers[first[busy] + step[0], second[busy] + step[1]]
        rates += sparse.csr_matrix((np.full(len(busy), speed), (busy, targets)), rates.shape)
    return rates, [first, second], -np.log(np.divide(speeds, speeds[0])) @ counts


@pytest.mark.parametrize("forgotten", [0, 0.01, 0.3])
@pytest.mark.parametrize("speeds", [(1, 1.1, 1.2), (1, 30, 900), (1e-9, 1, 1e4), (1e-170, 1e-169, 1e-168)], ids=str)
def test_circling_flow_keeps_its_digits_with_terms_absorbed_and_borders_lumped(
    speeds, forgotten, each_build, monkeypatch
):
    monkeypatch.setattr(fronts, "forgetting_limit", lambda multipliers: int(forgotten * multipliers))
    rates, coordinates, exact = three_stations_in_a_ring(160, speeds)
    assert misses(frontal.eliminate(orderings.best_fronts(Graph(rates), coordinates)), exact).max() < 1e-11


def test_a_dense_chain_of_wild_rates_falls_back_on_narrow_panels(each_build):
    random = np.random.default_rng(0)
    rates = sparse.csr_matrix(10 ** random.uniform(-300, 300, (300, 300)))
    one_block = Ordering.of(np.arange(300), np.zeros(1, int), np.zeros(300, bool))
    assert (
        misses(frontal.eliminate(fronts.Fronts.of(Graph(rates), one_block, np.inf)), log_elimination(rates)).max()
        < 1e-11
    )


@needs_kernels
def test_exponents_are_taken_only_if_they_are_needed_and_free(monkeypatch):
    monkeypatch.setattr(frontal, "require_memory", lambda *given: 0.0)
    exact = two_wells((60, 60), 3)
    assert misses(direct.stationary_logs(*landscape(exact)), exact).max() < 1e-12
    with pytest.raises(ddqueue.MethodError, match="eliminating 3,600 states needs about"):
        direct.stationary_logs(*landscape(two_wells((60, 60), 3000)))


@needs_kernels
@pytest.mark.parametrize("orders", [2, 300])
@pytest.mark.parametrize("seed", range(12))
def test_path_compression_gives_the_dense_answer_in_any_order(seed, orders):
    rates = random_rates(seed, 2 + seed**2, orders)
    graph = Graph(rates)
    plan = FewExits(np.random.default_rng(seed).permutation(graph.states).astype(np.int32), 1000, 0)
    assert misses(plan.eliminate(graph), log_elimination(rates)).max() < 1e-13 * orders


def retrial_queue(servers, orbit, phases, load):
    """Rates, with the orbit growing only while all servers are busy."""
    states = np.arange((servers + 1) * orbit * phases).reshape(servers + 1, orbit, phases)
    busy, waiting, phase = np.indices(states.shape)
    arrivals = load * servers * (1 + phase) / phases
    moves = [
        (states[:-1], states[1:], arrivals[:-1]),
        (states[1:], states[:-1], busy[1:]),
        (states[-1, :-1], states[-1, 1:], arrivals[-1, :-1]),
        (states[:-1, 1:], states[1:, :-1], 0.1 * waiting[:-1, 1:]),
        (states, np.roll(states, 1, 2), 0.01 + 0 * phase),
    ]
    sources, targets, rates = (np.concatenate([part.ravel() for part in column]) for column in zip(*moves, strict=True))
    return sparse.csr_matrix((rates, (sources, targets)))


@needs_kernels
@pytest.mark.parametrize(("phases", "load"), [(1, 0.9), (1, 1e-3), (2, 1.2)])
@pytest.mark.parametrize("backwards", [False, True])
def test_a_retrial_queue_has_few_exits_however_it_is_numbered(phases, load, backwards):
    rates = retrial_queue(120, 200, phases, load)
    graph = Graph(rates[::-1, ::-1] if backwards else rates)
    plan = FewExits.of(graph)
    assert plan.exits < 4 * phases
    assert misses(plan.eliminate(graph), frontal.eliminate(orderings.best_fronts(graph))).max() < 1e-10


@pytest.mark.parametrize(("leaving", "changes"), [("a == 0", 1), (None, 3199)])
def test_phases_that_meet_only_on_an_edge_do_not_take_turns_in_a_block(leaving, changes):
    moves = [Event({"a": 1}, 1), Event({"a": -1}, 1), Event({"at": -1}, 1), Event({"at": 1}, 1, leaving)]
    chain = Job(Events({"a": (0, 1599), "at": (0, 1)}, moves), Team()).chain
    axes = chain.grid.coordinates(chain.keys)
    one_block = Ordering.of(np.lexsort(axes[::-1]), np.zeros(1, int), np.zeros(chain.size, bool))
    order = by_sheets(one_block, Graph(chain.inflow.T), axes).order
    assert np.count_nonzero(np.diff(axes[1][order])) == changes
    assert (np.diff(axes[0][order[axes[1][order] == 0]]) == 1).all()


@needs_kernels
def test_fronts_take_over_where_few_exits_were_forecast_wrongly(monkeypatch):
    exact = two_wells((40, 40), 30)
    wrong = FewExits(np.arange(1600, dtype=np.int32), 1, 0)
    monkeypatch.setattr(FewExits, "of", lambda graph: wrong)
    monkeypatch.setattr(orderings, "_WORTH_TRYING", np.inf)
    rates = landscape(exact)[0]
    assert orderings.best_plan(Graph(rates)) is wrong and wrong.eliminate(Graph(rates)) is None
    assert misses(direct.stationary_logs(rates), exact).max() < 1e-12


@needs_kernels
@pytest.mark.parametrize("shape", [(300, 300), (3000, 30), (32, 32, 32), (150, 150, 3)], ids=str)
def test_the_forecast_from_the_graph_is_close_to_the_symbolic_phase(shape):
    rates = landscape(np.zeros(shape))[0]
    job = Job(ddqueue.MarkovChain(rates - sparse.diags(rates @ np.ones(rates.shape[0])), layout="rows"), Team())
    cost, found = direct.cost(job), orderings.best_fronts(Graph(rates))
    preparing = 0.002 + 1e-7 * job.states + 2e-8 * rates.nnz
    assert 0.7 < (cost.seconds - preparing) / (found.seconds + 2e-7 * job.states) < 1.4
    assert 0.7 < cost.fallback_bytes / fronts.Layout(found).bytes < 2


@pytest.mark.parametrize("scale", [5e-324, 1e-200, 1e200])
def test_the_unit_of_time_does_not_matter(scale, either_build):
    if scale < 1e-300 and np.finfo(np.longdouble).minexp == np.finfo(float).minexp and not stationary.compiled():
        pytest.skip("needs a wider long double")
    rates = sparse.csr_matrix([[0, 3, 0], [1, 0, 2], [4, 1, 0]]) * scale
    assert misses(direct.stationary_logs(rates), np.log([13, 15, 6])).max() < 1e-14


def test_a_generator_may_keep_its_diagonal(either_build):
    exact = two_wells((30, 30), 3)
    rates = landscape(exact)[0]
    assert misses(direct.stationary_logs(rates - sparse.diags(rates @ np.ones(900))), exact).max() < 1e-12
    assert direct.stationary_logs(sparse.csr_matrix((1, 1))).tolist() == [0]


@pytest.mark.parametrize(
    "rates", [[[0, 1], [0, 0]], [[0, 0], [1, 0]], [[0, 0], [0, 0]], np.kron(np.eye(2), [[1] * 2] * 2)]
)
def test_a_reducible_chain_is_refused(rates, either_build):
    with pytest.raises(ddqueue.ConvergenceError, match="lead to each other"):
        direct.stationary_logs(sparse.csr_matrix(rates))


@needs_kernels
@pytest.mark.parametrize("tol", [1e-8, 1e-12])
@pytest.mark.parametrize("load", [0.3, 0.99993, 1.0001])
def test_errors_are_honest_on_a_long_line(load, tol):
    states = 100_000
    rates = sparse.diags([np.full(states - 1, 0.7 * load), np.full(states - 1, 0.7)], [1, -1])
    exact = np.arange(states) * np.log1p((np.longdouble(0.7 * load) - 0.7) / 0.7)
    logs, errors = stationary.logs_and_errors(rates, [], tol)
    assert (misses(logs, exact) <= errors).all()
    assert np.average(errors, weights=np.exp(logs)) < tol


@needs_kernels
def test_orderings_are_near_the_best():
    def flops(rates, coordinates=()):
        found = orderings.best_fronts(Graph(rates), coordinates)
        return fronts.front_flops(found.pivots, found.border_sizes).sum()

    rates, coordinates = landscape(np.zeros((200, 200)))
    shuffle = np.random.default_rng(0).permutation(40_000)
    to_one_state = sparse.csr_matrix((np.ones(40_000), (shuffle, 0 * shuffle)), rates.shape)
    # Dissection along the axes takes 39 n³, and the band 2 n⁴.
    assert flops(rates, coordinates) < 20 * 200**3
    assert flops(rates + to_one_state, coordinates) < 20 * 200**3
    assert flops(rates[shuffle][:, shuffle]) < 25 * 200**3
    children = np.arange(1, 40_000)
    tree = sparse.csr_matrix((np.ones(39_999), (children, (children - 1) // 2)), rates.shape)
    assert flops(tree + tree.T) < 1000 * 40_000


@needs_kernels
@pytest.mark.parametrize(
    ("capacities", "batch"),
    [([50_000], 1), ([5000], 100), ([4, 9000], 1), ([200, 200], 1), ([24] * 3, 1), ([4] * 5, 1)],
)
def test_the_forecast_is_close_to_the_symbolic_phase(capacities, batch):
    queue = {"arrival_rate": 1, "service_rate": 2, "batch": [1] * batch}
    job = Job(Network({f"q{k}": Queue(capacity=size, **queue) for k, size in enumerate(capacities)}), Team())
    cost = direct.cost(job)
    assert job._chain is None
    found = orderings.best_fronts(Graph(job.chain.inflow.T), job.chain.grid.coordinates(job.chain.keys))
    preparing = 0.002 + 1e-7 * job.states + 2e-8 * job.chain.inflow.nnz
    assert 0.5 < cost.seconds / (preparing + found.seconds) < 1.5
    assert 0.5 < cost.bytes_per_rank / (fronts.Layout(found).bytes + 24 * job.chain.inflow.nnz) < 2.5


def test_a_huge_grid_is_refused_before_it_is_built():
    queues = {name: Queue(capacity=999, arrival_rate=1, service_rate=2) for name in "abc"}
    with pytest.raises(ddqueue.MethodError, match="1,000,000,000 states need about"):
        ddqueue.solve(Network(queues), "direct")


@needs_kernels
def test_too_little_memory_is_refused_after_the_symbolic_phase(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda team: 1e6)
    with pytest.raises(ddqueue.MethodError, match="eliminating 15,625 states needs about"):
        direct.stationary_logs(*landscape(np.zeros((25, 25, 25))))


def test_without_kernels_lu_resolves_tails_and_owns_up_to_underflow(plain_build, monkeypatch):
    monkeypatch.setattr(banded, "_MOST_SECONDS", 0)
    exact = -4.0 * np.abs(np.indices((120, 120)) - 110).sum(axis=0)
    logs, errors = stationary.logs_and_errors(*landscape(exact), 1e-8)
    shown = exact.ravel() > -650
    assert misses(logs, exact)[shown].max() < errors[shown].max() < 1e-10
    assert (errors[exact.ravel() < -710] >= 1).all()


def test_without_kernels_wells_go_to_the_band_or_are_refused(plain_build, monkeypatch):
    monkeypatch.setattr(superlu, "seconds", lambda graph: 0)
    exact = two_wells((130, 60), 3000)
    rates, coordinates = landscape(exact)
    assert misses(direct.stationary_logs(rates, coordinates), exact).max() < 1e-11
    monkeypatch.setattr(banded, "_MOST_SECONDS", 0)
    for barrier in 14, 30, 3000:
        with pytest.raises(ddqueue.ConvergenceError, match="not safe"):
            direct.stationary_logs(*landscape(two_wells((130, 60), barrier)))


def test_a_small_model_does_not_load_blas():
    program = (
        "import sys, ddqueue; from ddqueue.methods.general.direct import frontal;"
        "ddqueue.solve(sys.argv[1], 'direct'); sys.exit(frontal._gemm.cache_info().currsize)"
    )
    subprocess.run([sys.executable, "-c", program, support.CASES / "overflow3.toml"], check=True, timeout=120)


def _solve_and_fail():
    results = support._solve_cases(["jumping", "far-tail"], "direct", {})
    tiny = ddqueue.solve(Network({"q": Queue(capacity=1, arrival_rate=1, service_rate=3)}), "direct")

    def refuse(*arguments):
        raise ddqueue.MethodError("no room on rank 0")

    direct.logs_and_errors = refuse
    with pytest.raises(ddqueue.MethodError, match="no room on rank 0"):
        ddqueue.solve(support.CASES / "jumping.toml", "direct")
    return results, tiny.measures["q.full_probability"]


@support.needs_petsc
def test_ranks_share_the_answer_and_the_error():
    for results, full in support.on_ranks(3, _solve_and_fail):
        assert full == pytest.approx(0.25, rel=1e-14, abs=0)
        for row in support.cases("jumping", "far-tail"):
            support.assert_measures(results[support.case_id(row)], row["measures"], 1e-10)


def _look_at_shared_chains():
    forecast, gathered = sys.modules["ddqueue.methods.general.direct.forecast"], []
    forecast._MOST_GATHERED, gather = 0, forecast.on_first_rank
    forecast.on_first_rank = lambda chain: gathered.append(chain) or gather(chain)
    children = np.arange(1, 40_000)
    tree = sparse.csr_matrix((np.ones(39_999), (children, (children - 1) // 2)), (40_000, 40_000))
    chains = {
        "retrial": retrial_queue(200, 300, 1, 0.9),
        "tree": tree + tree.T,
        "ring": three_stations_in_a_ring(250, (1, 2, 3))[0],
        "cube": landscape(np.zeros((30, 30, 30)))[0],
    }
    found = {}
    for name, rates in chains.items():
        model = ddqueue.MarkovChain(rates - sparse.diags(rates @ np.ones(rates.shape[0])), layout="rows")
        gathered.clear()
        shared, alone = (direct.cost(Job(model, team)).seconds for team in (Team(launch.world()), Team()))
        found[name] = bool(gathered), shared / alone
    return found


@needs_kernels
@support.needs_petsc
def test_ranks_look_at_the_whole_chain_only_where_it_may_hide_a_cheap_order():
    for found in support.on_ranks(2, _look_at_shared_chains, timeout=60):
        assert [name for name, (gathered, _) in found.items() if gathered] == ["retrial", "tree"]
        assert 0.8 < found["retrial"][1] < 1.25 and 0.8 < found["tree"][1] < 1.25
