"""LDA that starts from the sources' statistics, and moves to the target's labels or stream."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from eegtl.alignment.spd import whitener
from eegtl.arrays import FloatArray, IntArray
from eegtl.data.trials import Trials, by_subject
from eegtl.errors import EegtlError, check_count, check_number
from eegtl.methods.base import Access, Method, check_erp
from eegtl.methods.linear import LinearClassifier
from eegtl.methods.memo import memoised
from eegtl.methods.p300.baselines import ShrinkageLDA
from eegtl.methods.p300.beliefs import (
    allowing_for_inattention,
    row_and_column_beliefs,
    single_flash_beliefs,
)
from eegtl.methods.p300.delay import Delays, candidate_shifts, delayed, with_unseen_bins_neutral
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
# In seconds. Without labels or a grid, a delay looks like one that is a whole flash longer. No
# speller flashes much more than ten times a second, so such flashes may move it by less than that.
_UNAMBIGUOUS_DELAY = 0.09
# Each moment of a stream lies in the windows of several flashes, and must not count so often.
_INDEPENDENT_SHARE = 0.3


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

    Screens and wireless links delay the response, differently in each lab. So there is one such
    prior for each delay, and the response is averaged over them. A delay counts by how well it
    predicted the calibration, and then each block of the stream.

    Parameters
    ----------
    spread : float
        Scales the prior covariance: the larger, the sooner the target's own response takes over.
    n0_per_feature : float
        The trials that the sources' noise covariance is worth, per feature.
    block : int
        Trials between refits where the stream has no characters.
    max_delay : float
        The seconds by which responses may come later or earlier than the sources'. 0 allows none.
    attention : float
        The prior probability that the person attends to a block, so that it holds targets at all.
        It applies after a labelled calibration. Before, a poor fit would pass for inattention.

    Examples
    --------
    >>> method = eegtl.SelfTrainingPrior(spread=1.0)
    >>> eegtl.run(pipelines={"wide": method}, overrides={"paradigm": "p300", "calibration": 0})
    """

    spread: float = 0.5
    n0_per_feature: float = 7.0
    block: int = 120
    max_delay: float = 0.2
    attention: float = 0.9

    stored_fields = (
        "reduction_",
        "group_",
        "prior_delays_",
        "delays_",
        "attention_",
        "moments_",
        "pending_",
        "stimuli_",
        "character_",
        "classifier_",
        "by_delay_",
    )
    added_fields: ClassVar[dict[str, Any]] = {"max_delay": 0.0, "attention": 1.0, "attention_": 1.0}

    def __post_init__(self) -> None:
        check_number("spread", self.spread)
        check_number("n0_per_feature", self.n0_per_feature)
        check_count("block", self.block)
        check_number("max_delay", self.max_delay, zero=True)
        if self.max_delay > 1:
            raise EegtlError(f"max_delay is in seconds, and at most 1, not {self.max_delay}.")
        check_number("attention", self.attention)
        if self.attention > 1:
            raise EegtlError(f"attention is a probability, so at most 1, not {self.attention}.")

    def check_restored(self) -> None:
        """Give a decoder from before `max_delay` its one delay of zero."""
        if hasattr(self, "group_") and not hasattr(self, "prior_delays_"):
            self.prior_delays_ = Delays.prior(np.zeros(1), self.group_.means[None])
            if hasattr(self, "classifier_"):
                self.delays_, self.by_delay_ = self.prior_delays_, [self.classifier_]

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
        self.prior_delays_ = self._prior_delays(sources)

    def calibrate(self, trials: Trials) -> None:
        known = trials if trials.y is not None else replace(trials[:0], y=np.zeros(0, int))
        self.moments_ = labelled_moments(self.reduction_(known.X), known.labels, 2)
        self.pending_: list[FloatArray] = []
        self.stimuli_: list[int] = []
        self.character_: int | None = None
        self.attention_ = self.attention if self.moments_.counts.all() else 1.0
        self.delays_ = self._calibrated_delays().plausible()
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

    def diagnostics(self) -> dict[str, float | str]:
        if not self.max_delay:
            return {}
        return {
            "delay_ms": round(1000 * self.delays_.mean),
            "delay_sd_ms": round(1000 * self.delays_.deviation),
        }

    def source_networks(self) -> list[Any]:
        """These are large and never change, so copies can share them as they would a network."""
        return [vars(self)[name] for name in ("group_", "prior_delays_") if name in vars(self)]

    def _prior_delays(self, sources: Sequence[Trials]) -> Delays:
        sfreq, n_times = sources[0].info.sfreq, sources[0].X.shape[2]
        # At least half of the window must stay in view.
        shifts = candidate_shifts(min(self.max_delay, n_times // 2 / sfreq), sfreq)
        subjects = by_subject(sources).values()
        means = np.stack([_delayed_means(each, self.reduction_, shifts) for each in subjects], 1)
        for i, shift in enumerate(shifts):
            means[i] = with_unseen_bins_neutral(means[i], shift / n_times, self.group_.covariance)
        return Delays.prior(np.array(shifts) / sfreq, means)

    def _calibrated_delays(self) -> Delays:
        """Weigh each delay by how well the sources, delayed so, predict the labelled response."""
        _, own, covariance = self._aligned(self.moments_)
        posteriors = [self._response(means, own, covariance) for means in self.prior_delays_.means]
        return self.prior_delays_.given(np.array([likelihood for _, likelihood in posteriors]))

    def _learn_from_pending(self, grid: tuple[str, ...]) -> None:
        waveforms = np.stack(self.pending_)
        weights = artefact_weights(waveforms)
        if self.moments_.n == 0:
            # So far the sources' EA reference has stood in, and even the unit may be another.
            self._refit(Moments.of(waveforms, np.outer(weights, self.group_.shares)), labels=False)
        logits = np.stack([flatten(waveforms) @ lda.weights + lda.bias for lda in self.by_delay_])
        evidence = weights * (logits[..., 1] - logits[..., 0])
        if self.character_ is None:
            beliefs, log_likelihoods = single_flash_beliefs(evidence, self.group_.shares[1])
        else:
            beliefs, log_likelihoods = row_and_column_beliefs(evidence, self.stimuli_, grid)
        log_likelihoods *= _INDEPENDENT_SHARE
        beliefs, log_likelihoods = allowing_for_inattention(
            beliefs, log_likelihoods, self.attention_
        )
        if self.character_ is None:
            log_likelihoods[self.delays_.distance_from_likeliest() > _UNAMBIGUOUS_DELAY] = -np.inf
        delays = self.delays_.given(log_likelihoods)
        belief = np.clip(delays.probabilities @ beliefs, 0, 1)
        self.delays_ = delays.plausible()
        self.moments_ += Moments.of(waveforms, weights[:, None] * np.c_[1 - belief, belief])
        self.pending_, self.stimuli_ = [], []
        self._refit(self.moments_)

    def _refit(self, moments: Moments, labels: bool = True) -> None:
        """Set the LDA of each delay, and the one that decides: that of their average means."""
        matrix, own, covariance = self._aligned(moments)
        class_means = []
        for means in self.delays_.means:
            baseline, target = means.mean(axis=0)
            response = self._response(means, own, covariance)[0] if labels else target - baseline
            unexplained = own.sums.sum(axis=0) - own.counts[1] * response
            baseline = (unexplained + _BASELINE_TRIALS * baseline) / (own.n + _BASELINE_TRIALS)
            class_means.append([baseline, baseline + response])
        average = np.tensordot(self.delays_.probabilities, class_means, 1)
        self.classifier_ = discriminant(average, covariance, matrix)
        # All delays share the covariance, so one LDA of all their classes solves for them at once.
        joint = discriminant(np.concatenate(class_means), covariance, matrix)
        pairs = np.arange(len(joint.bias)).reshape(-1, 2)
        self.by_delay_ = [LinearClassifier(joint.weights[:, two], joint.bias[two]) for two in pairs]

    def _aligned(self, moments: Moments) -> tuple[FloatArray, Moments, FloatArray]:
        """Return the target's EA matrix, its aligned moments, and the covariance of its noise."""
        matrix = self.group_.whitener(moments)
        own = moments.filtered(matrix)
        n0 = self.n0_per_feature * len(self.group_.covariance)
        return matrix, own, self.group_.blended_covariance(own, n0)

    def _response(
        self, means: FloatArray, own: Moments, covariance: FloatArray
    ) -> tuple[FloatArray, float]:
        """Return the response's posterior mean, and the log likelihood of the observed one.

        With the prior N(m, K), and the observed response r in noise N(0, C / n_0 + C / n_1) =
        N(0, S), these are m + K (K + S)^-1 (r - m) and log N(r; m, K + S), less a constant
        (Bishop 2006, Pattern Recognition and Machine Learning, eq. 2.115 and 2.116).
        """
        responses = means[:, 1] - means[:, 0]
        expected = responses.mean(axis=0)
        if own.counts.min() <= 1e-6:
            return expected, 0.0
        prior = self._response_covariance(responses)
        noise = covariance * np.sum(1 / own.counts)
        surprise = (own.means[1] - own.means[0] - expected).ravel()
        cholesky = cho_factor(prior + noise)
        weighted = cho_solve(cholesky, surprise)
        log_likelihood = -surprise @ weighted / 2 - np.log(np.diag(cholesky[0])).sum()
        return expected + (prior @ weighted).reshape(expected.shape), float(log_likelihood)

    def _response_covariance(self, responses: FloatArray) -> FloatArray:
        mean = responses.mean(axis=0, keepdims=True)
        # The mean counts as one more deviation: people differ in amplitude, however few we know.
        deviations = np.concatenate([responses - mean, mean])
        spatial = np.tensordot(deviations, deviations, ((0, 2), (0, 2)))
        temporal = np.tensordot(deviations, deviations, ((0, 1), (0, 1)))
        scale = self.spread / (np.trace(spatial) * len(deviations))
        unseen = _UNSEEN_VARIANCE / len(responses) * self.group_.covariance
        return np.kron(scale * spatial, temporal) + unseen


@memoised(128)
def _delayed_means(
    sessions: list[Trials], reduction: Reduction, shifts: tuple[int, ...]
) -> FloatArray:
    """Return a subject's aligned class means, shape (n_delays, n_classes, n_chans, n_bins).

    They are delayed before they are binned, as a bin is longer than the step between delays.
    """
    sums, counts = [], []
    for session in sessions:
        waveforms = reduction(session.X)
        membership = np.eye(2)[session.labels] * artefact_weights(waveforms)[:, None]
        own = Moments.of(waveforms, membership)
        matrix = whitener(own.spatial_products / max(own.n, 1))
        unbinned = np.einsum("nk,nct->kct", membership, session.X)
        sums.append([matrix @ reduction(delayed(unbinned, shift)) for shift in shifts])
        counts.append(own.counts)
    return np.sum(sums, axis=0) / np.sum(counts, axis=0).clip(min=1e-12)[:, None, None]
