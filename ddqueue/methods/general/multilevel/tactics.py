"""The ways to group the states and to run the cycles, from the quickest to the safest."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ddqueue.chain.chain import Chain
from ddqueue.methods.general.multilevel.boxes import Boxes
from ddqueue.methods.general.multilevel.coarsening import Coarsening
from ddqueue.methods.general.multilevel.groups import Pairs, Trees
from ddqueue.methods.general.multilevel.weighting import ByFlow, ByOccupancy, Weighting

# A correction larger than this changes the equations so much that it deserves few cycles.
FAR = 1.0


@dataclass(frozen=True, kw_only=True)
class Tactic:
    coarsening: Callable[[Chain], Coarsening]
    weighting: Weighting
    # With the weighting's discount, this must stay short of doubling a correction, or weak links make a cycle unstable.
    overcorrection: float = 1.0
    lumping_overcorrection: float = 1.2
    # Once the iterate has moved this far, the groups are formed again unless they still fit.
    regroup_after: float = 3.0
    # The coarse rows serve until it has moved this far.
    update_after: float = 0.5
    # Whether coarse levels are grouped by lumping's flows, which see any weak link but do not serve Newton's method.
    exact_flows: bool = False
    sweeps: int = 1
    krylov_steps: int = 12
    # Smaller shifts would amplify rounding errors in chains that are nearly decomposable.
    least_shift: float = 1e-14
    # Lumping takes the place of any Newton step that would be longer than this.
    longest_step: float = 200.0
    # It also takes every step after one that was longer than this.
    lumps_down_to: float = math.inf
    # How many steps may pass without progress.
    patience: int = 8
    # A tactic that is cheap but weak is given up if it needs lumping, or if Newton's steps shrink the error by less
    # than this on average.
    slowest_rate: float | None = None


ON_BOXES = Tactic(coarsening=Boxes, weighting=ByOccupancy(discount=0.38), overcorrection=1.18, regroup_after=30)
# The smoother does most of the work here, so better weights would not repay their cost.
ON_TREES = Tactic(
    coarsening=lambda chain: Trees(), weighting=ByFlow(), overcorrection=1.6, longest_step=60, slowest_rate=0.6
)
# Coarse levels have more entries in a row, so it pays to make the first of them small.
ON_PAIRS = Tactic(
    coarsening=lambda chain: Pairs(tolerated=0.2, first_shrinking=7),
    weighting=ByFlow(),
    overcorrection=1.35,
    sweeps=2,
    longest_step=300,
)
CAUTIOUS = Tactic(
    coarsening=lambda chain: Boxes(chain) if chain.grid.geometric else Pairs(tolerated=0.1),
    weighting=ByFlow(),
    overcorrection=1.2,
    lumping_overcorrection=1.0,
    regroup_after=10,
    update_after=0,
    sweeps=2,
    krylov_steps=20,
    least_shift=1e-11,
    longest_step=30,
    lumps_down_to=FAR / 2,
    patience=10,
)
LUMPING_ALONE = Tactic(
    coarsening=lambda chain: Pairs(tolerated=0),
    weighting=ByFlow(),
    lumping_overcorrection=1.0,
    exact_flows=True,
    patience=40,
)
