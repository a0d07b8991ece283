"""Random networks of the kinds that Chan's methods take, and the comparison of an answer with `direct`'s."""

import numpy as np

import ddqueue


def random_network(seed, jumping=False, extreme=False):
    """With `extreme`, loads and time scales are up to many orders of magnitude from 1."""
    random = np.random.default_rng(seed)
    names = "abcd"[: 2 if jumping else random.choice([1, 2, 2, 3, 3, 4])]
    largest = {1: 400, 2: 30, 3: 9, 4: 4}[len(names)]
    loads, speeds = (random.choice([0.3, 1, 4]), random.choice([0, 3, 8])) if extreme else (0.1, 0.3)
    helped, queues = random.integers(2), {}
    for place, name in enumerate(names):
        capacity, speed = int(random.integers(1, largest + 1)), 10 ** random.uniform(-speeds, speeds)
        servers = int(random.choice([1, min(capacity, 3), random.integers(1, capacity + 1), capacity]))
        fed = not extreme or random.random() < 0.9
        queues[name] = ddqueue.Queue(
            capacity=capacity,
            servers=servers,
            service_rate=speed,
            arrival_rate=fed * servers * speed * 10 ** random.uniform(-loads, loads),
            abandonment_rate=(random.random() < 0.25) * speed * 10 ** random.uniform(-3, -1),
            overflow=[
                str(other) for other in random.permutation(list(names)) if other != name and random.random() < 0.7
            ],
            reserved=int(random.integers(0, capacity + 1)) * (random.random() < 0.25),
            helped_by=names[1 - place] if jumping and place == helped else None,
        )
    return ddqueue.Network(queues, measures={"lead": f"max(a - {names[-1]} / 2, 0)"})


def assert_honest(solution, exact, tol=1e-8):
    """Every number is right, and every range holds the truth. Both are results as dictionaries."""
    assert solution["measures"].keys() == exact["measures"].keys()
    for name, value in exact["measures"].items():
        found = solution["measures"][name]
        if found is None:
            lowest, highest = solution["unresolved"][name]
            assert lowest * (1 - 1e-12) - 1e-100 <= value <= highest * (1 + 1e-12) + 1e-100, name
        else:
            allowed = min(tol, solution["error_estimate"]) + exact["error_estimate"]
            assert abs(found - value) <= allowed * value + 1e-100, (name, found, value)


def count_resolved(networks, method, tol=1e-8, **options):
    """How many of the networks get all their measures above 1e-12. The rest must say so, or be refused."""
    resolved = 0
    for network in networks:
        exact = ddqueue.solve(network, "direct")
        try:
            solution = ddqueue.solve(network, method, tol=tol, options=options)
        except ddqueue.ConvergenceError:
            continue
        assert_honest(solution.to_dict(), exact.to_dict(), tol)
        assert solution.distribution().min() >= 0
        assert np.abs(solution.distribution() - exact.distribution()).sum() <= tol
        resolved += all(exact.measures[name] < 1e-12 for name in solution.unresolved)
    return resolved


class LastIterate:
    """A checkpoint's keeper that saves every offer, in memory."""

    saved = None

    def offer(self, name, iterate):
        self.saved = iterate()[1]

    def restore(self, name, positions):
        return self.saved
