"""GALIA on the features of a trained network."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from eegtl.alignment.galia import GALIA
from eegtl.alignment.signal import align
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_choice
from eegtl.methods.base import Access, check_classes
from eegtl.methods.deep.shared import SharedNetwork
from eegtl.methods.tangent.group_learning import learn_group
from eegtl.methods.tangent.vectors import CLASSIFIERS, Examples
from eegtl.networks.tensors import in_batches
from eegtl.training.workspace import Workspace


@dataclass(kw_only=True, eq=False)
class GaliaNetwork(SharedNetwork):
    """Replace the shared network's last layer by a group of the sources and fast alignment.

    Parameters
    ----------
    aligner : GALIA
        Aligns the network's features, as Altindis et al. (2023) align tangent vectors.
    classifier : "svm" or "lasso"
    """

    aligner: GALIA = field(default_factory=GALIA)
    classifier: str = "svm"
    takes_adapter = False
    takes_target_objective = False
    stored_fields = ("group_", "decoder_", "facts_")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.aligner.check_settings()
        check_choice("classifier", self.classifier, CLASSIFIERS)
        if self.reference != "calibration":
            raise EegtlError(f"galia_network needs reference=calibration, not {self.reference}.")

    @property
    def target_access(self) -> Access:
        return Access.CALIBRATION_LABELLED

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check(sources, target)
        self.check_network(target, needs_features=True)
        check_classes(target, "calibration trials")

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        super().fit(sources, workspace)
        members = []
        for source in sources:
            X = align(source.X, self.alignment, self.block)
            members.append(Examples.of(source, self._features(X)))
        n_classes = len(sources[0].info.classes)
        self.group_ = learn_group(members, self.aligner, self.classifier, n_classes, self.seed)

    def calibrate(self, trials: Trials) -> None:
        check_classes(trials, "calibration trials")
        super().calibrate(trials)
        features = self._features(self.aligned(trials))
        self.decoder_, self.facts_ = self.group_.admit(Examples.of(trials, features))

    def predict_proba(self, trials: Trials) -> FloatArray:
        return self.decoder_.predict_proba(self._features(self.aligned(trials)))

    def diagnostics(self) -> dict[str, float | str]:
        return self.facts_

    def _features(self, X: FloatArray) -> FloatArray:
        features = [in_batches(network.features, X) for network in self.networks_]
        return np.hstack([each.reshape(len(X), -1) for each in features])
