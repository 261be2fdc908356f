"""Filter-bank canonical correlation analysis, the field's SSVEP decoder without calibration."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from eegtl.alignment.encoding import check_trials
from eegtl.arrays import FloatArray, IntArray
from eegtl.data.trials import Trials
from eegtl.errors import check_count
from eegtl.methods.base import Access
from eegtl.methods.memo import memoised
from eegtl.methods.ssvep.base import FrequencyMethod
from eegtl.training.workspace import Workspace


@dataclass(kw_only=True, eq=False)
class FilterBankCCA(FrequencyMethod):
    """Choose the frequency whose sinusoids correlate best with the trial, over several bands.

    After Chen et al. (2015), J. Neural Eng. 12, 046008. Band n starts just below n times the
    lowest frequency, and its squared canonical correlation counts n^-1.25 + 0.25. All bands end
    where the data's band does. The sources choose how many bands to use, as a narrow one can be
    mostly noise. They also set how sure the answers are, and the level below which rest wins.

    Parameters
    ----------
    n_bands, n_harmonics : int
        At most: those that lie above the data's band are left out.
    """

    n_bands: int = 5
    n_harmonics: int = 5

    stored_fields = ("frequencies_", "n_bands_", "weights_")

    def __post_init__(self) -> None:
        check_count("n_bands", self.n_bands)
        check_count("n_harmonics", self.n_harmonics)

    @property
    def target_access(self) -> Access:
        return Access.NONE

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        self.frequencies_ = sources[0].info.frequencies
        settings = (self.frequencies_, self.n_bands, self.n_harmonics)
        evidence = np.concatenate([_source_evidence(source, *settings) for source in sources])
        y = np.concatenate([source.labels for source in sources])
        self._match_classes(sources[0].info, evidence, y)
        choices = np.split(evidence, evidence.shape[2], axis=2)
        weights = [self._fit_weights(each, y) for each in choices]
        hits = [
            np.sum(self._probabilities(*choice).argmax(axis=1) == y)
            for choice in zip(choices, weights, strict=True)
        ]
        self.n_bands_, self.weights_ = int(np.argmax(hits)) + 1, weights[np.argmax(hits)]

    def predict_proba(self, trials: Trials) -> FloatArray:
        evidence = _evidence(trials, self.frequencies_, self.n_bands_, self.n_harmonics)
        return self._probabilities(evidence[..., -1:], self.weights_)

    def source_answers(self, source: Trials) -> IntArray:
        """Return the classes that it gives a source's trials, from the work that `fit` has done."""
        evidence = _source_evidence(source, self.frequencies_, self.n_bands, self.n_harmonics)
        chosen = evidence[..., self.n_bands_ - 1, None]
        return self._probabilities(chosen, self.weights_).argmax(axis=1)

    def diagnostics(self) -> dict[str, float | str]:
        return {"n_bands": self.n_bands_}


def squared_correlations(
    X: FloatArray, sfreq: float, lines: Sequence[Sequence[float]]
) -> FloatArray:
    """Return each trial's largest squared canonical correlation with each set of sinusoids.

    Parameters
    ----------
    X : array, shape (n_trials, n_chans, n_times)
        Of any rank.
    sfreq : float
    lines : lists of frequencies in Hz

    Returns
    -------
    array, shape (n_trials, len(lines))
    """
    signal, seconds = _orthonormal(X), np.arange(X.shape[2]) / sfreq
    largest = []
    for frequencies in lines:
        phases = 2 * np.pi * np.outer(frequencies, seconds)
        cosines = _orthonormal(np.r_[np.sin(phases), np.cos(phases)]) @ signal.mT
        largest.append(np.linalg.eigvalsh(cosines @ cosines.mT)[:, -1])
    return np.transpose(largest)


def _evidence(
    trials: Trials, frequencies: Sequence[float], n_bands: int, n_harmonics: int
) -> FloatArray:
    """Return the log of the score with 1 to `n_bands` bands: (n_trials, n_frequencies, n_bands)."""
    from scipy.signal import sosfiltfilt

    check_trials(trials.X)
    sfreq, band, lowest = trials.info.sfreq, trials.info.band, min(frequencies)
    top = min(band[1] if band else np.inf, sfreq / 2)
    # As many harmonics for each frequency: one with more would correlate better with noise.
    harmonics = [n for n in range(1, n_harmonics + 1) if n == 1 or n * max(frequencies) < top]
    lines = [[n * frequency for n in harmonics] for frequency in frequencies]
    scores = np.zeros((len(trials), len(frequencies), n_bands))
    for n in range(1, n_bands + 1):
        if n == 1 or n * lowest < top:
            sections = _high_pass((n - 0.25) * lowest, sfreq)
            X = sosfiltfilt(sections, trials.X.astype(float), padlen=trials.X.shape[2] // 4)
            scores[..., n - 1] = (n**-1.25 + 0.25) * squared_correlations(X, sfreq, lines)
    return np.log(scores.cumsum(axis=2) + 1e-12)


_source_evidence = memoised(256)(_evidence)


@lru_cache(maxsize=16)
def _high_pass(edge: float, sfreq: float) -> FloatArray:
    from scipy.signal import cheby1

    return cheby1(6, 0.5, edge, "highpass", fs=sfreq, output="sos")


def _orthonormal(rows: FloatArray) -> FloatArray:
    """Return orthonormal rows that span the centred ones, and zeros in place of lost rank."""
    rows = rows - rows.mean(axis=-1, keepdims=True)
    values, vectors = np.linalg.eigh(rows @ rows.mT)
    real = values > 1e-9 * values[..., -1:]
    return (vectors / np.sqrt(np.where(real, values, np.inf))[..., None, :]).mT @ rows
