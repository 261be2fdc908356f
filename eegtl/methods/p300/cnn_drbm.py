"""A fine-tuned CNN, feature alignment, source selection and a DRBM (Kilani et al. 2024)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.trials import Trials, by_subject
from eegtl.errors import EegtlError, check_choice, check_count, check_number
from eegtl.methods.base import REFERENCE_ACCESS, Access, Method, check_classes, check_erp
from eegtl.methods.memo import memoised
from eegtl.methods.p300.selection import FeatureAligner, select_similar, select_sources
from eegtl.methods.p300.settings import CnnSettings, DrbmSettings
from eegtl.methods.p300.waveform import flatten
from eegtl.training.workspace import Workspace

if TYPE_CHECKING:
    from eegtl.methods.p300.cnn import TrainedCnn

# The paper's names for the kinds of reference.
_REFERENCES = {"offline": "offline", "online": "running"}
_K = 400
_SAMPLE = 300


@dataclass(frozen=True, eq=False)
class PretrainedSource:
    """A source's CNN and, for methods that train on them, each session's features and labels."""

    name: str
    cnn: TrainedCnn
    features: list[FloatArray]
    labels: list[IntArray]

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self


@dataclass(kw_only=True, eq=False)
class SignalDrbm(Method):
    """A DRBM on the signal of the calibration trials: a baseline of Kilani et al. (2024).

    Parameters
    ----------
    drbm : DrbmSettings
    """

    drbm: DrbmSettings = field(default_factory=DrbmSettings)

    stored_fields = ("head_",)

    @property
    def target_access(self) -> Access:
        return Access.CALIBRATION_LABELLED

    @property
    def needs_sources(self) -> bool:
        return False

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        check_erp([], target)
        check_classes(target, "calibration trials", of_each=1)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        pass

    def calibrate(self, trials: Trials) -> None:
        from eegtl.methods.p300.drbm import TrainedDrbm

        self.check([], trials)
        self.head_ = TrainedDrbm.fit(flatten(trials.X), trials.labels, self.drbm, self.seed)

    def predict_proba(self, trials: Trials) -> FloatArray:
        return self.head_.predict_proba(flatten(trials.X))


@dataclass(kw_only=True, eq=False)
class CnnDrbm(Method):
    """A DRBM on the CNN features of the calibration trials (Kilani et al. 2024).

    Parameters
    ----------
    cnn : CnnSettings
    drbm : DrbmSettings
    pretraining : "none", "best_source" or "pooled"
        Train the CNN on the calibration trials alone; or fine-tune that of the source subject
        which ranks them best; or fine-tune one trained on all sources.
    source_sessions : int or None
        Use only this many of each source subject's first sessions.
    """

    cnn: CnnSettings = field(default_factory=CnnSettings)
    drbm: DrbmSettings = field(default_factory=DrbmSettings)
    pretraining: str = "best_source"
    source_sessions: int | None = None

    stored_fields: ClassVar[tuple[str, ...]] = ("sources_", "chosen_", "extractor_", "head_")
    added_fields: ClassVar[dict[str, object]] = {"source_sessions": None}

    def __post_init__(self) -> None:
        check_choice("pretraining", self.pretraining, ("none", "best_source", "pooled"))
        if self.source_sessions is not None:
            check_count("source_sessions", self.source_sessions)

    @property
    def target_access(self) -> Access:
        return Access.CALIBRATION_LABELLED

    @property
    def model_name(self) -> str:
        return "p300_cnn"

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        check_erp(sources if self.pretraining != "none" else [], target)
        check_classes(target, "calibration trials", of_each=1)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        from eegtl.methods.p300.cnn import train_cnn

        self.sources_: list[PretrainedSource] = []
        for name, sessions in self._candidates(sources).items():
            cnn = train_cnn(sessions, self.cnn, "pretrain", workspace, self.seed)
            self.sources_.append(self._source(name, cnn, sessions))

    def calibrate(self, trials: Trials) -> None:
        self._train_head(self._calibrate_cnn(trials), trials.labels)

    def predict_proba(self, trials: Trials) -> FloatArray:
        return self.head_.predict_proba(self.extractor_.features(trials.X))

    def diagnostics(self) -> dict[str, float | str]:
        if self.pretraining != "best_source":
            return {}
        return {"chosen_source": self.sources_[self.chosen_].name}

    def _candidates(self, sources: Sequence[Trials]) -> dict[str, list[Trials]]:
        if self.pretraining == "none":
            return {}
        subjects = {name: own[: self.source_sessions] for name, own in by_subject(sources).items()}
        if self.pretraining == "pooled":
            return {"pooled": [session for own in subjects.values() for session in own]}
        return subjects

    def _source(self, name: str, cnn: TrainedCnn, sessions: list[Trials]) -> PretrainedSource:
        return PretrainedSource(name, cnn, [], [])

    def _calibrate_cnn(self, trials: Trials) -> FloatArray:
        """Make the target's CNN, and return the features of the calibration trials."""
        check_classes(trials, "calibration trials", of_each=1)
        pretrained = [source.cnn for source in self.sources_]
        self.chosen_, self.extractor_ = _target_cnn(pretrained, trials, self.cnn, self.seed)
        return self.extractor_.features(trials.X)

    def _train_head(
        self, features: FloatArray, y: IntArray, weights: FloatArray | None = None
    ) -> None:
        from eegtl.methods.p300.drbm import TrainedDrbm

        self.head_ = TrainedDrbm.fit(features, y, self.drbm, self.seed, weights)


@dataclass(kw_only=True, eq=False)
class AlignedCnnDrbm(CnnDrbm):
    """A DRBM on the calibration trials' features and the source's, each side aligned by EA.

    This is the full method of Kilani et al. (2024). It also takes the settings of `CnnDrbm`.

    Parameters
    ----------
    reference : "offline" or "online"
        Align the target by all its trials, or by those so far.
    shrinkage : float
        See `FeatureAligner`.
    selection : "none", "similar", "nearest" or "per_class"
        Keep all source samples; the sessions whose response is most like the target's; the k
        samples nearest to the target's mean, as the paper does; or those class by class.
    k : int or None
        None is half of the sessions for "similar", and otherwise 400 or half of the source.
    max_share : float or None
        Lower k to this share of a smaller source. None refuses a source smaller than k.
    source_weight : float or None
        All kept samples together count as at most this many calibration trials. 0 uses none of
        them, and None lets each count as one.
    """

    drbm: DrbmSettings = field(default_factory=lambda: DrbmSettings(penalty=0.2))
    reference: str = "offline"
    shrinkage: float = 0.5
    selection: str = "nearest"
    k: int | None = None
    max_share: float | None = None
    source_weight: float | None = None

    stored_fields = ("calibration_", "labels_", "aligner_", "kept_")
    added_fields: ClassVar[dict[str, object]] = {"max_share": None, "source_weight": None}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("reference", self.reference, _REFERENCES)
        check_choice("selection", self.selection, ("none", "similar", "nearest", "per_class"))
        check_number("shrinkage", self.shrinkage, zero=True)
        if self.k is not None:
            check_count("k", self.k)
        if self.source_weight is not None:
            check_number("source_weight", self.source_weight, zero=True)
        if self.max_share is not None:
            check_number("max_share", self.max_share)
            if self.max_share > 1:
                raise EegtlError(f"max_share must be at most 1, not {self.max_share}.")

    @property
    def target_access(self) -> Access:
        return REFERENCE_ACCESS[_REFERENCES[self.reference]] | Access.CALIBRATION_LABELLED

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check(sources, target)
        for name, sessions in self._candidates(sources).items():
            size = sum(map(len, sessions))
            if self.selection != "none" and size < (self._k(size) or 0):
                raise EegtlError(
                    f"Selection keeps k={self.k} source samples, but source {name} has only "
                    f"{size}. Lower kilani.k, or set it to null."
                )

    def calibrate(self, trials: Trials) -> None:
        self.calibration_, self.labels_ = self._calibrate_cnn(trials), trials.labels
        if self.reference == "online":
            self._align_and_train(self.calibration_)

    def predict_proba(self, trials: Trials) -> FloatArray:
        features = self.extractor_.features(trials.X)
        if self.reference == "online":
            return self.head_.predict_proba(self.aligner_.stream(features))
        self._align_and_train(np.concatenate([self.calibration_, features]))
        return self.head_.predict_proba(self.aligner_.transform(features))

    def diagnostics(self) -> dict[str, float | str]:
        if not (self._borrows and hasattr(self, "kept_")):  # offline, only a prediction selects
            return super().diagnostics()
        y = np.concatenate(self.sources_[self.chosen_].labels)
        return {
            **super().diagnostics(),
            "n_kept": len(self.kept_),
            "target_share_before": float(y.mean()),
            "target_share_kept": float(y[self.kept_].mean()),
        }

    def feature_sample(self) -> dict[str, FloatArray]:
        if not self._borrows:
            return {}
        sample = {
            "source_before": np.concatenate(self.sources_[self.chosen_].features),
            "source_after": self._aligned_source(),
            "target_before": self.calibration_,
            "target_after": self.aligner_.transform(self.calibration_),
        }
        return {key: rows[:: -(-len(rows) // _SAMPLE)] for key, rows in sample.items()}

    @property
    def _borrows(self) -> bool:
        """Whether the DRBM gets any source samples."""
        return self.pretraining != "none" and self.source_weight != 0

    def _source(self, name: str, cnn: TrainedCnn, sessions: list[Trials]) -> PretrainedSource:
        if not self._borrows:
            return super()._source(name, cnn, sessions)
        features = [_features(cnn, session) for session in sessions]
        return PretrainedSource(name, cnn, features, [session.labels for session in sessions])

    def _aligned_source(self) -> FloatArray:
        return _aligned_sessions(self.sources_[self.chosen_].features, self.shrinkage)

    def _k(self, size: int) -> int | None:
        if self.k is None:
            return None if self.selection == "similar" else min(_K, size // 2)
        return min(self.k, ceil(self.max_share * size)) if self.max_share else self.k

    def _align_and_train(self, seen: FloatArray) -> None:
        """Align by the target's features `seen`, select from the source, and train the DRBM."""
        self.aligner_ = FeatureAligner.fit(seen, self.shrinkage)
        own = self.aligner_.transform(self.calibration_)
        if not self._borrows:
            self._train_head(own, self.labels_)
            return
        source, sessions = self._aligned_source(), self.sources_[self.chosen_].labels
        y = np.concatenate(sessions)
        self.kept_: IntArray = np.arange(len(y))
        k = self._k(len(y))
        if self.selection == "similar":
            self.kept_ = select_similar(source, sessions, own, self.labels_, k)
        elif self.selection != "none" and k is not None:
            classes = y if self.selection == "per_class" else None
            self.kept_ = select_sources(source, self.aligner_.transform(seen), k, classes)
        weights, n_kept = None, len(self.kept_)
        if self.source_weight is not None and n_kept > self.source_weight:
            weights = np.repeat([self.source_weight / n_kept, 1], [n_kept, len(own)])
        features = np.vstack([source[self.kept_], own])
        self._train_head(features, np.concatenate([y[self.kept_], self.labels_]), weights)


@memoised(4)
def _aligned_sessions(sessions: list[FloatArray], shrinkage: float) -> FloatArray:
    return np.vstack([FeatureAligner.fit(F, shrinkage).transform(F) for F in sessions])


@memoised(128)
def _features(cnn: TrainedCnn, trials: Trials) -> FloatArray:
    return cnn.features(trials.X)


@memoised(64)
def _target_cnn(
    pretrained: list[TrainedCnn], trials: Trials, settings: CnnSettings, seed: int
) -> tuple[int, TrainedCnn]:
    """Return the index of the CNN that ranks the calibration trials best, and its tuned copy."""
    from sklearn.metrics import roc_auc_score

    from eegtl.methods.p300.cnn import train_cnn

    if not pretrained:
        return 0, train_cnn([trials], settings, "scratch", Workspace(), seed)
    best = 0
    if len(pretrained) > 1:
        areas = [roc_auc_score(trials.labels, cnn.target_scores(trials)) for cnn in pretrained]
        best = int(np.argmax(areas))
    return best, pretrained[best].finetuned(trials, settings, seed)
