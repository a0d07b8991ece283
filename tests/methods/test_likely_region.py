"""`auto` on the likely region alone: its measures, its bound, and what is asked of the solution afterwards."""

import json
import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.special import logsumexp

import ddqueue
from ddqueue import Event, Events, MarkovChain, Network, Queue, cli, solve
from ddqueue.methods.driver import likely
from ddqueue.methods.driver.likely import deferred
from ddqueue.methods.driver.likely.bounds import NEGLIGIBLE_MEAN, longest_way_home, mean_is_negligible
from ddqueue.methods.driver.likely.region import Region
from ddqueue.methods.general.direct import stationary_logs
from ddqueue.parallel.team import Team

SIDE = 150


@pytest.fixture(autouse=True)
def small_chains_too(monkeypatch):
    monkeypatch.setattr(likely, "FEWEST_STATES", 0)
    monkeypatch.setattr(likely, "FEWEST_SECONDS", 0)


def close(value):
    return pytest.approx(value, rel=1e-8, abs=0)


def used_region(solution):
    return "likeliest" in solution.reason


def two_queues(rises=None, load=0.1, **measures):
    """Independent queues. The first grows from each length at the rate in `rises`; both are served at rate 1."""
    rises = np.full(SIDE, 0.1) if rises is None else rises
    events = [Event({"x": 1}, lambda state: rises[state.x.astype(int)]), Event({"y": 1}, load)]
    events += [Event({"x": -1}, 1.0), Event({"y": -1}, 1.0)]
    return Events({"x": (0, len(rises) - 1), "y": (0, SIDE - 1)}, events, measures=measures)


def law(rises):
    logs = np.append(0, np.cumsum(np.log(rises[:-1])))
    return np.exp(logs - logsumexp(logs))


GEOMETRIC = law(np.full(SIDE, 0.1))


def test_measures_match_the_closed_form_and_the_reason_says_what_was_done():
    messages = []
    solution = solve(two_queues(rare="x >= 14"), progress=lambda event: messages.append(event.message))
    assert used_region(solution) and f"of {SIDE**2:,} states" in solution.reason
    assert [text for text in messages if text] == [f"chose {solution.method}: {solution.reason}"]
    assert solution.measures == close({"x.mean": 1 / 9, "y.mean": 1 / 9, "rare": 1e-14})
    assert solution.states == SIDE**2 and 0 < solution.error_estimate <= 1e-8 and 0 < solution.residual < 1e-8


def test_a_named_method_and_a_checkpoint_take_the_whole_chain(tmp_path):
    assert not used_region(solve(two_queues(), "direct"))
    assert not used_region(solve(two_queues(), checkpoint=tmp_path))


@pytest.mark.parametrize("barrier", [30, 90, 200])
@pytest.mark.parametrize("weight", [6, -6])
def test_a_well_beyond_a_barrier_is_found(barrier, weight):
    rises = np.full(SIDE, 0.01)
    rises[:50], rises[50:100] = 10 ** (-barrier / 50), 10 ** ((barrier + weight) / 50)
    solution = solve(two_queues(rises))
    assert solution.measures["x.mean"] == close(law(rises) @ np.arange(SIDE))
    assert law(rises)[50:].sum() > 1e-7


def test_a_shallow_well_far_out_does_not_keep_the_region_from_serving():
    rises = np.full(SIDE, 0.01)
    rises[100:104] = 10.0
    solution = solve(two_queues(rises, load=0.01))
    assert used_region(solution) and solution.measures["x.mean"] == close(law(rises) @ np.arange(SIDE))


@pytest.mark.parametrize(
    ("formula", "values"),
    [
        ("1 + 1e60 * (x == 60)", 1 + 1e60 * (np.arange(SIDE) == 60)),
        ("10 ** x", 10.0 ** np.arange(SIDE)),
        ("x - 1e20 * (x == 22)", np.arange(SIDE) - 1e20 * (np.arange(SIDE) == 22)),
        (f"x == {SIDE - 1}", np.arange(SIDE) == SIDE - 1),
        ("x < 0", np.zeros(SIDE)),
    ],
)
def test_a_measure_that_lives_outside_the_region_keeps_its_digits(formula, values):
    assert solve(two_queues(cost=formula)).measures["cost"] == close(GEOMETRIC @ values)


def test_a_measure_that_is_not_finite_far_out_is_still_refused():
    with pytest.raises(ddqueue.InputError, match="finite"):
        solve(two_queues(cost="1 / (x - 140)"))


@pytest.mark.parametrize(("length", "expected"), [(SIDE - 1, 0.0), (48, 1e-288 * (1 - 1e-6))])
def test_only_a_measure_that_underflows_is_given_as_0(length, expected):
    events = [Event({"x": 1}, 1.0), Event({"x": -1}, 1e6), Event({"y": 1}, 0.1), Event({"y": -1}, 1.0)]
    solution = solve(
        Events({"x": (0, length), "y": (0, 999)}, events, measures={"corner": f"x == {length} and y == 0"})
    )
    assert solution.measures["corner"] == close(0.9 * expected)
    assert used_region(solution) or expected


def test_an_overloaded_network_keeps_its_measures_and_notes():
    first = Queue(capacity=SIDE, arrival_rate=8, service_rate=1, routing={"second": 0.5})
    network = Network({"first": first, "second": Queue(capacity=SIDE, arrival_rate=6, service_rate=1)})
    solution, whole = solve(network), solve(network, "direct")
    assert used_region(solution) and solution.measures == close(whole.measures)
    assert solution.notes == whole.notes and len(whole.notes) == 2
    assert solution.length_probability("second", 70) == close(whole.length_probability("second", 70))


def birth_and_death(rises, falls):
    return sparse.diags([rises, falls], [1, -1], format="lil")


def test_a_second_closed_class_is_not_overlooked():
    size = 20_000
    rates = birth_and_death(np.full(size - 1, 0.1), np.append(np.ones(size - 2), 0))
    rates[0, size - 1], rates[1, 0] = 0, 1
    chain = MarkovChain(rates.tocsr(), entries="rates", layout="rows", labels={"end": [size - 1], "first": [0]})
    assert solve(chain).measures == {"end": 1.0, "first": 0.0}
    rates[100, 101] = 0
    with pytest.raises(ddqueue.InputError, match="2 closed classes"):
        solve(MarkovChain(rates.tocsr(), entries="rates", layout="rows", labels={"first": [0]}))


@pytest.mark.parametrize("way", ["at once", "pickled", "saved"])
def test_tiny_probabilities_have_their_digits_afterwards(way, tmp_path):
    solution = solve(two_queues())
    assert used_region(solution)
    if way == "pickled":
        stored = pickle.dumps(solve(pickled_model()))
        assert b"likely" not in stored
        solution = pickle.loads(stored)
    elif way == "saved":
        solution.save(tmp_path)
        solution = ddqueue.load_solution(tmp_path)
    assert used_region(solution) and solution.marginal("x") == close(GEOMETRIC)
    assert solution.distribution()[120, 130] == close(0.81e-250)


def pickled_model():
    events = [Event({name: step}, rate) for name in "xy" for step, rate in ((1, 0.1), (-1, 1.0))]
    return Events({"x": (0, SIDE - 1), "y": (0, SIDE - 1)}, events)


def test_the_whole_chain_is_solved_once_and_only_when_it_is_read(monkeypatch, tmp_path):
    runs, run = [], deferred.run
    monkeypatch.setattr(deferred, "run", lambda *arguments: runs.append(1) or run(*arguments))
    rises = np.full(SIDE, 0.1)
    solution = solve(two_queues(rises))
    str(solution), solution.to_dict(), solution.to_csv(), solution.save(tmp_path, distribution=False)
    assert solve(two_queues(), guess=solution).measures["x.mean"] == close(1 / 9) and not runs
    rises[:] = 0.5  # the answer is that of the model as it was solved
    assert solution.marginal("x") == close(GEOMETRIC) and solution.marginal("y") == close(GEOMETRIC)
    assert len(runs) == 1


def test_a_failure_of_the_whole_solve_is_named(monkeypatch):
    def fail(*arguments):
        raise ddqueue.ConvergenceError("not converged")

    solution = solve(two_queues())
    monkeypatch.setattr(deferred, "run", fail)
    with pytest.raises(ddqueue.ConvergenceError, match=r"only the likeliest states.*not converged"):
        solution.distribution()


def test_the_command_solves_the_whole_chain_only_to_store_it(tmp_path, capsys):
    events = "".join(
        f'[[events]]\nchange = {{ {name} = {step} }}\nrate = "{rate}"\n'
        for name in "xy"
        for step, rate in ((1, 0.1), (-1, 1))
    )
    (path := tmp_path / "model.toml").write_text(f'kind = "events"\n[variables]\nx = [0, 99]\ny = [0, 99]\n{events}')
    for flags, expected in (([], True), (["--output", str(tmp_path / "out")], False)):
        assert cli.main(["solve", str(path), "--json", *flags]) == 0
        assert ("likeliest" in json.loads(capsys.readouterr().out)["reason"]) == expected


def rough_chain(seed):
    """A small plane with a drift to one corner, random rates, one-way jumps, and often traps."""
    random, side = np.random.default_rng(seed), 12
    line = birth_and_death(np.full(side - 1, 10 ** random.uniform(-2.5, -0.3)), np.ones(side - 1))
    rates = sparse.kronsum(line, line).toarray()
    rates *= 10 ** (random.uniform(0, 1.5) * random.normal(size=rates.shape))
    jumps = random.integers(side**2, size=(2, random.integers(10)))
    rates[tuple(jumps)] += 10 ** random.uniform(-12, 0, jumps.shape[1])
    rates[random.integers(side**2, size=random.integers(3))] *= 10 ** random.uniform(-12, 0)
    np.fill_diagonal(rates, 0)
    chain = MarkovChain(rates, entries="rates", layout="rows")._formulation.build(Team())
    return chain, chain.inflow.T.toarray()


def probabilities(rates):
    logs = stationary_logs(sparse.csr_matrix(rates))
    return np.exp(logs - logsumexp(logs))


def times_home(rates, home):
    """By eliminating one state after another, without subtraction."""
    rates, times, others = rates.copy(), np.ones(len(rates)), np.delete(np.arange(len(rates)), home)
    left, rows = np.ones(len(rates), bool), []
    for state in others:
        left[state] = False
        total = rates[state] @ left
        rows.append((rates[state] * left / total, times[state] / total))
        times += rates[:, state] * rows[-1][1]
        rates += np.outer(rates[:, state], rows[-1][0])
    found = np.zeros(len(rates))
    for state, (chances, time) in zip(others[::-1], rows[::-1], strict=True):
        found[state] = time + chances @ found
    return found


def test_the_bounds_are_never_below_the_truth():
    sharp = 0
    for seed in range(80):
        chain, rates = rough_chain(seed)
        anywhere = seed % chain.size
        assert longest_way_home(chain, anywhere) >= times_home(rates, anywhere).max()
        if (region := Region.find(chain)) is None:
            continue
        bound, truth = longest_way_home(chain, region.home), probabilities(rates)
        longest = times_home(rates, region.home).max()
        assert bound >= longest
        sharp += bound < 1e4 * longest
        region.grow(0.0, 5 + seed % 60)
        part, exits = region.alone()
        found = np.zeros(chain.size)
        found[region.members] = probabilities(part.inflow.T)
        stray = found[region.members] @ exits * bound
        assert np.abs(found - truth).sum() / 2 <= stray + 1e-14 and truth[found == 0].sum() <= stray
    assert sharp > 15


@pytest.mark.parametrize("last", [45, 51, 55, 80])
def test_a_mean_is_called_negligible_only_if_it_is(last):
    events = [Event({"x": 1}, 1e-6), Event({"x": -1}, 1.0), Event({"y": 1}, 1e-9), Event({"y": -1}, 1e-6)]
    chain = Events({"x": (0, last), "y": (0, 999)}, events)._formulation.build(Team())
    assert mean_is_negligible(chain, (chain.keys == 1000 * last) * 1.0) == (1e-6**last < NEGLIGIBLE_MEAN)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("trap", [[9], [9, 10]])
def test_a_trap_just_beyond_the_walk_takes_all_the_probability(trap):
    rates = birth_and_death(np.full(19_999, 0.1), np.ones(19_999))
    rates[trap[0], trap[0] - 1] = rates[trap[-1], trap[-1] + 1] = 0
    chain = MarkovChain(rates.tocsr(), entries="rates", layout="rows", labels={"trap": trap, "first": [0]})
    assert solve(chain).measures == close({"trap": 1, "first": 0})
