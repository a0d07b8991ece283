import numpy as np
import ddqueue
from ddqueue import Machine, Manufacturing, Network, Queue, Source


def random_model(seed, longest=300):
    """A queue or a factory at any load, near zero drift included, with phases up to 1e4 times slower or faster."""
    random = np.random.default_rng(seed)
    counts = [[1], [3], [12], [40], [1, 1], [1, 2, 1], [2, 7], [1, 1, 1, 1], [0, 2]][seed % 9]
    stiffness = random.choice([0.5, 2, 4])
    speeds = 10 ** random.uniform(-stiffness, stiffness, len(counts))
    units = [
        (count, *(10 ** random.uniform(-1, 1, 3) * [1, speed, speed]))
        for count, speed in zip(counts, speeds, strict=True)
    ]
    mean = sum(count * rate * on / (on + off) for count, rate, off, on in units)
    load = random.choice(
        [10 ** random.uniform(-2, 2), random.uniform(0.5, 1.5), 1 + random.choice([0, 1e-9, -1e-4, 1e-3])]
    )
    length = int(longest ** random.uniform(0.2, 1))
    if seed % 2:
        machines = [
            Machine(
                count=count,
                production_rate=rate,
                failure_rate=off,
                repair_rate=on,
                repair_phases=random.integers(1, 4 if count < 3 and len(counts) < 4 else 2),
            )
            for count, rate, off, on in units
        ]
        stock = random.integers(length + 1)
        return Manufacturing(
            machines,
            demand_rate=mean / load,
            hedging_point=stock,
            max_backlog=length - stock,
            inventory_cost=1,
            backlog_cost=9,
        )
    servers, steady = random.choice([1, 2, 5, 60]), mean * random.choice([0, 0.1, 3])
    sources = [Source(count=count, rate=rate, on_to_off=off, off_to_on=on) for count, rate, off, on in units]
    fall, removed = (mean + steady) / load, random.choice([0, 0, 0.3])
    return Network(
        {
            "q": Queue(
                capacity=servers + length - 1,
                servers=servers,
                service_rate=fall * (1 - removed) / servers,
                negative_rate=fall * removed,
                arrival_rate=steady,
                sources=sources,
            )
        }
    )
