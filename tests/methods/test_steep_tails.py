"""Grids whose probabilities span hundreds or thousands of orders of magnitude."""

import dataclasses

import numpy as np
import pytest
from support import call_ddqueue

import ddqueue
from ddqueue import Event, Events, Network, Queue, Source
from ddqueue.methods.driver import choice
from ddqueue.methods.general import direct, multilevel
from ddqueue.methods.general.mean_field import mean_field
from ddqueue.methods.general.multilevel import tactics
from ddqueue.methods.job import Cost
from ddqueue.methods.registry import METHODS


def light_tandem(places):
    first = Queue(capacity=places, arrival_rate=0.17, service_rate=0.6, routing={"b": 0.72})
    return Network({"a": first, "b": Queue(capacity=places, service_rate=0.42)})


def test_a_light_tandem_takes_few_steps():
    solution = ddqueue.solve(light_tandem(550), "aggregation", options={"max_iterations": 60})
    for name, load in (("a", 0.17 / 0.6), ("b", 0.17 * 0.72 / 0.42)):
        assert solution.measures[f"{name}.mean_customers"] == pytest.approx(load / (1 - load), rel=1e-8, abs=0)


def test_a_long_bursty_queue_takes_few_steps():
    source = Source(count=30, rate=1 / 30, on_to_off=2 / 3, off_to_on=1 / 3)
    long, short = (
        Network({"q": Queue(capacity=places, servers=2, service_rate=2, arrival_rate=1, sources=[source])})
        for places in (5000, 80)
    )
    found = ddqueue.solve(long, "aggregation", options={"max_iterations": 40}).measures["q.mean_wait"]
    assert found == pytest.approx(ddqueue.solve(short, "direct").measures["q.mean_wait"], rel=1e-8, abs=0)


def test_a_spill_into_a_light_queue_takes_few_steps():
    def spill(places):
        first = Queue(capacity=places, servers=2, arrival_rate=2.5, service_rate=1, overflow=["b"])
        return Network({"a": first, "b": Queue(capacity=places, servers=2, arrival_rate=0.7, service_rate=1)})

    found = ddqueue.solve(spill(400), "aggregation", options={"max_iterations": 30})
    np.testing.assert_allclose(found.distribution(), ddqueue.solve(spill(400), "direct").distribution(), rtol=1e-8)


def test_a_flow_that_circles_is_solved():
    size = 700
    events = [
        Event({"ill": 1}, lambda s: (0.001 + 2 * s.ill / size) * (size - s.ill - s.immune)),
        Event({"ill": -1, "immune": 1}, lambda s: 1.0 * s.ill),
        Event({"immune": -1}, lambda s: 0.1 * s.immune),
    ]
    model = Events({"ill": (0, size), "immune": (0, size)}, events, where=f"ill + immune <= {size}")
    found = ddqueue.solve(model, "aggregation", options={"max_iterations": 90}).marginal("ill")
    exact = ddqueue.solve(model, "direct").marginal("ill")
    np.testing.assert_allclose(found[exact > 1e-100], exact[exact > 1e-100], rtol=1e-8)


@pytest.mark.parametrize("offset", [0, 50, -50])
def test_a_well_beyond_the_far_tail_gets_its_weight(offset):
    side, barrier = 60, 300

    def height(level):
        return np.minimum(level, 2 * side - level + offset * side / barrier) * barrier / side

    def move(axis, step):
        return Event({axis: step}, lambda s: np.exp((height(s.x + s.y) - height(s.x + s.y + step)) / 2))

    moves = [move(axis, step) for axis in "xy" for step in (1, -1)]
    found = ddqueue.solve(Events({"x": (0, side), "y": (0, side)}, moves), "aggregation").distribution()
    weights = np.exp(-height(np.add.outer(*[np.arange(side + 1)] * 2)))
    np.testing.assert_allclose(found, weights / weights.sum(), rtol=1e-8)


def test_the_first_guess_is_exact_for_independent_queues():
    loads = {"a": 0.01, "b": 30.0}
    queues = {name: Queue(capacity=200, arrival_rate=load, service_rate=1) for name, load in loads.items()}
    for logs, load in zip(mean_field(Network(queues)._formulation, 201**2), loads.values(), strict=True):
        np.testing.assert_allclose(np.diff(logs), np.log(load), rtol=1e-12)


@pytest.mark.parametrize("method", ["direct", "aggregation", "auto"])
def test_a_probability_that_underflows_is_not_taken_for_zero(tmp_path, method):
    # The measure is 0.7·(0.3·e)^700 = 7e-63.
    (tmp_path / "m.toml").write_text(
        '[queues]\nq = { capacity = 700, arrival_rate = 0.3, service_rate = 1 }\n[measures]\nm = "exp(q) * (q == 700)"'
    )
    done = call_ddqueue("solve", tmp_path / "m.toml", "--method", method)
    assert (done.returncode, done.stdout) == (3, "")


@pytest.mark.parametrize("method", ["separable", "toeplitz", "circulant", "nested"])
def test_a_named_method_gives_a_range_for_what_rests_on_an_underflow(method):
    queue = Queue(capacity=700, arrival_rate=0.3, service_rate=1)
    solution = ddqueue.solve(Network({"q": queue}, measures={"m": "exp(q) * (q == 700)", "full": "q == 700"}), method)
    lowest, highest = solution.unresolved["m"]
    assert lowest <= 0.7 * (0.3 * np.e) ** 700 <= highest
    assert solution.measures["full"] == 0


def test_auto_leaves_a_stalled_iteration_for_a_quicker_method(monkeypatch):
    monkeypatch.setattr(direct, "cost", lambda job: Cost(2 * multilevel.cost(job).seconds, 0.0))
    monkeypatch.setattr(tactics, "ON_BOXES", dataclasses.replace(tactics.ON_BOXES, patience=-1))
    events = []
    solution = ddqueue.solve(light_tandem(400), progress=events.append)
    assert solution.method == "direct" and any("it stalled" in event.message for event in events)


@pytest.mark.parametrize(
    ("direct_seconds", "order"),
    [
        (0.5, [("direct", False), ("multilevel", False)]),
        (3, [("multilevel", True), ("direct", False), ("multilevel", False)]),
        (30, [("multilevel", False), ("direct", False)]),
    ],
)
def test_a_method_that_gives_way_comes_again_last(direct_seconds, order):
    costs = {"multilevel": Cost(1, 0, fallback_seconds=8), "direct": Cost(direct_seconds, 0)}
    plans = choice.in_order([choice.Plan(METHODS[name], {}, cost, "") for name, cost in costs.items()])
    assert [(plan.method.name, plan.impatient) for plan in plans] == order
