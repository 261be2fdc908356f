"""How loud each moment of a trial is, against what is usual for the person."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter1d

from eegtl.arrays import FloatArray

# Power, in multiples of the usual one. Above CEILING a stretch is damped, and above LOUD it makes
# its trial loud. As amplitudes, these are 2 and 5 times the usual one.
CEILING = 4.0
LOUD = 25.0
_SMOOTHING_SECONDS = 0.25
_REWEIGHTINGS = 6
# Added to each direction, as a share of the mean power, so that an empty one cannot seem loud.
_LOADING = 1e-3
# A covariance needs no more than about this many samples a second, and in all.
_FITTING_RATE = 64.0
_FITTING_SAMPLES = 20_000


@dataclass(frozen=True, eq=False)
class Loudness:
    """The usual signal of one person, which artefacts in it do not distort.

    The loudness of a moment is ``x' C^-1 x``, smoothed over 0.25 s and divided by its median.
    C is the spatial covariance, so an artefact on one quiet electrode counts as much as one on all.

    Attributes
    ----------
    whitener : array, shape (n_chans, n_chans)
        ``C^-1/2``, scaled so that the median loudness is 1. It is zero if there was no signal.
    sfreq : float
    """

    whitener: FloatArray
    sfreq: float

    @classmethod
    def fit(cls, X: FloatArray, sfreq: float) -> Self:
        """Estimate C from trials, shape (n_trials, n_chans, n_times), as Huber's M-estimator does.

        Each round weighs a sample by ``min(1, CEILING / loudness)`` under the last round's C.
        """
        n_chans = X.shape[1]
        step = max(int(sfreq / _FITTING_RATE), 1)
        X = X[:: 1 + len(X) * X.shape[2] // (step * _FITTING_SAMPLES), :, ::step]
        X = X[np.isfinite(X).all(axis=(1, 2)) & X.any(axis=(1, 2))].astype(np.float64)
        if not len(X):
            return cls(np.zeros((n_chans, n_chans)), sfreq)
        # Starting from the channels' own power, even a vast artefact is small in the first C.
        found = cls(np.eye(n_chans), sfreq / step)
        for _ in range(_REWEIGHTINGS):
            power = found.of(X)
            damped = X * _gains(power / _usual(power))
            covariance = np.tensordot(damped, damped, ((0, 2), (0, 2)))
            values, vectors = np.linalg.eigh(covariance)
            found = cls((vectors / np.sqrt(values + _LOADING * values.mean())).T, found.sfreq)
        return cls(found.whitener / np.sqrt(_usual(found.of(X))), sfreq)

    def of(self, X: FloatArray) -> FloatArray:
        """Return the loudness of each sample, shape (n_trials, n_times)."""
        power = np.square(self.whitener.astype(X.dtype) @ X).sum(axis=1, dtype=np.float64)
        width = max(round(_SMOOTHING_SECONDS * self.sfreq), 1)
        return uniform_filter1d(power, width, axis=1)

    def damp(self, X: FloatArray) -> tuple[FloatArray, np.ndarray]:
        """Scale stretches above the ceiling down to it, all channels alike.

        Returns
        -------
        damped : array, shape (n_trials, n_chans, n_times)
            `X` itself if no stretch is above the ceiling.
        loud : boolean array, shape (n_trials,)
        """
        loudness = self.of(X)
        peaks = loudness.max(axis=1)
        if (peaks > CEILING).any():
            X = X * _gains(loudness).astype(X.dtype)
        return X, peaks > LOUD


def _usual(power: FloatArray) -> float:
    return float(np.median(power[power > 0]))


def _gains(loudness: FloatArray) -> FloatArray:
    """Return ``min(1, sqrt(CEILING / loudness))``, shape (n_trials, 1, n_times)."""
    return np.sqrt(CEILING / np.maximum(loudness, CEILING))[:, None]
