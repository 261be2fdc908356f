"""SSVEP that starts from the sources' spatial pattern and goes on learning from the stream."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import ceil
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from eegtl.alignment.spd import matrix_function
from eegtl.arrays import FloatArray, IntArray
from eegtl.data.trials import Trials
from eegtl.errors import check_number
from eegtl.methods.base import Access
from eegtl.methods.ssvep.evidence import FlickerEvidence
from eegtl.methods.ssvep.spectra import Spectra, contrast
from eegtl.training.workspace import Workspace

# A dozen weights and one pattern need no more, and large datasets would take hours.
_SOURCE_TRIALS = 1000
# In trials of clear flicker: what the sources' pattern is worth, and as much for any other.
_PRIOR_TRIALS = 2
# What a trial still counts one trial later.
_MEMORY = 0.99
_TINY = 1e-100


class Observation(NamedTuple):
    """One trial's `line_spectra`, each channel at unit variance, set against its noise."""

    spectra: Spectra
    over_noise: Spectra
    power: FloatArray
    precision: FloatArray


@dataclass(eq=False)
class ResponseTracker:
    """Where on the head one person's flicker response lies, and in what noise, trial by trial.

    All frequencies share one spatial pattern, and no frequency has a level or a share of its own.
    So the order of the targets tells nothing, and a favoured target is not taken for background.

    Attributes
    ----------
    prior, pattern : arrays, shape (n_chans, n_chans)
        The covariance that flicker adds: in the sources (zero if unknown), and in this person.
    background : array, shape (n_frequencies, n_harmonics, n_chans, n_chans)
        The covariance around each line.
    """

    prior: FloatArray
    pattern: FloatArray
    background: FloatArray

    @classmethod
    def start(cls, n_chans: int, prior: FloatArray | None = None) -> Self:
        nothing = np.zeros((n_chans, n_chans))
        return cls(nothing if prior is None else _positive_part(prior), nothing, nothing)

    def observe(self, x: FloatArray, spectra: Spectra) -> Observation:
        """Take in the background of a trial, shape (n_chans, n_times), and its `line_spectra`."""
        n_chans, broad = len(x), np.atleast_2d(np.cov(x))
        # Neither an electrode's gain nor a burst of noise on it may decide the pattern.
        scale = np.sqrt(np.diag(broad) + 1e-12 * broad.max() + _TINY)
        spectra, broad = spectra / scale, broad / np.outer(scale, scale) + 1e-3 * np.eye(n_chans)
        narrow = (spectra.mT @ spectra.conj()).real
        self.background = _MEMORY * self.background + _normalised(narrow, np.eye(n_chans))
        # Three equal parts: this trial's whole band, its band around the line, and all trials'.
        inverse = np.linalg.inv(broad)
        noise = broad + n_chans * sum(_normalised(c, inverse) for c in (narrow, self.background))
        precision = np.linalg.inv(_normalised(noise, np.eye(n_chans) / n_chans))
        over_noise = spectra @ precision
        power = np.sum((over_noise * spectra.conj()).real, axis=-1)
        return Observation(spectra, over_noise, power, precision.mean(axis=(0, 1)))

    def evidence(self, seen: Observation) -> FloatArray:
        """Return each line's power over all channels, then that through the matched filter.

        Returns
        -------
        array, shape (n_frequencies, 2 * n_harmonics)
        """
        # Scaled against the noise: a prior that points at a quiet direction, as that of another
        # reference may, would otherwise drown what the stream shows.
        prior = _PRIOR_TRIALS * _normalised(self.prior, seen.precision)
        filtered = seen.over_noise @ _positive_part(prior + self.pattern)
        matched = np.sum((filtered * seen.over_noise.conj()).real, axis=-1)
        matched += _PRIOR_TRIALS * seen.power / len(prior)
        return np.hstack([contrast(p[..., 0], p[..., 1:].mean(-1)) for p in (seen.power, matched)])

    def learn(self, seen: Observation, attended: FloatArray, harmonic_decay: float) -> None:
        """Add what the lines hold beyond their neighbours, by each frequency's probability."""
        _, n_harmonics, n_bins, n_chans = seen.spectra.shape
        level = seen.power[..., 0] + seen.power[..., 1:].mean(axis=-1) + _TINY
        line_less_neighbours = np.r_[1, np.full(n_bins - 1, -1 / (n_bins - 1))]
        shares = np.arange(1.0, n_harmonics + 1) ** -harmonic_decay
        weights = np.outer(np.outer(attended, shares / shares.sum()) / level, line_less_neighbours)
        rows = seen.spectra.reshape(-1, n_chans)
        # Rest shows no pattern, so it must not erase the one that is known.
        kept = _MEMORY ** attended.sum() * self.pattern
        self.pattern = kept + (rows.T * weights.ravel() @ rows.conj()).real


@dataclass(kw_only=True, eq=False)
class AdaptiveFlicker(FlickerEvidence):
    """`FlickerEvidence`, plus a matched filter that each trial improves.

    The filter looks for the spatial pattern of the response. That starts as the sources', if they
    have all of the target's channels, and moves to the person's: by the labels of any calibration
    trials, then by the method's own probabilities.

    Parameters
    ----------
    n_harmonics : int
        The multiples of each frequency that count, the frequency itself included.
    prewhiten : bool
        Take the differences of successive samples. That flattens EEG's falling spectrum, so that
        slow waves neither leak into the lines nor rule the estimate of the noise.
    harmonic_decay : float
        Harmonic n teaches the pattern with the weight ``n ** -harmonic_decay``, as the higher ones
        are mostly weaker.

    Examples
    --------
    >>> method = eegtl.AdaptiveFlicker(n_harmonics=4)
    >>> eegtl.run(pipelines={"four": method}, overrides={"paradigm": "ssvep", "calibration": 0})
    """

    prewhiten: bool = False
    harmonic_decay: float = 0.0

    stored_fields = ("ch_names_", "source_pattern_", "tracker_")
    added_fields: ClassVar[dict[str, Any]] = {"prewhiten": False, "harmonic_decay": 0.0}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("harmonic_decay", self.harmonic_decay, zero=True)

    @property
    def target_access(self) -> Access:
        return Access.STREAM_LABELLED

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        step = ceil(sum(map(len, sources)) / _SOURCE_TRIALS)
        super().fit([self._prewhitened(source) for source in sources[::step]], workspace)
        answers = [np.full((2, len(source)), -1) for source in sources]
        answers[::step] = self.rehearsal_
        self.rehearsal_ = answers

    def calibrate(self, trials: Trials) -> None:
        trials = self._prewhitened(trials)
        super().calibrate(trials)
        self.tracker_ = self._calibrated(trials, self.source_pattern_)

    def predict_proba(self, trials: Trials) -> FloatArray:
        trials = self._prewhitened(trials)
        spectra, tracker = self._spectra(trials), self.tracker_
        fixed, weights = self._evidence(trials.X, spectra)
        of_classes = self._attended(np.arange(len(self.attended_)))
        probabilities = np.empty((len(trials), len(of_classes)))
        for i, x in enumerate(trials.X):
            seen = tracker.observe(x, spectra[i])
            evidence = np.hstack([fixed[i], tracker.evidence(seen)])
            probabilities[i] = self._probabilities(evidence[None], weights)[0]
            tracker.learn(seen, probabilities[i] @ of_classes, self.harmonic_decay)
        return probabilities

    def _prewhitened(self, trials: Trials) -> Trials:
        if not self.prewhiten:
            return trials
        return replace(trials, X=np.diff(trials.X, axis=2, prepend=trials.X[..., :1]))

    def _rehearse(self, sources: Sequence[Trials]) -> list[FloatArray]:
        """Learn the sources' pattern, and follow each source from that of the other subjects."""
        self.ch_names_ = sources[0].info.ch_names
        alike = [source for source in sources if source.info.ch_names == self.ch_names_]
        patterns = np.stack([self._calibrated(source, None).pattern for source in alike])
        self.source_pattern_ = patterns.sum(axis=0)
        evidence = []
        for source in sources:
            others = [other.subject != source.subject for other in alike]
            tracker = self._tracker(source, patterns[others].sum(axis=0))
            evidence.append(np.stack([tracker.evidence(s) for s in self._teach(tracker, source)]))
        return evidence

    def _tracker(self, trials: Trials, pattern: FloatArray | None) -> ResponseTracker:
        names = trials.info.ch_names
        if pattern is None or not set(names) <= set(self.ch_names_):
            return ResponseTracker.start(len(names))
        picks = [self.ch_names_.index(name) for name in names]
        return ResponseTracker.start(len(names), pattern[np.ix_(picks, picks)])

    def _calibrated(self, trials: Trials, pattern: FloatArray | None) -> ResponseTracker:
        tracker = self._tracker(trials, pattern)
        if len(trials):
            for _ in self._teach(tracker, trials):
                pass
        return tracker

    def _teach(self, tracker: ResponseTracker, trials: Trials) -> Iterator[Observation]:
        """Yield each labelled trial just before the tracker learns from its label."""
        labelled = zip(trials.X, self._spectra(trials), self._attended(trials.labels), strict=True)
        for x, spectra, attended in labelled:
            yield (seen := tracker.observe(x, spectra))
            tracker.learn(seen, attended, self.harmonic_decay)

    def _attended(self, y: IntArray) -> FloatArray:
        """Return shape (n_trials, n_frequencies), with a 1 at each class's frequency, if any."""
        return np.equal.outer(self.attended_[y], range(len(self.frequencies_))).astype(float)


def _normalised(covs: FloatArray, metric: FloatArray) -> FloatArray:
    """Scale each covariance so that its product with `metric` has trace 1."""
    return covs / (np.sum(covs * metric, axis=(-2, -1), keepdims=True) + _TINY)


def _positive_part(matrix: FloatArray) -> FloatArray:
    return matrix_function(matrix, lambda values: np.maximum(values, 0))
