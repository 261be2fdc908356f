"""Where a fit keeps its trained networks."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from eegtl.data.trials import Trials


@dataclass
class Workspace:
    """A run's `models/` folder (None keeps nothing), and the keys of the networks used from it.

    `kind` sets the curves of trainings on altered sources apart from those of plain ones.
    `also_seen` is the target's trials, for a training that reads them beside its sources.
    """

    folder: Path | None = None
    used: list[str] = field(default_factory=list)
    kind: str | None = None
    also_seen: tuple[Trials, ...] = ()

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        """The copies of a method that trains later must all report to the run's workspace."""
        return self
