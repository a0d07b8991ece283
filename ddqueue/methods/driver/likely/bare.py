"""A chain that is already built, as a model of its own, so that `auto` can choose its methods and run them."""

import dataclasses
from collections.abc import Mapping

from ddqueue.chain.chain import Chain
from ddqueue.chain.functions import Transition
from ddqueue.chain.measures import Measure
from ddqueue.methods.job import Job
from ddqueue.models.base import Formulation, Mesh, Model
from ddqueue.parallel.team import Team


def job_on(chain: Chain, job: Job, measures: Mapping[str, Measure] | None = None) -> Job:
    """A quiet job with the tolerance of `job`, for its chain or for an irreducible part of it."""
    model = _BareModel(_BareChain(chain, job.formulation, chain is job.chain, dict(measures or {})))
    return Job(model, job.team, job.tol, job.petsc_options, _chain=chain)


class _BareChain(Formulation):
    def __init__(self, chain: Chain, origin: Formulation, is_whole: bool, measures: dict[str, Measure]) -> None:
        self.grid, self._chain, self._origin, self._is_whole = chain.grid, chain, origin, is_whole
        self._measures = measures

    @property
    def magnification(self) -> float:
        return self._origin.magnification

    def count_states(self, team: Team) -> int:
        return self._chain.size

    def transitions_per_state(self) -> float:
        return max(1.0, self._chain.inflow.nnz / self._chain.size)

    def mesh(self) -> Mesh:
        mesh = self._origin.mesh()
        return mesh if self._is_whole else dataclasses.replace(mesh, regular=False)

    def build(self, team: Team) -> Chain:
        return self._chain

    def measures(self) -> dict[str, Measure]:
        return self._measures

    def transitions(self) -> list[Transition]:
        return self._origin.transitions() if self._is_whole else []

    def surely_irreducible(self) -> bool:
        return not self._is_whole or self._origin.surely_irreducible()


class _BareModel(Model):
    kind = "chain"

    def __init__(self, formulation: _BareChain) -> None:
        self._bare = formulation

    def _formulate(self) -> Formulation:
        return self._bare
