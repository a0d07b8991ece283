import numpy as np
import pytest
from awkward import generator, long_run, random_rates
from scipy import sparse
from support import needs_petsc, on_ranks

import ddqueue
from ddqueue import MarkovChain


def from_links(size, *links):
    """A generator from (sources, targets, rates), each of which may be a number or an array."""
    sources, targets, rates = np.hstack([np.broadcast_arrays(*map(np.atleast_1d, link)) for link in links])
    return generator(sparse.coo_matrix((rates * 1.0, (sources.astype(int), targets.astype(int))), shape=(size, size)))


def check_random_chains(seeds):
    for seed in seeds:
        rates = random_rates(seed)
        start = np.random.default_rng(seed).choice(len(rates), min(len(rates), 1 + seed % 3), replace=False)
        model = MarkovChain(generator(rates), layout="rows", labels={"init": start})
        expected = long_run(rates, model.labels["init"])
        np.testing.assert_allclose(ddqueue.solve(model).distribution(), expected, rtol=1e-9, err_msg=f"seed {seed}")


def check_gamblers_ruin(size, method):
    """Against odds of 2 to 1, the chance of gaining 199 is about 1e-60."""
    inner, start = np.arange(1, size - 1), size - 200
    matrix = from_links(size, (inner, inner + 1, 1.0), (inner, inner - 1, 2.0))
    solution = ddqueue.solve(MarkovChain(matrix, start=start, labels={"won": [size - 1]}), method)
    assert solution.measures["won"] == pytest.approx(2.0**-199, rel=1e-8, abs=0)


def check_many_classes(count):
    """A row of transient states, each with a side exit into its own class of two states."""
    row, back = np.arange(count), np.linspace(1, 3, count)
    matrix = from_links(
        3 * count,
        (row[:-1], row[1:], 1.0),
        (row, row + count, 0.01),
        (row + count, row + 2 * count, 1.0),
        (row + 2 * count, row + count, back),
    )
    chances = 1.01**-row * np.append(np.full(count - 1, 0.01 / 1.01), 1)
    expected = np.concatenate([np.zeros(count), chances * back / (1 + back), chances / (1 + back)])
    np.testing.assert_allclose(ddqueue.solve(MarkovChain(matrix, start=0)).distribution(), expected, rtol=1e-8)


def check_large_classes(method):
    """Two birth-death classes, entered where they are least likely."""
    size, up = 1200, np.arange(1199)
    links = [(2 * size, 0, 1.0), (2 * size, 2 * size - 1, 3.0)]
    for first, ratio in ((0, 1.1), (size, 0.9)):
        links += [(first + up, first + up + 1, ratio), (first + up + 1, first + up, 1.0)]
    shapes = [ratio ** np.arange(size) for ratio in (1.1, 0.9)]
    expected = np.concatenate([shapes[0] / shapes[0].sum() / 4, shapes[1] / shapes[1].sum() * 3 / 4, [0]])
    solution = ddqueue.solve(MarkovChain(from_links(2 * size + 1, *links), start=2 * size), method)
    np.testing.assert_allclose(solution.distribution(), expected, rtol=1e-7)


def check_zigzags():
    """Paths and cycles that change rank at every step. So few states keep their order."""
    order = np.arange(96).reshape(3, 32).T.reshape(-1)
    path = from_links(96, (order[:-1], order[1:], 1.0))
    assert ddqueue.solve(MarkovChain(path, start=int(order[2]))).distribution()[order[-1]] == 1
    cycles = order[6:].reshape(10, 9)
    links = (cycles.reshape(-1), np.roll(cycles, 1, axis=1).reshape(-1), 1.0), (order[0], cycles[:8, 0], 1.0)
    found = ddqueue.solve(MarkovChain(from_links(96, *links), start=int(order[0]))).distribution()
    np.testing.assert_allclose(found[cycles], np.repeat([1 / 72] * 8 + [0, 0], 9).reshape(10, 9), rtol=1e-12)
    with pytest.raises(ddqueue.InputError, match="15 closed classes"):
        ddqueue.solve(from_links(96, *links))


def check_all():
    check_random_chains(range(100, 130))
    check_gamblers_ruin(500, "auto")
    check_gamblers_ruin(4000, "multilevel")
    check_many_classes(1500)
    check_large_classes("multilevel")
    check_zigzags()


def test_random_chains_match_dense_arithmetic():
    check_random_chains(range(100))


def test_a_tiny_chance_of_absorption_keeps_its_digits():
    check_gamblers_ruin(500, "auto")


def test_many_small_classes():
    check_many_classes(12_000)


def test_large_classes():
    check_large_classes("auto")


def test_without_a_start_the_classes_are_named():
    matrix = from_links(
        12, (0, [1, 3], 1.0), ([1, 2], [2, 1], 1.0), (np.arange(3, 12), np.roll(np.arange(3, 12), 1), 1)
    )
    with pytest.raises(
        ddqueue.InputError, match=r"2 closed classes, \{1, 2\}, \{3, 4, 5, 6, 7, 8, … 9 states\}.*--start"
    ):
        ddqueue.solve(matrix)


@needs_petsc
def test_on_three_ranks():
    on_ranks(3, check_all)
