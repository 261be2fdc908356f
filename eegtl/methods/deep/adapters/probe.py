"""Fine-tuning by a linear probe."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_count, check_number
from eegtl.methods.base import Access, require_calibration
from eegtl.methods.deep.adapters.base import Adapter
from eegtl.methods.deep.shared import SharedNetwork
from eegtl.networks.tensors import in_batches

if TYPE_CHECKING:
    from eegtl.networks.network import Network


@dataclass(kw_only=True, eq=False)
class ProbeAdapter(Adapter):
    """Retrain the last layer on the target's calibration trials and each source's first trials.

    The loss is the cross-entropy of ``head(features(x))``. Everything before the head is frozen,
    batch-norm statistics too, so features are computed once.

    Parameters
    ----------
    source_trials : int
        Taken from the start of each source subject. Early stopping looks at these only.
    budget : float
        The probe's epochs and patience as a share of the training's: 600 and 150 in the paper.

    References
    ----------
    Junqueira et al. (2024). A systematic evaluation of Euclidean alignment with deep learning for
    EEG decoding.
    """

    source_trials: int = 24
    budget: float = 0.6
    target_access = Access.CALIBRATION_LABELLED
    needs_features = True
    stored_fields = ("source_features_", "source_labels_")

    def __post_init__(self) -> None:
        check_count("source_trials", self.source_trials)
        check_number("budget", self.budget)

    def check(self, trials: Trials) -> None:
        require_calibration(trials, "Fine-tuning")

    def fit(self, network: Network, sources: Iterator[Trials]) -> None:
        first_sessions = {}
        for source in reversed(list(sources)):
            first_sessions[source.subject] = source
        X = np.concatenate([source.X for source in first_sessions.values()])
        self.source_features_ = in_batches(network.features, X)
        self.source_labels_ = np.concatenate([source.labels for source in first_sessions.values()])

    def calibrate(self, network: Network, trials: Trials) -> None:
        from eegtl.training.batches import ArrayDataModule
        from eegtl.training.fit import fit_network

        settings = replace(self.training_.scaled(self.budget), accelerator="cpu")
        features = [self.source_features_, in_batches(network.features, trials.X)]
        y = np.concatenate([self.source_labels_, trials.labels])
        is_source = np.arange(len(y)) < len(self.source_labels_)
        data = ArrayDataModule(
            lambda: iter(features),
            y,
            len(trials.info.classes),
            batch_size=settings.batch_size,
            validation=settings.validation,
            seed=self.seed_,
            balance=trials.info.has_rare_class,
            may_validate=is_source,
        )
        fit_network(network.head, data, settings, title=f"probe for {trials.name}")


@dataclass(kw_only=True, eq=False)
class LinearProbe(SharedNetwork):
    """A reference from the calibration trials, and a `ProbeAdapter` with these settings."""

    source_trials: int = 24
    budget: float = 0.6
    takes_adapter = False
    stored_fields = ("source_features_", "source_labels_")  # of older decoders

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.reference != "calibration":
            raise EegtlError("A probe takes its alignment reference from the calibration trials.")

    def chosen_adapter(self) -> Adapter:
        return ProbeAdapter(source_trials=self.source_trials, budget=self.budget)

    def check_restored(self) -> None:
        super().check_restored()
        if features := vars(self).pop("source_features_", None):
            labels = vars(self).pop("source_labels_")
            for adapter, own in zip(self.adapters_, features, strict=True):
                vars(adapter).update(source_features_=own, source_labels_=labels)
