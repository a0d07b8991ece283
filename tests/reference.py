"""A plain, state-by-state model of a network and a dense solver. It shares no code with the package."""

import math
from collections import defaultdict

import numpy as np

from ddqueue import Network, Queue, Source


def stationary(rates):
    """GTH elimination of an irreducible chain; rates[i, j] leads from i to j."""
    rates = np.array(rates, dtype=np.longdouble)
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rows, columns = np.flatnonzero(rates[:last, last]), np.flatnonzero(rates[last, :last])
        rates[np.ix_(rows, columns)] += np.outer(rates[rows, last], rates[last, columns])
    weights = np.ones(len(rates), np.longdouble)
    for state in range(1, len(rates)):
        weights[state] = weights[:state] @ rates[:state, state]
    return (weights / weights.sum()).astype(float)


class _Trial:
    """A state being changed by one event, with a tally of what happened."""

    def __init__(self, queues, state):
        self.queues, self.count, self.tally = queues, dict(state), defaultdict(int)

    def join(self, name):
        self.count[name] += 1
        self.tally[name, "joined"] += 1

    def arrive(self, name):
        queue = self.queues[name]
        helper = queue.helped_by
        if helper and self.count[name] >= queue.servers and self.count[helper] < self.queues[helper].servers:
            self.join(helper)
        elif self.count[name] < queue.capacity:
            self.join(name)
        else:
            return False
        return True

    def arrive_from_outside(self, name):
        self.tally[name, "offered"] += 1
        if self.arrive(name):
            return
        for target in self.queues[name].overflow:
            if self.queues[target].capacity - self.count[target] > self.queues[target].reserved:
                self.arrive(target)
                return
        self.tally[name, "lost"] += 1

    def remove(self, name, count=1):
        self.count[name] -= min(count, self.count[name])
        for other, queue in self.queues.items():
            while queue.helped_by == name and self.count[name] < self.queues[name].servers:
                if self.count[other] <= queue.servers:
                    break
                self.count[other] -= 1
                self.join(name)


def _events(queues, state):
    for name, queue in queues.items():
        arrival_rate = queue.arrival_rate
        for number, source in enumerate(queue.sources, 1):
            axis = f"{name}.source{number}"
            arrival_rate += state[axis] * source.rate
            for change, rate in (
                (-1, state[axis] * source.on_to_off),
                (1, (source.count - state[axis]) * source.off_to_on),
            ):
                yield rate, _Trial(queues, {**state, axis: state[axis] + change})
        for size, chance in enumerate(queue.batch, 1):
            trial = _Trial(queues, state)
            for _ in range(size):
                trial.arrive_from_outside(name)
            yield arrival_rate * chance, trial
        for target, share in [*queue.routing.items(), (None, 1 - math.fsum(queue.routing.values()))]:
            trial = _Trial(queues, state)
            trial.remove(name)
            trial.tally[name, "served"] += 1
            if target is None or trial.arrive(target):
                yield min(state[name], queue.servers) * queue.service_rate * share, trial
        removals = [(max(state[name] - queue.servers, 0) * queue.abandonment_rate, 1)]
        removals += [(queue.negative_rate * chance, size) for size, chance in enumerate(queue.negative_batch, 1)]
        for rate, size in removals:
            trial = _Trial(queues, state)
            trial.remove(name, size)
            yield rate, trial


def solve_network(network):
    """The standard measures, and the probability of each state (a tuple in the order of the axes)."""
    queues = network.queues
    axes = [*queues, *(f"{name}.source{k + 1}" for name, queue in queues.items() for k in range(len(queue.sources)))]
    states, number, moves = [(0,) * len(axes)], {(0,) * len(axes): 0}, []
    for origin, state in enumerate(states):
        for rate, trial in _events(queues, dict(zip(axes, state, strict=True))):
            if rate > 0:
                target = tuple(trial.count[axis] for axis in axes)
                if number.setdefault(target, len(states)) == len(states):
                    states.append(target)
                moves.append((origin, number[target], rate, trial.tally))
    rates = np.zeros((len(states), len(states)))
    for origin, target, rate, _ in moves:
        rates[origin, target] += rate
    chances, flows, measures = stationary(rates), defaultdict(float), {}
    for origin, _, rate, tally in moves:
        for key, count in tally.items():
            flows[key] += chances[origin] * rate * count
    for axis, (name, queue) in enumerate(queues.items()):
        present = np.array(states)[:, axis]
        found = {
            "mean_customers": chances @ present,
            "mean_waiting": chances @ np.maximum(present - queue.servers, 0),
            "utilization": chances @ np.minimum(present, queue.servers) / queue.servers,
            "full_probability": chances @ (present == queue.capacity),
            "throughput": flows[name, "served"],
        }
        if flows[name, "offered"]:
            found["loss_probability"] = flows[name, "lost"] / flows[name, "offered"]
        if flows[name, "joined"]:
            found["mean_response_time"] = found["mean_customers"] / flows[name, "joined"]
            found["mean_wait"] = found["mean_waiting"] / flows[name, "joined"]
        measures.update({f"{name}.{label}": float(value) for label, value in found.items()})
    return measures, dict(zip(states, chances, strict=True))


def random_network(seed, bursts=False, largest=6):
    """One to three queues with any mix of features; with `bursts`, sources and batches too."""
    random = np.random.default_rng(seed)
    names = ["a", "b", "c"][: random.choice([1, 2, 2, 3, 3])]
    helped, helper = (
        map(str, random.permutation(names)[:2]) if len(names) > 1 and random.random() < 0.4 else (None, None)
    )

    def rate(chance=1.0):
        return float(10 ** random.uniform(-1, 1)) if random.random() < chance else 0.0

    def weights():
        return [rate(0.7) for _ in range(random.integers(1, 4))] + [rate()]

    queues = {}
    for name in names:
        capacity = int(random.integers(1, largest + 1))
        overflow = [str(other) for other in random.permutation(names) if other != name and random.random() < 0.5]
        keys = {
            "capacity": capacity,
            "servers": int(random.integers(1, min(capacity, 4) + 1)),
            "service_rate": rate(),
            "arrival_rate": rate(1 if name == "a" else 0.7),
            "abandonment_rate": rate(0.3),
            "overflow": overflow,
            "reserved": int(random.integers(0, capacity + 1)) * (random.random() < 0.3),
            "helped_by": helper if name == helped else None,
            "routing": {other: float(random.uniform(0, 0.3)) for other in names if random.random() < 0.3},
        }
        if bursts and name != "c" and random.random() < 0.4:
            keys["sources"] = [
                Source(rate=rate(), on_to_off=rate(), off_to_on=rate(), count=int(random.integers(1, 3)))
            ]
        if bursts and not overflow and name != helped and random.random() < 0.6:
            keys["batch"] = weights()
        if bursts and random.random() < 0.5:
            keys.update(negative_rate=rate(), negative_batch=weights())
        queues[name] = Queue(**keys)
    return Network(queues)
