"""What a trained network listens to: when, at which frequencies, and where on the scalp."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import nn

from eegtl.arrays import FloatArray

_WINDOW_SECONDS = 0.5
_BATCH_SIZE = 32


def saliency(
    module: nn.Module, X: FloatArray, sfreq: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return how much the decision depends on the signal at each frequency and time.

    Let m be the winning logit less the mean logit, and S the short-time Fourier transform. Then

        R(f, t) = sum over channels of Re(S[dm/dx](f, t) * conj(S[x](f, t)))

    is, to first order, proportional to how m changes when that patch of the signal is amplified.
    This is gradient times input in the time-frequency plane.

    Parameters
    ----------
    module : torch.nn.Module
        In evaluation mode.
    X : array, shape (n_trials, n_chans, n_times)

    Returns
    -------
    shares : array, shape (n_frequencies, n_windows)
        The sum of |R| over trials, scaled to a total of 1. All 0 if nothing moves the answer.
    frequencies, times : arrays
        In Hz, and in seconds from the trial's first sample.
    """
    n_times = X.shape[2]
    width = max(4, min(round(_WINDOW_SECONDS * sfreq), n_times // 3))
    frequencies = np.fft.rfftfreq(2 * width, 1 / sfreq)
    times = np.arange(0, n_times, width // 4) / sfreq
    total = np.zeros((len(times), len(frequencies)))
    for start in range(0, len(X), _BATCH_SIZE):
        batch = X[start : start + _BATCH_SIZE]
        of_gradient = _short_time_spectra(_margin_gradient(module, batch), width)
        of_signal = _short_time_spectra(batch, width)
        relevance = (of_gradient * of_signal.conj()).real.sum(axis=1)
        total += np.abs(relevance).sum(axis=0)
    return total.T / (total.sum() or 1), frequencies, times


def patterns(X: FloatArray, logits: FloatArray, *, evoked: bool) -> FloatArray:
    """Return the correlation, over trials, of each electrode's signal with each class's evidence.

    A filter also weighs channels that only cancel noise. This pattern shows where the activity
    behind a decision is, as in Haufe et al. (2014).

    Parameters
    ----------
    X : array, shape (n_trials, n_chans, n_times)
        As recorded, not aligned.
    logits : array, shape (n_trials, n_classes)
    evoked : bool
        The signal is the amplitude at the time of the strongest correlation, not the log power.

    Returns
    -------
    array, shape (n_chans, n_classes)
        0 where the signal or the evidence never changes.
    """
    evidence = logits - logits.mean(axis=1, keepdims=True)
    signal = X if evoked else np.log(X.var(axis=2, keepdims=True) + 1e-20)
    correlations = np.einsum("nct,nk->tck", _unit_length(signal), _unit_length(evidence))
    strongest = np.square(correlations).sum(axis=(1, 2)).argmax()
    return correlations[strongest]


def _short_time_spectra(X: FloatArray, width: int) -> np.ndarray:
    """Return the spectra of Hann windows that are centred a quarter of their width apart."""
    padded = np.pad(X, [(0, 0), (0, 0), (width // 2, (width - 1) // 2)])
    windows = sliding_window_view(padded, width, axis=2)[:, :, :: width // 4]
    return np.fft.rfft(windows * np.hanning(width), n=2 * width)


def _margin_gradient(module: nn.Module, X: FloatArray) -> FloatArray:
    inputs = torch.tensor(X, dtype=torch.float32, requires_grad=True)
    with torch.enable_grad():
        outputs = module(inputs)
        logits = outputs.reshape(*outputs.shape[:2], -1).mean(dim=2)  # some answer once per crop
        margins = logits.max(dim=1).values - logits.mean(dim=1)
        (gradient,) = torch.autograd.grad(margins.sum(), inputs)
    return gradient.numpy()


def _unit_length(values: FloatArray) -> FloatArray:
    """Centre and scale along the trials, so that a dot product is a correlation."""
    centred = values - values.mean(axis=0, dtype=np.float64)
    return centred / np.linalg.norm(centred, axis=0).clip(min=1e-6)
