"""One model per source dataset, each weighed by how well it predicts the lab's own people."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials, by_subject
from eegtl.errors import EegtlError
from eegtl.methods.base import Access, Method, PlannedTraining, balanced_accuracy, check_classes
from eegtl.training.workspace import Workspace

_OWN, _BASELINE = "own sources", "baseline"
# An own trial counts as this many borrowed ones, and a dataset as no more trials than this.
_OWN_WORTH = 3
_LARGEST_DATASET = 2000
# With this power, a model that is half as far above chance as the best keeps 6% of its weight.
_DISTRUST = 4
_REHEARSED_SESSIONS = 4
_REHEARSED_TRIALS = 600
# However many trials rehearse, they are other people's: the target's own must still tell.
_REHEARSAL_WORTH = 300


@dataclass(kw_only=True, eq=False)
class DatasetMixture(Method):
    """Fit a method on each source dataset by itself, and average the models' probabilities.

    A model's weight starts from the size of its dataset. A borrowed one loses weight as far as it
    falls behind the best on labelled trials that it was not fitted on: those of the own sources,
    each treated as a new user, and the target's calibration trials. No model sees the channels
    that are mere guesses in its dataset.

    Attributes
    ----------
    method : Method
        If it cannot do with some dataset alone, as a vote of three cannot with two people, it is
        fitted once, on all sources.
    borrowed : list of str
        The names of the borrowed datasets. All other sources are the lab's own.
    fallback : Method or None
        A baseline that hardly depends on the sources. It competes where none are the lab's own.
    """

    method: Method
    borrowed: list[str] = field(default_factory=list)
    fallback: Method | None = None

    stored_fields = ("models_", "guessed_", "sizes_", "rehearsal_", "weights_")

    @property
    def target_access(self) -> Access:
        return Access(self.method.target_access)

    @property
    def model_name(self) -> str:
        return self.method.model_name

    def parts(self) -> list[Method]:
        unfitted = [self.method, self.fallback] if self.fallback else [self.method]
        return [*unfitted, *getattr(self, "models_", {}).values()]

    def planned_trainings(self, sources: Sequence[Trials]) -> list[PlannedTraining]:
        datasets = self._by_dataset(sources)
        groups = list(datasets.values())
        if _OWN in datasets and len(datasets) > 1:
            groups += [half for half, _ in _halves(datasets[_OWN])]
        return [training for group in groups for training in self.method.planned_trainings(group)]

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        self.method.check(sources, target)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        datasets = self._by_dataset(sources)
        if not all(map(self._suffices, datasets.values())):
            datasets = {_OWN: list(sources)}
        self.models_ = {name: self._fitted(each, workspace) for name, each in datasets.items()}
        self.guessed_ = {name: list(each[0].info.guessed) for name, each in datasets.items()}
        self.sizes_ = {
            name: _OWN_WORTH * size if name == _OWN else min(size, _LARGEST_DATASET)
            for name, each in datasets.items()
            for size in [sum(map(_balanced_size, each))]
        }
        if self.fallback and self.target_access.labelled and _OWN not in datasets:
            self.models_[_BASELINE] = copy.deepcopy(self.fallback)
            self.models_[_BASELINE].fit(sources, workspace)
            self.sizes_[_BASELINE] = max(self.sizes_.values())
        self.rehearsal_: FloatArray = np.zeros(1 + len(self.models_))
        if _OWN in datasets and len(datasets) > 1:
            # A workspace of its own keeps these trainings out of the run's curves.
            self.rehearsal_ = self._rehearse(datasets[_OWN], Workspace(workspace.folder))
        self.weights_ = self._weights(self.rehearsal_)

    def calibrate(self, trials: Trials) -> None:
        evidence = self.rehearsal_
        if trials.y is not None and len(self.models_) > 1:
            first, second = trials[: len(trials) // 2], trials[len(trials) // 2 :]
            evidence = evidence + self._evidence(self.models_, first, second)
            evidence = evidence + self._evidence(self.models_, second, first)
        self.weights_ = self._weights(evidence)
        for name, model in self.models_.items():
            try:
                model.calibrate(self._for(name, trials))
            except EegtlError:
                if name != _BASELINE:
                    raise
                del self.weights_[name]

    def predict_proba(self, trials: Trials) -> FloatArray:
        answers = [
            self.models_[name].predict_proba(self._for(name, trials)) for name in self.weights_
        ]
        return np.average(answers, axis=0, weights=list(self.weights_.values()))

    def active_networks(self) -> list[Any]:
        return [network for model in self.models_.values() for network in model.active_networks()]

    def diagnostics(self) -> dict[str, float | str]:
        total = sum(self.weights_.values())
        shares = {f"weight of {name}": round(w / total, 3) for name, w in self.weights_.items()}
        return {**self._heaviest().diagnostics(), **(shares if len(shares) > 1 else {})}

    def feature_sample(self) -> dict[str, FloatArray]:
        return self._heaviest().feature_sample()

    def _by_dataset(self, sources: Sequence[Trials]) -> dict[str, list[Trials]]:
        datasets: dict[str, list[Trials]] = {}
        for source in sources:
            name = source.info.dataset
            datasets.setdefault(name if name in self.borrowed else _OWN, []).append(source)
        return datasets

    def _heaviest(self) -> Method:
        return self.models_[max(self.weights_, key=self.weights_.__getitem__)]

    def _suffices(self, sources: Sequence[Trials]) -> bool:
        try:
            self.method.check(sources, self.target_access.visible(sources[0]))
        except EegtlError:
            return False
        return True

    def _fitted(self, sources: Sequence[Trials], workspace: Workspace) -> Method:
        model = copy.deepcopy(self.method)
        model.seed = self.seed
        model.fit([_without(sources[0].info.guessed, each) for each in sources], workspace)
        return model

    def _for(self, model: str, trials: Trials) -> Trials:
        return _without(self.guessed_.get(model, ()), trials)

    def _rehearse(self, own: Sequence[Trials], workspace: Workspace) -> FloatArray:
        """Test on each half of the own sources. A fit on the other half plays the own model."""
        evidence = np.zeros(1 + len(self.models_))
        for tested, others in _halves(own):
            models = {name: model for name, model in self.models_.items() if name != _OWN}
            with suppress(EegtlError):  # half of the sources may be too few
                if self._suffices(others):
                    models[_OWN] = self._fitted(others, workspace)
            for session in tested[:: -(-len(tested) // _REHEARSED_SESSIONS)]:
                trials = session[:_REHEARSED_TRIALS]
                n_seen = len(trials) // 3
                unseen = trials[n_seen:] if self.target_access.labelled else trials
                evidence += self._evidence(models, trials[:n_seen], unseen)
        return evidence * _REHEARSAL_WORTH / max(evidence[0], _REHEARSAL_WORTH)

    def _evidence(self, models: Mapping[str, Method], seen: Trials, unseen: Trials) -> FloatArray:
        """Return n, the number of unseen trials, and n times each model's score above chance.

        Such vectors add up. Trials that are too few for some model give zeros.
        """
        scores = dict.fromkeys(self.models_, 0.0)
        try:
            check_classes(unseen, of_each=1)
            for name, model in copy.deepcopy(models).items():
                model.calibrate(self._for(name, self.target_access.visible(seen)))
                answers = model.predict_proba(self._for(name, unseen.unlabelled()))
                correct = answers.argmax(axis=1) == unseen.labels
                chance = 1 / len(unseen.info.classes)
                scores[name] = float(balanced_accuracy(correct, unseen.labels)) - chance
        except EegtlError:
            return np.zeros(1 + len(scores))
        return _balanced_size(unseen) * np.array([1, *scores.values()])

    def _weights(self, evidence: FloatArray) -> dict[str, float]:
        n = max(evidence[0], 1)
        scores = evidence[1:] / n
        # A model far below chance shows as well as a good one that the trials can be decoded.
        best = np.abs(scores).max()
        # Each score as a share of the best; drawn towards 1 where the best could be luck.
        shares = (scores * best + 1 / n) / (best**2 + 1 / n)
        trust = dict(zip(self.models_, shares.clip(min=0.01) ** _DISTRUST, strict=True))
        # The own model rehearsed with half of its sources, so its score only sets the bar.
        return {name: size * float((trust | {_OWN: 1})[name]) for name, size in self.sizes_.items()}


def _without(channels: Sequence[str], trials: Trials) -> Trials:
    if not channels:
        return trials
    names = trials.info.ch_names
    rows = [row for row, name in enumerate(names) if name not in channels]
    info = replace(trials.info, ch_names=tuple(names[row] for row in rows), guessed=())
    return replace(trials, X=trials.X[:, rows], info=info)


def _balanced_size(trials: Trials) -> int:
    """The number of trials, were every class as rare as the rarest; at least 1."""
    return max(int(trials.class_counts().min()) * len(trials.info.classes), 1)


def _halves(own: Sequence[Trials]) -> Iterator[tuple[list[Trials], list[Trials]]]:
    """Divide people in two, else one person's sessions, else one session; yield it both ways."""
    parts = list(by_subject(own).values())
    if len(parts) == 1:
        parts = [[session] for session in own]
    if len(parts) == 1:
        parts = [[own[0][: len(own[0]) // 2]], [own[0][len(own[0]) // 2 :]]]
    first, second = ([s for part in parts[start::2] for s in part] for start in (0, 1))
    yield first, second
    yield second, first
