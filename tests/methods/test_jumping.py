"""The three methods for line jumping: exact answers on real ranks, and honest errors."""

import numpy as np
import pytest
import support
from overflow_networks import count_resolved, random_network
from support import needs_petsc

import ddqueue
from ddqueue import Network, Queue

CASES = support.cases("jumping")
METHODS = ["substructuring", "capacitance", "neumann-schwarz"]
VARIANTS = [
    *((method, {}) for method in METHODS),
    ("substructuring", {"parts": "3,2"}),
    ("neumann-schwarz", {"overlap": "min"}),
    ("neumann-schwarz", {"null_vectors": False}),
    ("neumann-schwarz", {"overlap": "min", "null_vectors": False}),
]
each_variant = pytest.mark.parametrize(("method", "options"), VARIANTS, ids=str)


@each_variant
def test_the_cases(method, options):
    for row in CASES:
        support.assert_measures(ddqueue.solve(support.load_case(row), method, options=options), row["measures"])


def smallest_network():
    helped = Queue(capacity=2, arrival_rate=1, service_rate=1, helped_by="a")
    return Network({"a": Queue(capacity=1, arrival_rate=1, service_rate=2), "b": helped})


def solve_on_these_ranks(rows):
    models = [*map(support.load_case, rows), smallest_network()]
    return [
        [ddqueue.solve(model, method, options=options).to_dict() for model in models] for method, options in VARIANTS
    ]


@needs_petsc
@pytest.mark.parametrize(("ranks", "rows"), [(2, CASES), (3, CASES[:1])])
def test_on_real_ranks(ranks, rows):
    expected = [*(row["measures"] for row in rows), ddqueue.solve(smallest_network(), "direct").measures]
    for results in support.on_ranks(ranks, solve_on_these_ranks, rows)[0]:
        for result, measures in zip(results, expected, strict=True):
            assert result["ranks"] == ranks
            support.assert_measures(result, measures)


@each_variant
def test_random_networks(method, options):
    assert count_resolved((random_network(seed, jumping=True) for seed in range(15)), method, **options) == 15


@pytest.mark.parametrize("method", METHODS)
def test_extreme_networks_are_right_or_say_so(method):
    networks = (random_network(seed, jumping=True, extreme=True) for seed in range(100, 120))
    assert count_resolved(networks, method) >= 8


@pytest.mark.parametrize("method", METHODS)
def test_the_last_row_of_table_5_converges(method):
    network = ddqueue.load(support.BENCH / "jumping.toml", {"n": 80, "s": 32, "alpha": 3})
    assert count_resolved([network], method) == 1


@pytest.mark.parametrize("method", METHODS)
def test_nobody_waits_beside_an_idle_helper(method):
    network = support.load_case(CASES[0])
    helped, helper = (queue.servers for queue in network.queues.values())
    probabilities = ddqueue.solve(network, method).distribution()
    assert not probabilities[helped + 1 :, :helper].any() and np.all(probabilities[:, helper:] > 0)


@pytest.mark.parametrize("method", METHODS)
def test_refusals_give_the_reason_and_a_method_that_fits(method):
    queues, third = smallest_network().queues, Queue(capacity=2, arrival_rate=1, service_rate=1)
    routed = {**queues, "a": Queue(capacity=1, service_rate=1, routing={"b": 0.5})}
    for network, reason in (
        ({"c": third}, "no queue has helped_by"),
        ({**queues, "c": third}, "for two queues"),
        (routed, "has routing"),
    ):
        with pytest.raises(ddqueue.MethodError, match=f"{reason}.*the method 'direct' fits"):
            ddqueue.solve(Network(network), method)


@pytest.mark.parametrize(
    ("method", "option", "status", "words"),
    [
        ("substructuring", "parts=2,2,2", 2, "one number for each of the two queues"),
        ("neumann-schwarz", "overlap=2", 2, "max"),
        ("capacitance", "max_iterations=3", 3, "in 3 steps"),
    ],
)
def test_options_that_cannot_work(method, option, status, words):
    done = support.call_ddqueue("solve", support.CASES / "jumping.toml", "--method", method, "--option", option)
    assert (done.returncode, done.stdout) == (status, "") and words in done.stderr
