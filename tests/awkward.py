"""Random chains of every awkward kind, and their long-run average by plain dense arithmetic."""

import itertools

import numpy as np
from reference import stationary
from scipy import sparse


def generator(rates):
    """The generator of a matrix of rates, dense or sparse."""
    rates = sparse.csr_matrix(rates)
    rates = rates - sparse.diags(rates.diagonal())
    return (rates - sparse.diags(rates @ np.ones(rates.shape[0]))).tocsr()


def long_run(rates, start):
    """The long-run average from the weights `start`, where rates[i, j] leads from i to j."""
    rates = np.array(rates, np.longdouble)
    np.fill_diagonal(rates, 0)
    leads = (rates > 0) | np.eye(len(rates), dtype=bool)
    for middle in range(len(rates)):
        leads |= leads[:, [middle]] & leads[middle]
    recurrent = (leads <= leads.T).all(axis=1)
    mass = np.array(start, np.longdouble) / np.sum(start)
    for state in np.flatnonzero(~recurrent):
        rates[state, state] = 0
        onward = rates[state] / rates[state].sum()
        mass, rates = mass + mass[state] * onward, rates + np.outer(rates[:, state], onward)
        mass[state] = rates[:, state] = 0
    result = np.zeros(len(rates))
    for members in {tuple(np.flatnonzero(leads[state])) for state in np.flatnonzero(recurrent)}:
        members = list(members)
        result[members] = mass[members].sum() * stationary(rates[np.ix_(members, members)])
    return result


def random_rates(seed):
    """Cycles, absorbing states and transient states in a random order, with rates over many decades."""
    random = np.random.default_rng(seed)
    size = int(random.choice([1, 2, 3, 5, 9, 20, 60, 130]))
    decades, rates = random.choice([0, 3, 12]), np.zeros((size, size))
    cuts = np.unique([0, size, *random.integers(0, size + 1, random.integers(0, 9))])
    for begin, end in itertools.pairwise(cuts):
        group = np.arange(begin, end)
        rates[group, np.roll(group, 1)] = random.random() < 0.8
        rates[begin:end, begin:end] += random.random((len(group),) * 2) < random.choice([0, 1.5 / len(group)])
        if random.random() < 0.6:
            rates[begin:end, end:] += random.random((len(group), size - end)) < 3 / (len(group) * (size - end + 1))
    order = random.permutation(size) if random.random() < 0.7 else np.arange(size)
    return (rates * 10 ** random.uniform(-decades, 0.5, rates.shape))[np.ix_(order, order)]
