"""Group learning with GALIA, and its two baselines (Congedo et al. 2022, Altindis et al. 2023)."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from sklearn.metrics import recall_score
from sklearn.model_selection import StratifiedKFold

from eegtl.alignment.encoding import Encoding
from eegtl.alignment.galia import GALIA
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError
from eegtl.methods.base import check_classes
from eegtl.methods.linear import LinearClassifier
from eegtl.methods.memo import memoised
from eegtl.methods.tangent.vectors import (
    Examples,
    VectorMethod,
    check_vector_layout,
    collected_notices,
    encode,
    encode_training,
    notice_fact,
    train_classifier,
)
from eegtl.training.workspace import Workspace


@dataclass(frozen=True, eq=False)
class Group:
    """Aligned domains and the one classifier trained on them all. Never changed once made."""

    aligner: GALIA
    classifier: LinearClassifier
    notices: list[str]

    def admit(self, newcomer: Examples) -> tuple[LinearClassifier, dict[str, float | str]]:
        """Return a newcomer's classifier by fast alignment, and facts for the diagnostics."""
        with collected_notices() as notices:
            aligner = deepcopy(self.aligner).add_domain(newcomer.X, newcomer.y, "target")
        return _decoder(aligner, "target", self.classifier), self.facts(notices)

    def facts(self, notices: Sequence[str] = ()) -> dict[str, float | str]:
        costs = self.aligner.costs_
        facts = {"n_components": self.aligner.n_components_, "sweeps": len(costs)}
        return (
            facts | ({"cost": costs[-1]} if costs else {}) | notice_fact([*self.notices, *notices])
        )


def _decoder(aligner: GALIA, domain: str, classifier: LinearClassifier) -> LinearClassifier:
    """Fold a domain's alignment into the group's classifier."""
    weights = aligner.projections_[domain] @ classifier.weights
    return LinearClassifier(weights, classifier.bias - aligner.centres_[domain] @ weights)


def learn_group(
    domains: Sequence[Examples], aligner: GALIA, classifier: str, n_classes: int, seed: int
) -> Group:
    """Align the domains and train their classifier."""
    settings = aligner.get_params() | {"random_state": seed}
    return _learn_group(_in_order(domains), settings, classifier, n_classes)


@memoised(size=64)
def _learn_group(
    domains: list[Examples], settings: dict[str, Any], classifier: str, n_classes: int
) -> Group:
    names = [f"#{index + 1}, {domain.name}" for index, domain in enumerate(domains)]
    X = [vector for domain in domains for vector in domain.X]
    y = np.concatenate([domain.y for domain in domains])
    aligner = GALIA(**settings)
    with collected_notices() as notices:
        aligned = aligner.fit_transform(X, y, np.repeat(names, [len(d.y) for d in domains]))
    return Group(aligner, train_classifier(aligned, y, classifier, n_classes), notices)


@memoised(size=64)
def _learn_pooled(domains: list[Examples], classifier: str, n_classes: int) -> LinearClassifier:
    X = np.concatenate([domain.X for domain in domains])
    return train_classifier(X, np.concatenate([d.y for d in domains]), classifier, n_classes)


def _in_order(domains: Sequence[Examples]) -> list[Examples]:
    """Sort by content, so that a group is the same whichever member is the target."""
    return sorted(domains, key=lambda domain: domain.X[0].tolist())


@memoised(size=4096)
def _own_score(trials: Trials, encoding: Encoding, classifier: str) -> float:
    """Return a domain's subject-wise balanced accuracy, cross-validated within `trials`."""
    if (n_folds := min(3, np.unique(trials.labels, return_counts=True)[1].min())) < 2:
        raise EegtlError(f"min_score needs two training trials of each class from {trials.name}.")
    predicted = np.empty(len(trials), int)
    for train, test in StratifiedKFold(n_folds).split(trials.X, trials.labels):
        method = SubjectWise(encoding=encoding, classifier=classifier)
        method.calibrate(trials[train])
        predicted[test] = method.predict_proba(trials[test].unlabelled()).argmax(axis=1)
    return float(recall_score(trials.labels, predicted, average="macro"))


@dataclass(kw_only=True, eq=False)
class SubjectWise(VectorMethod):
    """Train on the target's calibration trials alone: the baseline of TSA and GALIA.

    Parameters
    ----------
    encoding : Encoding
    classifier : "svm" or "lasso"
    """

    stored_fields: ClassVar[tuple[str, ...]] = ("encoder_", "decoder_", "facts_")

    @property
    def needs_sources(self) -> bool:
        return False

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check([], target)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        pass

    def calibrate(self, trials: Trials) -> None:
        self._check_calibration(trials)
        self.encoder_, examples = encode_training(trials, self.encoding)
        self.decoder_, self.facts_ = self._learn(examples, len(trials.info.classes))
        if trials.info.paradigm == "p300":
            self.facts_["artefacts"] = examples.n_artefacts

    def predict_proba(self, trials: Trials) -> FloatArray:
        return self.decoder_.predict_proba(encode(self.encoder_, trials))

    def diagnostics(self) -> dict[str, float | str]:
        return self.facts_

    def _learn(
        self, target: Examples, n_classes: int
    ) -> tuple[LinearClassifier, dict[str, float | str]]:
        return train_classifier(target.X, target.y, self.classifier, n_classes), {}


@dataclass(kw_only=True, eq=False)
class GroupMethod(SubjectWise):
    """A method that learns from the sources as well.

    Parameters
    ----------
    min_score : float or None
        Leave out the sources whose own balanced accuracy, cross-validated within their training
        trials, is lower.
    """

    min_score: float | None = None

    stored_fields: ClassVar[tuple[str, ...]] = ("sources_", "source_facts_")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.min_score is None or 0 <= self.min_score <= 1):
            raise EegtlError(f"min_score must lie between 0 and 1, not {self.min_score!r}.")

    @property
    def needs_sources(self) -> bool:
        return True

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check(sources, target)
        for source in sources:
            check_classes(source)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        self.sources_ = self._encode_sources(sources)

    def diagnostics(self) -> dict[str, float | str]:
        return self.source_facts_ | self.facts_

    def _encode_sources(self, sources: Sequence[Trials]) -> list[Examples]:
        self.source_facts_: dict[str, float | str] = {}
        if self.min_score is not None:
            scores = [_own_score(source, self.encoding, self.classifier) for source in sources]
            if max(scores) < self.min_score:
                raise EegtlError(
                    f"No source reaches min_score={self.min_score}; the best has {max(scores):.2f}."
                )
            sources = [s for s, own in zip(sources, scores, strict=True) if own >= self.min_score]
            self.source_facts_["sources_left_out"] = len(scores) - len(sources)
        encoded = [encode_training(source, self.encoding)[1] for source in sources]
        if sources[0].info.paradigm == "p300":
            self.source_facts_["source_artefacts"] = sum(each.n_artefacts for each in encoded)
        return encoded


@dataclass(kw_only=True, eq=False)
class Pooled(GroupMethod):
    """Train on the recentred sources and calibration trials, with no further alignment.

    Parameters
    ----------
    encoding, classifier
        As in `SubjectWise`.
    min_score : float or None
        Leave out the sources that score lower, cross-validated within their training trials.
    """

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check(sources, target)
        check_vector_layout(sources, target)

    def _learn(
        self, target: Examples, n_classes: int
    ) -> tuple[LinearClassifier, dict[str, float | str]]:
        return _learn_pooled(_in_order([*self.sources_, target]), self.classifier, n_classes), {}


@dataclass(kw_only=True, eq=False)
class GroupLearning(GroupMethod):
    """Align the sources and the calibration trials jointly, and train on them all.

    This is the group learning of Congedo et al. (2022) and Altindis et al. (2023).

    Parameters
    ----------
    aligner : GALIA
    encoding, classifier, min_score
        As in `Pooled`.
    """

    aligner: GALIA = field(default_factory=GALIA)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.aligner.check_settings()

    def _learn(
        self, target: Examples, n_classes: int
    ) -> tuple[LinearClassifier, dict[str, float | str]]:
        members = _in_order([*self.sources_, target])
        group = learn_group(members, self.aligner, self.classifier, n_classes, self.seed)
        name = group.aligner.reference_[members.index(target)]
        return _decoder(group.aligner, name, group.classifier), group.facts()


@dataclass(kw_only=True, eq=False)
class FastAlignment(GroupLearning):
    """Learn the group from the sources, freeze it, and align the target to it.

    This is the fast alignment of Altindis et al. (2023), with the settings of `GroupLearning`.
    """

    stored_fields: ClassVar[tuple[str, ...]] = ("group_",)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        members, n_classes = self._encode_sources(sources), len(sources[0].info.classes)
        self.group_ = learn_group(members, self.aligner, self.classifier, n_classes, self.seed)

    def _learn(
        self, target: Examples, n_classes: int
    ) -> tuple[LinearClassifier, dict[str, float | str]]:
        return self.group_.admit(target)
