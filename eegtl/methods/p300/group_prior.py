"""LDA that starts from the sources' statistics, and moves to the target's labels or stream."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, logit, softmax

from eegtl.alignment.spd import whitener
from eegtl.arrays import FloatArray, IntArray
from eegtl.data.trials import Trials, by_subject
from eegtl.errors import check_count, check_number
from eegtl.methods.base import Access, Method, check_erp
from eegtl.methods.linear import LinearClassifier
from eegtl.methods.memo import memoised
from eegtl.methods.p300.baselines import ShrinkageLDA
from eegtl.methods.p300.waveform import Moments, Reduction, artefact_weights, flatten
from eegtl.training.workspace import Workspace

_N0_CHOICES = (50, 100, 200, 400, 800, 1600, 3200)
_N0_OF_ONE_SOURCE = 400
_REHEARSALS = 16
# The trials that the sources' EA reference is worth: it matters only for the first few.
_REFERENCE_TRIALS = 2
# What the sources are worth, in trials, for the mean response to any flash.
_BASELINE_TRIALS = 20
# The prior variance of a response in directions that no source shows, relative to one trial's
# noise and for a single source subject. It falls as the group grows.
_UNSEEN_VARIANCE = 0.02
# Hesitant labels leave part of the response in the noise covariance, and LDA then suppresses it.
_SHARPENING = 1.5


@dataclass(frozen=True, eq=False)
class SourceStatistics:
    """The source subjects' statistics, each session aligned by EA and each subject counted once.

    Attributes
    ----------
    means : array, shape (n_subjects, n_classes, n_chans, n_bins)
    covariance : array, shape (n_chans * n_bins, n_chans * n_bins)
        Within the classes.
    shares : array, shape (n_classes,)
    reference : array, shape (n_chans, n_chans)
        The mean spatial covariance before alignment.
    """

    means: FloatArray
    covariance: FloatArray
    shares: FloatArray
    reference: FloatArray

    @classmethod
    def of(cls, sources: Sequence[Trials], reduction: Reduction) -> Self:
        subjects = [_subject(sessions, reduction) for sessions in by_subject(sources).values()]
        covariance = sum(own.scatter / own.n for own, _ in subjects) / len(subjects)
        return cls(
            means=np.stack([own.means for own, _ in subjects]),
            covariance=_shrunk(np.asarray(covariance), sum(own.n for own, _ in subjects)),
            shares=np.mean([own.counts / own.n for own, _ in subjects], axis=0),
            reference=np.mean([reference for _, reference in subjects], axis=0),
        )

    def whitener(self, target: Moments) -> FloatArray:
        """Return the target's EA matrix; without any trials, that of the average source."""
        if target.n == 0:
            return whitener(self.reference)
        own = target.spatial_products
        borrowed = self.reference * np.trace(own) / (target.n * np.trace(self.reference))
        return whitener((own + _REFERENCE_TRIALS * borrowed) / (target.n + _REFERENCE_TRIALS))

    def blended_covariance(self, aligned: Moments, n0: float) -> FloatArray:
        return (aligned.scatter + n0 * self.covariance) / (aligned.n + n0)


@dataclass(kw_only=True, eq=False)
class GroupPrior(Method):
    """After EA, weigh the target's statistics against the sources' as n to n0, and use LDA.

    Parameters
    ----------
    n0 : float or None
        The number of calibration trials that the sources are worth. None chooses it by treating
        source subjects as new users.
    """

    n0: float | None = None

    stored_fields = ("reduction_", "group_", "n0_", "classifier_")

    def __post_init__(self) -> None:
        if self.n0 is not None:
            check_number("n0", self.n0)

    @property
    def target_access(self) -> Access:
        return Access.CALIBRATION_LABELLED

    def borrowing_baseline(self) -> Method:
        return ShrinkageLDA()

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        check_erp(sources, target)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        self.reduction_ = Reduction.fit([source.X for source in sources], sources[0].info.sfreq)
        self.group_ = SourceStatistics.of(sources, self.reduction_)
        self.n0_ = self.n0 or _choose_n0(sources, self.reduction_)

    def calibrate(self, trials: Trials) -> None:
        waveforms = self.reduction_(trials.X)
        self.classifier_ = _classifiers(self.group_, waveforms, trials.y, [self.n0_])[0]

    def predict_proba(self, trials: Trials) -> FloatArray:
        return self.classifier_.predict_proba(flatten(self.reduction_(trials.X)))

    def diagnostics(self) -> dict[str, float | str]:
        return {"n0": self.n0_}


def labelled_moments(waveforms: FloatArray, y: IntArray, n_classes: int) -> Moments:
    return Moments.of(waveforms, np.eye(n_classes)[y] * artefact_weights(waveforms)[:, None])


def discriminant(means: FloatArray, covariance: FloatArray, matrix: FloatArray) -> LinearClassifier:
    """Return LDA with equal priors on unaligned waveforms, from the statistics of aligned ones."""
    weights = np.linalg.solve(covariance, flatten(means).T).T.reshape(means.shape)
    bias = -np.sum(weights * means, axis=(1, 2)) / 2
    return LinearClassifier(flatten(matrix.T @ weights).T, bias)


def _classifiers(
    group: SourceStatistics, waveforms: FloatArray, y: IntArray | None, n0_values: Sequence[float]
) -> list[LinearClassifier]:
    labels = np.zeros(len(waveforms), int) if y is None else y
    own = labelled_moments(waveforms, labels, len(group.shares))
    matrix, prior = group.whitener(own), group.means.mean(axis=0)
    if y is None:
        return [discriminant(prior, group.covariance, matrix)] * len(n0_values)
    own = own.filtered(matrix)
    classifiers = []
    for n0 in n0_values:
        # Class by class, so that one which calibration lacks keeps the sources' mean.
        borrowed = (n0 * group.shares)[:, None, None]
        means = (own.sums + borrowed * prior) / (own.counts[:, None, None] + borrowed)
        classifiers.append(discriminant(means, group.blended_covariance(own, n0), matrix))
    return classifiers


def _choose_n0(sources: Sequence[Trials], reduction: Reduction) -> float:
    """Calibrate on the first 1/16 and 1/4 of held-out sources' sessions, and test on the rest."""
    subjects = list(by_subject(sources).values())
    if len(subjects) == 1:
        return _N0_OF_ONE_SOURCE
    rehearsed = subjects[:: -(-len(subjects) // _REHEARSALS)]
    hits = np.zeros(len(_N0_CHOICES))
    # Two halves that rehearse against each other cost two groups, not one per subject.
    for half in (rehearsed[::2], rehearsed[1::2]):
        held_out = {sessions[0].subject for sessions in half}
        group = SourceStatistics.of([s for s in sources if s.subject not in held_out], reduction)
        for session, *_ in half:
            waveforms, y, start = reduction(session.X), session.labels, len(session) // 4
            test, truth = flatten(waveforms[start:]), y[start:]
            balance = 1 / np.bincount(truth)[truth]
            for n in (start // 4, start):
                classifiers = _classifiers(group, waveforms[:n], y[:n], _N0_CHOICES)
                hits += [balance @ (c.predict_proba(test).argmax(1) == truth) for c in classifiers]
    return _N0_CHOICES[int(hits.argmax())]


@memoised(128)
def _subject(sessions: list[Trials], reduction: Reduction) -> tuple[Moments, FloatArray]:
    """Return the moments of a subject's aligned sessions, and their mean EA reference."""
    moments = [labelled_moments(reduction(s.X), s.labels, len(s.info.classes)) for s in sessions]
    references = [own.spatial_products / max(own.n, 1) for own in moments]
    first, *others = (own.filtered(whitener(R)) for own, R in zip(moments, references, strict=True))
    return sum(others, first), np.mean(references, axis=0)


def _shrunk(covariance: FloatArray, n: float) -> FloatArray:
    """Shrink a covariance of n trials towards the identity, by the OAS rule (Chen et al. 2010)."""
    size = len(covariance)
    level, power = np.trace(covariance) / size, np.mean(covariance**2)
    share = min(1, (power + level**2) / max((n + 1) * (power - level**2 / size), 1e-30))
    return (1 - share) * covariance + share * level * np.eye(size)


@dataclass(kw_only=True, eq=False)
class SelfTrainingPrior(Method):
    """Bayesian LDA for P300, refitted after each character or block of the stream.

    The target's response (target minus non-target) has a Gaussian prior. Its mean is the sources'
    response, and its covariance is how sources differ: one factor over channels, one over time.
    A finished block joins the statistics with the classifier's own beliefs as labels. Each flash
    is still scored by its own signal alone, so a speller can add the scores up.

    Parameters
    ----------
    spread : float
        Scales the prior covariance: the larger, the sooner the target's own response takes over.
    n0_per_feature : float
        The trials that the sources' noise covariance is worth, per feature.
    block : int
        Trials between refits where the stream has no characters.

    Examples
    --------
    >>> method = eegtl.SelfTrainingPrior(spread=1.0)
    >>> eegtl.run(pipelines={"wide": method}, overrides={"paradigm": "p300", "calibration": 0})
    """

    spread: float = 0.5
    n0_per_feature: float = 7.0
    block: int = 120

    stored_fields = (
        "reduction_",
        "group_",
        "moments_",
        "pending_",
        "stimuli_",
        "character_",
        "classifier_",
    )

    def __post_init__(self) -> None:
        check_number("spread", self.spread)
        check_number("n0_per_feature", self.n0_per_feature)
        check_count("block", self.block)

    @property
    def target_access(self) -> Access:
        return Access.STREAM_LABELLED

    def borrowing_baseline(self) -> Method:
        return ShrinkageLDA()

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        check_erp(sources, target)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        self.reduction_ = Reduction.fit([source.X for source in sources], sources[0].info.sfreq)
        self.group_ = SourceStatistics.of(sources, self.reduction_)

    def calibrate(self, trials: Trials) -> None:
        known = trials if trials.y is not None else replace(trials[:0], y=np.zeros(0, int))
        self.moments_ = labelled_moments(self.reduction_(known.X), known.labels, 2)
        self.pending_: list[FloatArray] = []
        self.stimuli_: list[int] = []
        self.character_: int | None = None
        self._refit(self.moments_)
        if trials.y is None:
            self.predict_proba(trials)

    def predict_proba(self, trials: Trials) -> FloatArray:
        grid, stimulus, characters = trials.info.grid, trials.stimulus, trials.character
        probabilities = np.empty((len(trials), 2))
        for i, waveform in enumerate(self.reduction_(trials.X)):
            flash, character = 0, None
            if grid and stimulus is not None and characters is not None:
                flash, character = int(stimulus[i]), int(characters[i])
            full = character is None and len(self.pending_) >= self.block
            if self.pending_ and (full or character != self.character_):
                self._learn_from_pending(grid)
            probabilities[i] = self.classifier_.predict_proba(waveform.reshape(1, -1))[0]
            self.pending_.append(waveform)
            self.stimuli_.append(flash)
            self.character_ = character
        return probabilities

    def _learn_from_pending(self, grid: tuple[str, ...]) -> None:
        waveforms = np.stack(self.pending_)
        weights = artefact_weights(waveforms)
        if self.moments_.n == 0:
            # So far the sources' EA reference has stood in, and even the unit may be another.
            self._refit(Moments.of(waveforms, np.outer(weights, self.group_.shares)), labels=False)
        logits = flatten(waveforms) @ self.classifier_.weights + self.classifier_.bias
        evidence = weights * (logits[:, 1] - logits[:, 0])
        if self.character_ is None:
            belief = expit(_SHARPENING * (evidence + logit(self.group_.shares[1])))
        else:
            belief = _row_and_column_belief(evidence, self.stimuli_, grid)
        self.moments_ += Moments.of(waveforms, weights[:, None] * np.c_[1 - belief, belief])
        self.pending_, self.stimuli_ = [], []
        self._refit(self.moments_)

    def _refit(self, moments: Moments, labels: bool = True) -> None:
        group = self.group_
        matrix = group.whitener(moments)
        own = moments.filtered(matrix)
        covariance = group.blended_covariance(own, self.n0_per_feature * len(group.covariance))
        baseline, target = group.means.mean(axis=0)
        response = target - baseline
        if labels and own.counts.min() > 1e-6:
            prior = self._response_covariance()
            noise = covariance * np.sum(1 / own.counts)
            surprise = (own.means[1] - own.means[0] - response).ravel()
            response += (prior @ np.linalg.solve(prior + noise, surprise)).reshape(response.shape)
        unexplained = own.sums.sum(axis=0) - own.counts[1] * response
        baseline = (unexplained + _BASELINE_TRIALS * baseline) / (own.n + _BASELINE_TRIALS)
        means = np.stack([baseline, baseline + response])
        self.classifier_ = discriminant(means, covariance, matrix)

    def _response_covariance(self) -> FloatArray:
        responses = self.group_.means[:, 1] - self.group_.means[:, 0]
        mean = responses.mean(axis=0, keepdims=True)
        # The mean counts as one more deviation: people differ in amplitude, however few we know.
        deviations = np.concatenate([responses - mean, mean])
        spatial = np.tensordot(deviations, deviations, ((0, 2), (0, 2)))
        temporal = np.tensordot(deviations, deviations, ((0, 1), (0, 1)))
        scale = self.spread / (np.trace(spatial) * len(deviations))
        unseen = _UNSEEN_VARIANCE / len(responses) * self.group_.covariance
        return np.kron(scale * spatial, temporal) + unseen


def _row_and_column_belief(
    evidence: FloatArray, stimuli: Sequence[int], grid: tuple[str, ...]
) -> FloatArray:
    """Return each flash's chance of being a target, given that one row and one column are."""
    index = np.array(stimuli) - 1
    totals = np.bincount(index, evidence, minlength=len(grid) + max(map(len, grid)))
    return np.concatenate([softmax(part) for part in np.split(totals, [len(grid)])])[index]
