"""Classical P300 decoders: subject-wise LDA, and an SVM on the aligned sources."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from eegtl.alignment.signal import Aligner, align
from eegtl.alignment.spd import principal_subspace
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import check_count, check_number
from eegtl.methods.base import Access, Method, check_classes, check_erp
from eegtl.methods.linear import LinearClassifier
from eegtl.methods.memo import memoised
from eegtl.methods.p300.waveform import bin_means, flatten
from eegtl.training.workspace import Workspace


@dataclass(kw_only=True, eq=False)
class ShrinkageLDA(Method):
    """LDA with Ledoit-Wolf shrinkage on the binned calibration trials. It uses no source."""

    stored_fields = ("classifier_",)

    @property
    def target_access(self) -> Access:
        return Access.CALIBRATION_LABELLED

    @property
    def needs_sources(self) -> bool:
        return False

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        check_erp([], target)
        check_classes(target, "calibration trials", of_each=2)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        pass

    def calibrate(self, trials: Trials) -> None:
        from sklearn.covariance import ledoit_wolf

        self.check([], trials)
        features, y = flatten(bin_means(trials.X, trials.info.sfreq)), trials.labels
        means = np.stack([features[y == label].mean(axis=0) for label in np.unique(y)])
        covariance, _ = ledoit_wolf(features - means[y], assume_centered=True)
        weights = np.linalg.lstsq(covariance, means.T, rcond=1e-10)[0]
        self.classifier_ = LinearClassifier(weights, -np.sum(weights.T * means, axis=1) / 2)

    def predict_proba(self, trials: Trials) -> FloatArray:
        return self.classifier_.predict_proba(flatten(bin_means(trials.X, trials.info.sfreq)))


@dataclass(kw_only=True, eq=False)
class AlignedSVM(Method):
    """Offline EA, optionally xDAWN, PCA and a class-weighted linear SVM, trained on the sources.

    Parameters
    ----------
    n_filters : int or None
        xDAWN filters for the target response; None keeps the channels.
    n_components : int
        Principal components that the SVM gets, scaled to unit variance.
    C : float
        The SVM's penalty on errors.
    """

    n_filters: int | None = None
    n_components: int = 128
    C: float = 1.0

    stored_fields = ("filters_", "projection_", "classifier_", "calibration_")

    def __post_init__(self) -> None:
        if self.n_filters is not None:
            check_count("n_filters", self.n_filters)
        check_count("n_components", self.n_components)
        check_number("C", self.C)

    @property
    def target_access(self) -> Access:
        return Access.ALL_UNLABELLED

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        check_erp(sources, target)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        from sklearn.svm import LinearSVC

        waveforms = np.concatenate([_aligned_waveforms(source) for source in sources])
        y = np.concatenate([source.labels for source in sources])
        self.filters_ = np.eye(waveforms.shape[1], dtype=np.float32)
        if self.n_filters is not None:
            # The signal is white after EA, so xDAWN's filters are the response's singular vectors.
            vectors = np.linalg.svd(waveforms[y == 1].mean(axis=0), full_matrices=False)[0]
            self.filters_ = vectors[:, : self.n_filters].T
        features = flatten(self.filters_ @ waveforms)
        values, vectors = principal_subspace((features.T @ features).astype(float) / len(y))
        self.projection_ = (vectors / np.sqrt(values))[:, -self.n_components :].astype(np.float32)
        svm = LinearSVC(C=self.C, class_weight="balanced", dual=False, tol=1e-3)
        svm.fit(features @ self.projection_, y)
        self.classifier_ = LinearClassifier.from_sklearn(svm, len(sources[0].info.classes))

    def calibrate(self, trials: Trials) -> None:
        self.calibration_ = bin_means(trials.X, trials.info.sfreq)

    def predict_proba(self, trials: Trials) -> FloatArray:
        waveforms = bin_means(trials.X, trials.info.sfreq)
        aligner = Aligner().fit(np.concatenate([self.calibration_, waveforms]))
        features = flatten(self.filters_ @ aligner.transform(waveforms))
        return self.classifier_.predict_proba(features @ self.projection_)


@memoised(256)
def _aligned_waveforms(source: Trials) -> FloatArray:
    return align(bin_means(source.X, source.info.sfreq), block=None).astype(np.float32)
