"""Newton's method as in `multilevel`, with another preconditioner: the coarse levels, and then the subdomains.

The finest level's smoother is never used. A step corrects on the hierarchy below it, and then takes each *stage* in
turn: it finds the residual, and solves with all blocks of the stage at once. Schwarz's method has one stage, and
Park's has one for the subdomains and one for the interfaces of each level.
"""

import dataclasses
from typing import Any

import numpy as np

from ddqueue import kernels
from ddqueue.arrays import Ints, Singles
from ddqueue.chain.chain import Chain
from ddqueue.methods.decomposition.two_level.stages import Stages
from ddqueue.methods.general import multilevel
from ddqueue.methods.general.multilevel.coarsening import Coarsening
from ddqueue.methods.general.multilevel.control import Control
from ddqueue.methods.general.multilevel.iterate import Iterate
from ddqueue.methods.general.multilevel.level import Level
from ddqueue.methods.general.multilevel.newton import Newton
from ddqueue.methods.general.multilevel.tactics import ON_BOXES, Tactic
from ddqueue.methods.general.multilevel.weighting import ByOccupancy
from ddqueue.methods.job import ChainAnswer, Job

# A step with mixed or Neumann blocks can overshoot, so they wait for GMRES, which runs after a step this small.
_LINEAR = 0.1
# They also need a longer basis.
_NEUMANN_KRYLOV_STEPS = 30
# The goal lies this far below the tolerance, as in iteration.py, but not within rounding.
_MARGIN, _LEAST_GOAL = 20, 4e-13
# With mixed or Neumann blocks a correction can understate the error several times over, so they go further.
_REFLECTED_MARGIN = 8
# No smoother comes before the coarse correction here, so the cycle bears less over-correction. With more, wide strips
# and Neumann blocks take ever more steps as the grid grows.
_ON_BOXES = dataclasses.replace(ON_BOXES, weighting=ByOccupancy(discount=0.25), overcorrection=1.15)
_KERNELS = ("subdomains", "elimination_tree", *multilevel.KERNELS)


def compiled(job: Job) -> bool:
    """Collective."""
    return not job.team.any(not all(map(kernels.load, _KERNELS)))


class TwoLevel(Control):
    """Each of `labels` is a stage: the block of each own state, or −1. Every method is collective."""

    def __init__(self, job: Job, chain: Chain, labels: list[Ints], overlap: int = 0, reflected: float = 0.0) -> None:
        super().__init__(job, chain)
        self._claim = min(self._goal, max(job.tol / _MARGIN, _LEAST_GOAL))
        self._goal = max(self._claim / (_REFLECTED_MARGIN if reflected else 1), _LEAST_GOAL)
        self._blocks = labels[0] if reflected == 1 else None
        self.stages = Stages(self._equations, labels, overlap, reflected)

    def solve(self) -> ChainAnswer:
        answer = super().solve()
        self.stages.close()
        # A last correction far below the goal is partly luck, so it earns no smaller claim.
        return dataclasses.replace(answer, relative_errors=np.maximum(answer.relative_errors, self._claim))

    def _iterate(self, tactic: Tactic) -> bool:
        tactic = _ON_BOXES if tactic is ON_BOXES else tactic
        if (blocks := self._blocks) is not None:
            usual = tactic.coarsening
            tactic = dataclasses.replace(
                tactic, coarsening=lambda chain: _WithinBlocks(usual(chain), blocks), krylov_steps=_NEUMANN_KRYLOV_STEPS
            )
        return super()._iterate(tactic)

    def _newton(self, iterate: Iterate) -> Newton:
        return _Newton(self._job, iterate, self._goal, self.stages)

    def _lump_to_the_end(self) -> None:
        self._job.say(f"{self._job.method}: the subdomain solves leave a doubt, so cycles of lumping go on from here")
        super()._lump_to_the_end()


class _Newton(Newton):
    def __init__(self, job: Job, iterate: Iterate, goal: float, stages: Stages) -> None:
        super().__init__(job, iterate, goal)
        self._stages, self._right_side = stages, self._finest.vector()

    def _prepare(self) -> bool:
        exact = super()._prepare()
        for level in self._iterate.hierarchy:
            if level.size == self._finest.size:
                level.struct.visits, level.struct.sweeps_before, level.struct.sweeps_after = 1, 0, 0
        self._stages.follow_level(self._iterate.since_update == 0, near=exact and self._iterate.last < _LINEAR)
        return exact

    def _cycle(self) -> Singles:
        self._right_side[: self._finest.rows] = self._equations.imbalance
        return self._stages.step(self._right_side, None)

    def _propagate(self, error: Singles, less: Singles) -> Singles:
        np.multiply(less + np.float32(self._finest.struct.shift), error, out=self._right_side[: len(error)])
        return self._stages.step(self._right_side, error)

    def view(self, viewer: Any) -> None:
        viewer.printfASCII(f"blocks on this rank, solved by elimination: {self._stages.blocks}, above these levels:\n")
        super().view(viewer)


class _WithinBlocks(Coarsening):
    """Cuts the first aggregates at the blocks' borders, so that the coarse level holds each block's constant."""

    def __init__(self, coarsening: Coarsening, blocks: Ints) -> None:
        self._coarsening = coarsening
        self._blocks: Ints | None = blocks

    def still_fits(self, finest: Level) -> bool:
        return self._coarsening.still_fits(finest)

    def gather(self, level: Level) -> None:
        self._coarsening.gather(level)
        if self._blocks is not None:
            self._blocks = level.team.concatenate(self._blocks)

    def aggregate(self, level: Level) -> tuple[Ints, int]:
        aggregates, count = self._coarsening.aggregate(level)
        blocks, self._blocks = self._blocks, None
        if blocks is None:
            return aggregates, count
        width = int(blocks.max(initial=0)) + 1
        pieces, aggregates = np.unique(aggregates.astype(np.int64) * width + blocks[level.order], return_inverse=True)
        self._coarsening.split(pieces // width)
        return aggregates.astype(np.int32), len(pieces)
