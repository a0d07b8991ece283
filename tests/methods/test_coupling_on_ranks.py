import numpy as np
import pytest
from support import needs_petsc, on_ranks

from ddqueue import Event, Events
from ddqueue.methods.general import coupling
from ddqueue.parallel import launch
from ddqueue.parallel.team import Team


def weigh_two_flat_wells():
    """Noise breaks the flat wells into many basins. Returns the errors found, and how many basins were gathered."""
    team, gathered, weigh = Team(launch.world()), [], coupling._weigh
    coupling._GATHERED_BASINS = 100
    coupling._weigh = lambda links, *rest: gathered.append(links.count) or weigh(links, *rest)
    events = [Event(change={"x": step}, rate=f"1e-20 if x == {edge} else 1") for step, edge in ((1, 29), (-1, 30))]
    events += [Event(change={"y": step}, rate=1) for step in (1, -1)]
    chain = Events({"x": (0, 99), "y": (0, 99)}, events)._formulation.build(team)
    noise, left = (
        1e-13 * np.random.default_rng(team.rank).random(chain.owned),
        chain.grid.coordinate(chain.keys, 0) < 30,
    )
    errors = [team.largest(coupling.weigh_wells(chain, noise + misweight * left).errors) for misweight in (0, 1e-5)]
    return errors, max(gathered)


@needs_petsc
def test_basins_are_grouped_before_they_are_gathered_and_a_misweighted_well_still_shows():
    ((balanced, misweighted), gathered), *_ = on_ranks(3, weigh_two_flat_wells)
    assert balanced < 1e-11 and misweighted == pytest.approx(1e-5, rel=1e-3, abs=0) and gathered <= 124
