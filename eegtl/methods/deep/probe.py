"""Fine-tuning by a linear probe (Junqueira et al. 2024)."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from eegtl.alignment.signal import align, blocks
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_count, check_number
from eegtl.methods.base import Access, require_calibration
from eegtl.methods.deep.shared import SharedNetwork
from eegtl.networks.tensors import in_batches
from eegtl.training.workspace import Workspace

if TYPE_CHECKING:
    from eegtl.networks.network import Network


@dataclass(kw_only=True, eq=False)
class LinearProbe(SharedNetwork):
    """Retrain the last layer on the target's calibration trials and each source's first trials.

    Everything before it is frozen, batch-norm statistics too, so features are computed once.
    This is the fine-tuning of Junqueira et al. (2024).

    Parameters
    ----------
    source_trials : int
        Taken from the start of each source subject. Early stopping looks at these only.
    budget : float
        The probe's epochs and patience as a share of the training's: 600 and 150 in the paper.
    """

    source_trials: int = 24
    budget: float = 0.6
    stored_fields = ("source_features_", "source_labels_", "adapted_")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("source_trials", self.source_trials)
        check_number("budget", self.budget)
        if self.reference != "calibration":
            raise EegtlError("A probe takes its alignment reference from the calibration trials.")

    @property
    def target_access(self) -> Access:
        return Access.CALIBRATION_LABELLED

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check(sources, target)
        require_calibration(target, "Fine-tuning")
        self.check_network(target, needs_features=True)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        super().fit(sources, workspace)
        first_sessions = {source.subject: source for source in reversed(sources)}.values()
        X = np.concatenate([self._first_aligned(source) for source in first_sessions])
        self.source_features_ = [in_batches(network.features, X) for network in self.networks_]
        self.source_labels_ = np.concatenate(
            [source.labels[: self.source_trials] for source in first_sessions]
        )

    def calibrate(self, trials: Trials) -> None:
        require_calibration(trials, "Fine-tuning")
        super().calibrate(trials)
        self.adapted_ = [
            self._tuned(network, features, trials)
            for network, features in zip(self.networks_, self.source_features_, strict=True)
        ]

    def _first_aligned(self, source: Trials) -> FloatArray:
        """The first trials as the network saw them, aligning only the blocks that hold them."""
        needed = [b for b in blocks(len(source), self.block) if b.start < self.source_trials]
        return align(source.X[: needed[-1].stop], self.alignment, self.block)[: self.source_trials]

    def _tuned(self, network: Network, source_features: FloatArray, trials: Trials) -> Network:
        from eegtl.training.datamodule import ArrayDataModule
        from eegtl.training.fit import fit_network

        settings = replace(self.recipe.training.scaled(self.budget), accelerator="cpu")
        features = [source_features, in_batches(network.features, self.aligned(trials))]
        y = np.concatenate([self.source_labels_, trials.labels])
        data = ArrayDataModule(
            lambda: iter(features),
            y,
            len(trials.info.classes),
            batch_size=settings.batch_size,
            validation=settings.validation,
            seed=self.seed,
            balance=trials.info.has_rare_class,
            may_validate=np.arange(len(y)) < len(source_features),
        )
        tuned = copy.deepcopy(network)
        fit_network(tuned.head, data, settings, title=f"probe for {trials.name}")
        return tuned
