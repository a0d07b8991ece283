"""The iterate under one tactic: how far it has moved, and a hierarchy that follows it."""

import contextlib
import math

from ddqueue.arrays import Floats, Singles
from ddqueue.methods.general.multilevel.equations import Equations
from ddqueue.methods.general.multilevel.hierarchy import Hierarchy
from ddqueue.methods.general.multilevel.lumping import Lumping
from ddqueue.methods.general.multilevel.tactics import Tactic

# After a step longer than this, lumping needs few digits.
_ROUGH = 0.1


class Iterate(contextlib.AbstractContextManager["Iterate"]):
    """`last` is the size of the last step. The others' sizes are summed since the finest level's shares were set, and
    since the groups were formed. All is collective.
    """

    def __init__(self, equations: Equations, tactic: Tactic) -> None:
        self.equations, self.tactic = equations, tactic
        tactic.weighting.begin(equations.finest)
        self.last = self.since_update = self.since_grouping = math.inf
        # The same since the coarse levels' shares were set, and since the groups were last found to fit.
        self._since_coarsening = self._since_checking = math.inf
        self._hierarchy: Hierarchy | None = None
        self._lumping: Lumping | None = None
        # The share of the tactic's over-corrections that is still trusted.
        self.boldness = 1.0
        self.lumped_roughly = False

    def __exit__(self, kind: object, *details: object) -> None:
        # Freeing is collective, and after an error the other ranks may be anywhere.
        if kind is None:
            self.discard_hierarchy()

    @property
    def lumping(self) -> Lumping:
        if self._lumping is None:
            self._lumping = Lumping(self.equations)
        return self._lumping

    def release_lumping(self) -> None:
        self._lumping = None

    @property
    def hierarchy(self) -> Hierarchy:
        assert self._hierarchy is not None
        return self._hierarchy

    @property
    def outdated(self) -> bool:
        return self._hierarchy is None or self._since_checking > self.tactic.regroup_after

    def damped(self, overcorrection: float) -> float:
        return 1 + self.boldness * (overcorrection - 1)

    def move(self, step: Floats | Singles, size: float) -> None:
        self.equations.add(step)
        self.last = size
        self.since_update += size
        self.since_grouping += size
        self._since_coarsening += size
        self._since_checking += size

    def discard_hierarchy(self) -> None:
        if self._hierarchy is not None:
            self._hierarchy.close()
        if self._lumping is not None:
            self._lumping.forget_hierarchy()
        self._hierarchy, self.since_grouping = None, math.inf

    def updated_hierarchy(self) -> Hierarchy:
        """The hierarchy for the finest level's present shares."""
        if self.outdated:
            self._regroup()
        # A gathered level's copy holds the equations themselves.
        if self._since_coarsening > (0 if self.equations.finest.is_gathered else self.tactic.update_after):
            self.hierarchy.update()
            self._since_coarsening = 0.0
        self.since_update = 0.0
        return self.hierarchy

    def lumping_correction(self) -> Floats:
        if self.outdated:
            self.equations.linearise(logarithmic=True)
            self._regroup()
        self.since_update, self.lumped_roughly = math.inf, self.last > _ROUGH
        return self.lumping.cycle(self.hierarchy, self.damped(self.tactic.lumping_overcorrection), self.lumped_roughly)

    def _regroup(self) -> None:
        finest, tactic, self._since_checking = self.equations.finest, self.tactic, 0.0
        if self._hierarchy is None or not self._hierarchy.coarsening.still_fits(finest):
            self.discard_hierarchy()
            follow = self.lumping.follow if tactic.exact_flows else None
            self._hierarchy = Hierarchy(finest, tactic.coarsening(self.equations.chain), tactic.weighting, follow)
            self.since_grouping = self._since_coarsening = 0.0
