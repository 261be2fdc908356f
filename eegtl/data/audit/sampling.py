"""The checks look at a part of the data, so that they cost little beside reading it."""

import numpy as np

from eegtl.arrays import FloatArray, IntArray


def spread(n: int, most: int) -> IntArray:
    """Return up to `most` of the numbers below `n`, evenly apart."""
    return np.linspace(0, n - 1, min(n, most)).round().astype(np.int64)


def some_of_each_class(labels: IntArray, most: int) -> IntArray:
    """Return the positions of up to `most` trials of each class, from all over the session."""
    chosen = []
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        chosen.append(members[spread(len(members), most)])
    return np.concatenate(chosen)


def unit_length(values: FloatArray) -> FloatArray:
    """Scale the last axis to length 1; zeros stay zeros."""
    length = np.linalg.norm(values, axis=-1, keepdims=True)
    return values / np.where(length > 0, length, 1)


def tapered_spectrum(X: FloatArray, size: int | None = None) -> np.ndarray:
    """Return the Fourier transform of the last axis, without its mean and under a Hann window."""
    from scipy.fft import rfft

    centred = X - X.mean(axis=-1, keepdims=True)
    return rfft(centred * np.hanning(X.shape[-1]).astype(np.float32), size)
