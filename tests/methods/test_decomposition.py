"""`nested` and `schwarz`: exact answers on real ranks, awkward chains, honest errors and step counts."""

import importlib
import re

import numpy as np
import pytest
import reference
import support
from overflow_networks import LastIterate
from scipy import sparse
from support import needs_petsc

import ddqueue
from ddqueue.chain.chain import Chain
from ddqueue.chain.grid import Axis, Grid
from ddqueue.methods.decomposition import nested
from ddqueue.methods.decomposition.blocks import default_parts
from ddqueue.methods.decomposition.nested.dissection import dissect
from ddqueue.methods.decomposition.nested.levels import first_ranks
from ddqueue.methods.decomposition.two_level.factors import Factors
from ddqueue.methods.decomposition.two_level.reach import Reach
from ddqueue.methods.general.multilevel.equations import Equations
from ddqueue.methods.job import Job
from ddqueue.methods.options import parse_options
from ddqueue.methods.registry import METHODS
from ddqueue.parallel import launch
from ddqueue.parallel.team import Team

RANKS = [1, 2, 3, 4]
PLAIN = {"accelerate": False}
VARIANTS = [
    ("nested", {}),
    ("nested", {"parts": "3,2"}),
    ("nested", {"parts": "2,2,3,2"}),
    ("nested", {"parts": 1}),
    ("nested", {"parts": "1000,1000"}),
    ("nested", {"parts": 3, **PLAIN}),
    ("schwarz", {"subdomains": 1}),
    ("schwarz", {"subdomains": 7, "overlap": 0}),
    ("schwarz", {"subdomains": 1000, "overlap": 3}),
    ("schwarz", {"subdomains": 5, "coarse": False}),
    ("schwarz", {"subdomains": 5, "boundary": "mixed"}),
    ("schwarz", {"subdomains": 5, "boundary": "neumann"}),
    ("schwarz", {"subdomains": 3, "boundary": "neumann", "overlap": 2}),
]


def overflow2(n):
    return ddqueue.load(support.BENCH / "overflow2.toml", {"n": n})


def line(ups, downs):
    return np.diag(ups, 1) + np.diag(downs, -1)


def awkward_rates():
    """rates[i, j] leads from i to j."""
    random = np.random.default_rng(1)
    ring = np.roll(np.diag(random.uniform(0.5, 2, 30)), 1, axis=1)
    resets = line(np.ones(59), np.zeros(59))
    resets[:-1, -1] += 0.3
    resets[-1, 0] = 1
    scattered = ring + (random.random((30, 30)) < 0.1) * 10 ** random.uniform(-4, 2, (30, 30)) * (1 - np.eye(30))
    # A ring of layers with unequal numbers of states: periodic, and equal flows are not its answer.
    layer = np.repeat(np.arange(9), [1, 2, 7, 5, 1, 3, 6, 2, 4])
    layers = (layer[None, :] == (layer[:, None] + 1) % 9) * random.uniform(0.5, 2, (31, 31))
    return {
        "two states": line([3.0], [2.0]),
        "ring": ring,
        "layers": layers,
        "hub": resets,
        "complete": random.uniform(0.1, 1, (12, 12)) * (1 - np.eye(12)),
        "scattered": scattered,
        "steep": line(np.full(59, 1e-3), np.ones(59)),
    }


def solve_rates(rates, method, options):
    """Each state's true and claimed relative errors, with the states dealt out to the ranks in a random order."""
    team, order = Team(launch.world()), np.random.default_rng(2).permutation(len(rates))
    shuffled = sparse.coo_matrix(rates[np.ix_(order, order)] * (team.rank == 0))
    grid, keys = Grid((Axis("state", 0, len(rates)),), geometric=False), order[team.share(len(rates))]
    chain = Chain.from_transitions(team, grid, keys, shuffled.row, shuffled.col, shuffled.data)
    job, module = (
        Job(ddqueue.MarkovChain(rates - np.diag(rates.sum(axis=1)), layout="rows"), team),
        METHODS[method].module,
    )
    job.begin(method, parse_options(method, module.OPTIONS, options))
    answer = module.solve_chain(job, chain)
    weights = np.exp(team.concatenate(answer.logs))
    errors = np.abs(weights / weights.sum() / reference.stationary(rates)[order] - 1)
    return errors, team.concatenate(answer.relative_errors + 0 * answer.logs)


def assert_honest(errors, claimed, label):
    assert np.all(errors <= claimed + 1e-15), (label, errors.max())
    assert claimed.max() < 1e-9, label


def everything_on_these_ranks(thorough):
    results = {
        (method, support.case_id(row)): ddqueue.solve(support.load_case(row), method).to_dict()
        for method in ("nested", "schwarz")
        for row in support.cases(*support.PLAIN_NETWORKS)
    }
    variants = VARIANTS[1:] if thorough else VARIANTS[1:3]
    model = support.load_case(support.cases("jumping")[1])
    results["variants"] = [ddqueue.solve(model, method, options=options).to_dict() for method, options in variants]
    results["plain"] = ddqueue.solve(overflow2(6), "nested", options={"parts": "2,2", **PLAIN}).to_dict()
    results["awkward"] = {
        (name, method): solve_rates(rates, method, options)
        for name, rates in (awkward_rates().items() if thorough else ())
        for method, options in (VARIANTS[1], ("schwarz", {}))
    }
    return results


@needs_petsc
@pytest.mark.parametrize("ranks", RANKS)
def test_the_cases_on_real_ranks(ranks):
    results = support.on_ranks(ranks, everything_on_these_ranks, ranks == 3)[0]
    for method in ("nested", "schwarz"):
        for row in support.cases(*support.PLAIN_NETWORKS):
            result = results[method, support.case_id(row)]
            assert (result["method"], result["ranks"]) == (method, ranks)
            support.assert_measures(result, row["measures"])
    for result in results["variants"]:
        support.assert_measures(result, support.cases("jumping")[1]["measures"])
    support.assert_measures(results["plain"], ddqueue.solve(overflow2(6), "direct").measures)
    for label, (errors, claimed) in results["awkward"].items():
        assert_honest(errors, claimed, label)


def _marked(variants):
    return [
        pytest.param(*variant, marks=[needs_petsc] * (variant[0] == "schwarz"), id=f"{variant[0]}{variant[1]}")
        for variant in variants
    ]


@pytest.mark.parametrize(("method", "options"), _marked(VARIANTS))
def test_awkward_chains_without_a_grid(method, options):
    for name, rates in awkward_rates().items():
        assert_honest(*solve_rates(rates, method, options), name)


@pytest.mark.parametrize(("method", "options"), _marked([*VARIANTS[:3], VARIANTS[5], ("schwarz", {"subdomains": 4})]))
def test_random_networks_with_batches_and_phases(method, options):
    for seed in range(12):
        network = reference.random_network(seed, bursts=True, largest=5)
        support.assert_measures(ddqueue.solve(network, method, options=options), reference.solve_network(network)[0])


@pytest.mark.parametrize("options", [{}, {"parts": 6, **PLAIN}])
@pytest.mark.parametrize("tol", [1e-3, 1e-12])
def test_the_estimate_bounds_the_error_at_any_tolerance(options, tol):
    row = support.cases("overflow2")[0]
    solution = ddqueue.solve(support.load_case(row), "nested", tol=tol, options=options)
    assert solution.error_estimate <= tol
    support.assert_measures(solution, row["measures"], tol=solution.error_estimate + 5e-13)


def test_a_long_queue_near_saturation_keeps_its_digits():
    """The condition number is 1e9, so sums that round would lose seven digits unseen."""
    capacity, service = 30_000, 1.00003
    queue = ddqueue.Queue(capacity=capacity, arrival_rate=1, service_rate=service, abandonment_rate=1e-9)
    weights = np.cumprod(np.append(1, 1 / (np.longdouble(service) + np.longdouble(1e-9) * np.arange(capacity))))
    solution = ddqueue.solve(ddqueue.Network({"q": queue}), "nested", tol=1e-10, options={"parts": 5})
    support.assert_measures(solution, {"q.full_probability": float(weights[-1] / weights.sum())}, tol=1e-10)


@pytest.mark.parametrize(("method", "options"), _marked([("nested", {}), ("nested", PLAIN), ("schwarz", {})]))
def test_a_first_guess_that_is_wrong_by_hundreds_of_decades(method, options):
    """The guess fills the second queue from a first that is always busy, but that is nearly always idle."""
    first = ddqueue.Queue(capacity=30, arrival_rate=1e-6, service_rate=1e6, routing={"b": 1})
    network = ddqueue.Network({"a": first, "b": ddqueue.Queue(capacity=60, service_rate=4e-6)})
    expected = {"b.mean_customers": 1 / 3, "b.utilization": 1 / 4, "b.full_probability": 4.0**-60}
    support.assert_measures(ddqueue.solve(network, method, options=options), expected)


@pytest.mark.parametrize(("method", "options"), _marked([VARIANTS[0], VARIANTS[5], VARIANTS[9]]))
@pytest.mark.parametrize("depth", [3, 5, 9])
def test_two_wells_are_right_or_refused(method, options, depth):
    falls = np.append(np.full(depth, 1e-3), np.ones(depth + 1))
    rates = line(falls, 1.001 - falls)
    chain = ddqueue.MarkovChain(rates - np.diag(rates.sum(axis=1)), layout="rows", labels={"left": [0]})
    try:
        solution = ddqueue.solve(chain, method, options={**options, "max_iterations": 200})
    except ddqueue.ConvergenceError:
        assert options, "the coarse level should weigh the wells"
    else:
        support.assert_measures(solution, {"left": reference.stationary(rates)[0]}, unresolved_below=1e-2)


@pytest.mark.parametrize(("method", "options"), _marked([VARIANTS[1], ("schwarz", {"subdomains": 6})]))
def test_a_shuffled_grid_with_a_dense_state(method, options):
    walk = sparse.diags([np.ones(24), np.full(24, 1.1)], [1, -1])
    rates = sparse.kronsum(walk, walk).toarray()
    rates[1:, 0] += 1e-3
    assert_honest(*solve_rates(rates, method, options), method)


def test_cuts_without_a_grid_are_short_and_even():
    walk, order = sparse.diags([1.0, 1.0], [1, -1], (40, 40)), np.random.default_rng(3).permutation(1600)
    links = sparse.kronsum(walk, walk).tocoo()
    grid = Grid((Axis("state", 0, 1600),), geometric=False)
    chain = Chain.from_transitions(Team(), grid, np.arange(1600), order[links.row], order[links.col], links.data)
    cuts = dissect(chain, (3, 2))
    inside = cuts.depth == 2
    sources, targets = chain.inflow.nonzero()
    joined = inside[sources] & inside[targets]
    assert np.array_equal(cuts.part[sources[joined]], cuts.part[targets[joined]])
    assert np.count_nonzero(~inside) <= 4 * 40
    assert np.ptp(np.bincount(cuts.part[inside], minlength=6)) < 0.25 * 1600 / 6


def test_a_run_resumes_from_the_iterate_that_it_offered():
    job, steps = Job(overflow2(32), Team(), keeper=LastIterate()), []
    for _ in range(2):
        job.begin("nested", parse_options("nested", nested.OPTIONS, {}))
        nested.solve_chain(job, job.chain)
        steps.append(len(job.history))
    assert steps[1] < steps[0] / 2


def test_the_plain_iteration_slows_down_in_proportion_to_the_grid():
    small, large = (ddqueue.solve(overflow2(n), "nested", options=PLAIN).iterations for n in (16, 32))
    assert 1.7 * small < large < 2.6 * small


def test_inner_loops_leave_the_outer_iteration_as_it_was():
    one, two = (ddqueue.solve(overflow2(16), "nested", options={"parts": parts, **PLAIN}) for parts in ("3", "3,2"))
    assert two.iterations == pytest.approx(one.iterations, rel=0.1, abs=0)
    assert one.inner_iterations == 0 and two.inner_iterations > 3 * two.iterations


@pytest.mark.parametrize(
    ("method", "options", "n", "most"),
    [
        ("nested", {"parts": 2}, 512, 30),
        ("nested", {"parts": 8}, 512, 60),
        ("nested", {"parts": "3,2"}, 256, 100),
        pytest.param("schwarz", {"subdomains": 64}, 512, 60, marks=needs_petsc),
        pytest.param("schwarz", {"subdomains": 64, "boundary": "neumann"}, 512, 70, marks=needs_petsc),
    ],
)
def test_step_limits(method, options, n, most):
    assert ddqueue.solve(overflow2(n), method, options=options).iterations <= most


@needs_petsc
def test_one_way_transitions_do_not_fill_the_factors():
    arguments = support.BENCH / "tandem3.toml", "--set", "n=14", "--method", "schwarz", "--option", "subdomains=1"
    done = support.run_ddqueue("solve", *arguments, "--petsc", "-ksp_view -sub_pc_type lu")
    assert max(map(int, re.findall(r"total: nonzeros=(\d+)", done.stderr))) < 150 * 14**3


def test_the_default_parts_are_boxes_beyond_two_axes():
    model = ddqueue.load(support.BENCH / "tandem3.toml", {"n": 24})
    solution = ddqueue.solve(model, "nested", options={"interfaces": "iterate"})
    assert solution.options["parts"] == (4, 4, 4)
    support.assert_measures(solution, ddqueue.solve(model, "direct").measures)


@needs_petsc
def test_wide_mixed_blocks_spare_steps_without_a_coarse_level():
    options = {"subdomains": 4, "coarse": False, "overlap": 1}
    mixed, dirichlet = (
        ddqueue.solve(overflow2(64), "schwarz", options=options | more) for more in ({}, {"boundary": "dirichlet"})
    )
    assert mixed.options["boundary"] == "mixed" and mixed.iterations < 0.8 * dirichlet.iterations
    support.assert_measures(mixed, ddqueue.solve(overflow2(64), "direct").measures)


@needs_petsc
@pytest.mark.parametrize("boundary", ["dirichlet", "mixed", "neumann"])
def test_every_boundary_converges_without_falling_back(boundary):
    model, events = ddqueue.load(support.BENCH / "tandem3.toml", {"n": 18}), []
    solution = ddqueue.solve(model, "schwarz", options={"boundary": boundary}, progress=events.append)
    assert solution.iterations < 60 and not any(event.message for event in events)
    support.assert_measures(solution, ddqueue.solve(model, "direct").measures)


@needs_petsc
def test_neumann_blocks_need_the_coarse_level():
    with pytest.raises(ddqueue.InputError, match="singular"):
        ddqueue.solve(overflow2(8), "schwarz", options={"boundary": "neumann", "coarse": False})


def blocks_against_dense_solves(overlap, loss):
    """The largest error of the restricted solves with five blocks on each rank, which reach into other ranks."""
    team = Team(launch.world())
    chain = ddqueue.load(support.BENCH / "tandem3.toml", {"n": 9})._formulation.build(team)
    whole, random = chain.gathered(), np.random.default_rng(4)
    logs, residual = random.normal(size=(2, whole.size))
    equations = Equations(chain, chain.own_part(logs))
    equations.linearise(logarithmic=True)
    level, reach, labels = equations.finest, Reach(equations, overlap), np.arange(chain.owned) * 5 // chain.owned
    factors, x, extended = Factors(reach, labels[level.order]), level.vector(), np.zeros(reach.halo.extended, "f")
    factors.factorise(reach.shares(), 0.01, loss)
    extended[level.places] = chain.own_part(residual)
    reach.halo.fill(extended)
    factors.correct(extended, x)
    shares, expected = whole.inflow.toarray() * np.exp(logs), np.zeros(whole.size)
    shares /= shares.sum(axis=1, keepdims=True)
    for label in range(5):
        kept = held = chain.numbers()[np.flatnonzero(labels == label)]
        for _ in range(overlap):
            held = np.union1d(held, shares[held].nonzero()[1])
        inside = shares[np.ix_(held, held)]
        block = np.diag(0.01 + inside.sum(axis=1) + loss * (1 - inside.sum(axis=1))) - inside
        expected[kept] = np.linalg.solve(block, residual[held])[np.searchsorted(held, kept)]
    return np.abs(x[level.places] - chain.own_part(expected)).max() / np.abs(expected).max()


@pytest.mark.parametrize(("overlap", "loss"), [(0, 1), (1, 0.5), (2, 0)])
def test_the_compiled_blocks_are_solved_exactly(overlap, loss):
    assert blocks_against_dense_solves(overlap, loss) < 1e-5


def overlap_and_idle_ranks():
    events = []
    ddqueue.solve(overflow2(16), "nested", options={"parts": 2}, progress=events.append)
    return blocks_against_dense_solves(2, 0.7), [event.message for event in events if event.message]


@needs_petsc
def test_blocks_reach_across_ranks_and_idle_ranks_are_told():
    errors, messages = zip(*support.on_ranks(3, overlap_and_idle_ranks), strict=True)
    assert max(errors) < 1e-5
    assert messages[0] == ["nested leaves 1 of 3 ranks without a subdomain; with more parts, all would work"]


@pytest.mark.parametrize(("name", "n"), [("overflow2", 64), ("overflow2", 1024), ("tandem3", 100)])
@pytest.mark.parametrize("ranks", [2, 3, 6, 7, 16, 48, 128])
def test_the_default_parts_give_every_rank_as_many_subdomains(name, n, ranks):
    job = Job(ddqueue.load(support.BENCH / f"{name}.toml", {"n": n}), Team())
    assert job.states
    job.team.size = ranks
    parts = default_parts(job)
    counts = np.bincount(first_ranks(np.arange(np.prod(parts)), parts, ranks), minlength=ranks)
    assert counts.min() == counts.max() > 0


def test_the_measured_rates_are_those_of_parks_theorems(monkeypatch):
    monkeypatch.syspath_prepend(support.ROOT / "scripts")
    outer, measured_outer, inner, measured_inner = importlib.import_module("papers.park").rates(12, (3, 2))
    assert (measured_outer, measured_inner) == pytest.approx((outer, inner), rel=1e-4, abs=0)


@needs_petsc
def test_the_coarse_level_and_the_overlap_spare_steps():
    def steps(**options):
        return ddqueue.solve(overflow2(48), "schwarz", options={"subdomains": 16, **options}).iterations

    assert steps(coarse=False, overlap=0) > 1.3 * steps(coarse=False) > 1.3**2 * steps()


@pytest.mark.parametrize(("method", "options"), _marked([VARIANTS[0], VARIANTS[5], VARIANTS[9]]))
def test_too_few_steps_are_not_an_answer(method, options):
    with pytest.raises(ddqueue.ConvergenceError, match="max_iterations"):
        ddqueue.solve(overflow2(32), method, options={**options, "max_iterations": 6})


@needs_petsc
def test_petsc_options_reach_the_krylov_method_and_the_subdomains():
    options = "-ksp_type bcgs -ksp_view -sub_pc_type ilu -pc_asm_overlap 4 -no_such_option"
    done = support.run_ddqueue("solve", support.CASES / "overflow2.toml", "--method", "schwarz", "--petsc", options)
    assert done.returncode == 0, done.stderr
    assert all(words in done.stderr for words in ("type: bcgs", "type: asm", "type: ilu", "amount of overlap = 4"))
    assert "did not use: -no_such_option\n" in done.stderr


@needs_petsc
def test_an_error_in_the_progress_callback_leaves_petsc_in_order():
    def interrupt(progress):
        if progress.step == 8:
            raise KeyError("enough")

    with pytest.raises(KeyError, match="enough"):
        ddqueue.solve(overflow2(32), "schwarz", progress=interrupt)
    assert ddqueue.solve(overflow2(32), "schwarz").error_estimate < 1e-8


@pytest.mark.parametrize(("method", "options"), _marked([VARIANTS[1], ("schwarz", {"boundary": "mixed"})]))
def test_without_the_compiled_blocks(monkeypatch, method, options):
    monkeypatch.setattr("ddqueue.methods.decomposition.two_level.method._KERNELS", ["missing"])
    solution = ddqueue.solve(overflow2(40), method, options=options)
    support.assert_measures(solution, ddqueue.solve(overflow2(40), "direct").measures)
