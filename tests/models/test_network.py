import pytest
import reference
from support import PLAIN_NETWORKS, assert_measures, case_id, cases, load_case

import ddqueue


@pytest.mark.parametrize("row", cases(*PLAIN_NETWORKS, "mmpp", "negative"), ids=case_id)
def test_cases_with_exact_answers(row):
    assert_measures(ddqueue.solve(load_case(row), "direct"), row["measures"], tol=1e-11)


@pytest.mark.parametrize("bursts", [False, True])
@pytest.mark.parametrize("seed", range(60))
def test_random_networks_match_the_state_by_state_reference(seed, bursts):
    network = reference.random_network(seed, bursts, largest=4 if bursts else 6)
    measures, chances = reference.solve_network(network)
    solution = ddqueue.solve(network)
    assert solution.measures == pytest.approx(measures, rel=1e-10, abs=0)
    distribution = solution.distribution()
    assert [distribution[state] for state in chances] == pytest.approx(list(chances.values()), rel=1e-10, abs=0)
