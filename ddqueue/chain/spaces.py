"""Which points of a grid are states, and how they are shared out among ranks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ddqueue.arrays import Floats, Ints
from ddqueue.chain.grid import Grid
from ddqueue.parallel.partition import Box, Partition, bisect, intersect, volume
from ddqueue.parallel.team import Route, Team


@dataclass(frozen=True)
class Subdomain:
    """The states that this rank owns, as sorted keys, and the partition that they came from."""

    grid: Grid
    partition: Partition
    keys: Ints


def share_boxes(team: Team, grid: Grid, boxes: Sequence[Box]) -> Subdomain:
    """Share out a state space that is a union of disjoint boxes. No message is needed."""
    partition = bisect(grid.box, range(team.size), _BoxCensus(boxes))
    own = partition.box_of(team.rank)
    pieces = [grid.keys_in(intersect(box, own)) for box in boxes]
    keys = pieces[0] if len(pieces) == 1 else np.sort(np.concatenate(pieces), kind="stable")
    return Subdomain(grid, partition, keys)


def share_keys(team: Team, grid: Grid, keys: Ints) -> Subdomain:
    """Share out any state space, of which each rank has found some states, none twice. Collective."""
    partition = bisect(grid.box, range(team.size), _KeyCensus(team, grid, keys))
    if team.size > 1:
        owners = np.empty(len(keys), np.int32)
        for run, coordinates in grid.chunks(keys):
            owners[run] = partition.owner(coordinates)
        keys = Route(team, owners).send(keys)
    return Subdomain(grid, partition, np.sort(keys, kind="stable"))


@dataclass(frozen=True)
class _BoxCensus:
    boxes: Sequence[Box]

    def histogram(self, axis: int, edges: Ints) -> Floats:
        counts = np.zeros(len(edges) - 1)
        for box in filter(volume, self.boxes):
            side = box[axis]
            counts += np.diff(np.clip(edges, side.start, side.stop)) * float(volume(box) // len(side))
        return counts

    def within(self, box: Box) -> "_BoxCensus":
        return _BoxCensus([intersect(own, box) for own in self.boxes])


@dataclass(frozen=True)
class _KeyCensus:
    team: Team
    grid: Grid
    keys: Ints

    def histogram(self, axis: int, edges: Ints) -> Floats:
        bins = (self.grid.coordinate(self.keys, axis) - edges[0]) // (edges[1] - edges[0])
        return self.team.sum(np.bincount(bins, minlength=len(edges) - 1).astype(np.float64))

    def within(self, box: Box) -> "_KeyCensus":
        keys = self.keys
        for axis, side in enumerate(box):
            if side != self.grid.box[axis]:
                values = self.grid.coordinate(keys, axis)
                keys = keys[(values >= side.start) & (values < side.stop)]
        return _KeyCensus(self.team, self.grid, keys)
