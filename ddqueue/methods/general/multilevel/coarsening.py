"""Which states go together on the next level."""

from abc import ABC, abstractmethod

from ddqueue.arrays import Ints, Singles
from ddqueue.methods.general.multilevel.level import Level


class Coarsening(ABC):
    """It makes one hierarchy, level by level."""

    @abstractmethod
    def aggregate(self, level: Level) -> tuple[Ints, int]:
        """The aggregate of each of the level's places, and their count. Collective."""

    @abstractmethod
    def still_fits(self, finest: Level) -> bool:
        """Whether the finest level's present shares would give much the same aggregates. Collective."""

    def gather(self, level: Level) -> None:  # noqa: B027
        """The next level will be a copy of this one on every rank. Collective."""

    def split(self, parents: Ints) -> None:  # noqa: B027
        """The last aggregates were cut into pieces, and these are the aggregates that the pieces came from."""

    def sites(self, coarse: Level) -> Singles | None:
        """Labels for the last aggregates: two with the same label are no further apart than their states were."""
        return None
