"""Alignment that ends at the sources' average head, instead of at white noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eegtl.alignment.signal import align, whiten
from eegtl.alignment.spd import covariances, matrix_function
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError
from eegtl.methods.base import PlannedTraining
from eegtl.methods.deep.shared import SharedNetwork
from eegtl.training.workspace import Workspace


@dataclass(kw_only=True, eq=False)
class RecolouredNetwork(SharedNetwork):
    """A `SharedNetwork` on ``S^1/2 R^-1/2 X``, where R is the person's reference, as in EA.

    S is the sources' mean trace-normalised covariance, scaled to their median power. People still
    look alike, but the signal keeps a scalp's topography and its microvolts. Whitening alone lifts
    weak directions, which some networks memorise.
    """

    takes_adapter = False
    takes_target_objective = False
    stored_fields = ("colour_",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.alignment == "none":
            raise EegtlError("Recolouring follows an alignment, so it needs alignment=ea or ra.")

    def planned_trainings(self, sources: Sequence[Trials]) -> list[PlannedTraining]:
        (training,) = super().planned_trainings(sources)
        return [replace(training, key=("recoloured", training.key), sources=())]

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        from eegtl.training.networks import trained_network

        self.colour_ = average_colour(sources)
        recoloured = []
        for source in sources:
            aligned = align(source.X, self.alignment, self.block)
            recoloured.append(replace(source, X=whiten(self.colour_, aligned)))
        own = replace(workspace, kind="recoloured")
        self.networks_ = [
            trained_network(self.recipe, recoloured, own, alignment="none", block=None, seed=seed)
            for seed in self.seeds
        ]

    def aligned(self, trials: Trials) -> FloatArray:
        return whiten(self.colour_, super().aligned(trials))


def average_colour(sources: Sequence[Trials]) -> FloatArray:
    """Return S^1/2, shape (n_chans, n_chans). Each session counts alike, however loud it is."""
    references = np.array([covariances(source.X).mean(axis=0) for source in sources])
    powers = np.trace(references, axis1=1, axis2=2)
    average = np.median(powers) * np.mean(references / powers[:, None, None], axis=0)
    return matrix_function(average, lambda values: np.sqrt(np.maximum(values, 0)))
