"""Windows that share samples, by their onsets or, if they came already cut, by their signal."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.audit.copies import share_their_noise
from eegtl.data.audit.sampling import spread, unit_length
from eegtl.data.recording import Findings
from eegtl.data.trials import Trials

# Less than this share of a window, or of the trials, is left unsaid.
_SLIGHT = 0.1
_FEW_TRIALS = 3
# Whoever cuts sliding windows does so in all sessions, so a few are searched.
_SESSIONS, _TRIALS, _CHANNELS, _PROBES = 3, 256, 4, 8
_FEWEST_SAMPLES = 8
_AGREEING_PROBES = 3
_NEAR = 0.05  # one minus a correlation
_CANDIDATES = 4
_ADVICE = (
    "Calibration and test trials then share samples, which leaks, above all with stratify=true; "
    "and the trials are not independent."
)


def check(dataset: Sequence[Trials], findings: Findings) -> None:
    """Warn of overlapping windows. Those of a P300 overlap by design, and differ in class."""
    info, n_times = dataset[0].info, dataset[0].X.shape[2]
    if info.paradigm == "p300":
        return
    for trials in dataset:
        if trials.onset is not None:
            overlapping = np.diff(np.sort(trials.onset)) < (1 - _SLIGHT) * n_times
            if overlapping.sum() > max(_SLIGHT * len(trials), _FEW_TRIALS):
                findings.warn(
                    trials.name,
                    f"the windows overlap. {_ADVICE} Shorten data.window, or use fewer markers.",
                )
    cut = [trials for trials in dataset if trials.onset is None]
    if any(_are_sliding_windows(cut[index]) for index in spread(len(cut), _SESSIONS)):
        findings.warn(
            info.dataset,
            f"the trials are windows that overlap. {_ADVICE} Cut them without overlap.",
        )


def _are_sliding_windows(trials: Trials) -> bool:
    """Look for a late piece of several trials in the others, always at one earlier place."""
    from scipy.fft import irfft, rfft

    X = trials.X[:_TRIALS, spread(trials.X.shape[1], _CHANNELS)]
    slopes = unit_length(np.diff(X))
    n_trials, _, n_times = slopes.shape
    length = max(n_times // 8, _FEWEST_SAMPLES)
    if n_times < 3 * length:
        return False
    spectra = rfft(slopes)
    # Midway in an overlap of a half and of a quarter, where the edges of a filter matter least.
    for centre in (0.75, 0.875):
        start = min(round(centre * n_times) - length // 2, n_times - length)
        shifts: Counter[int] = Counter()
        for probe in spread(n_trials - 1, _PROBES):
            piece = slopes[probe, :, start : start + length]
            products = irfft(np.sum(spectra * rfft(piece, n_times).conj(), axis=1), n_times)
            best = products[:, :start].argmax(axis=1)
            distance = _distances(piece, slopes, best, length)
            for other in np.argsort(distance)[:_CANDIDATES]:
                if other != probe and distance[other] < _NEAR:
                    shift = start - best[other]
                    overlap = np.array([X[probe, :, shift:], X[other, :, :-shift]])
                    shifts[shift] += share_their_noise(overlap)
        if max(shifts.values(), default=0) >= _AGREEING_PROBES:
            return True
    return False


def _distances(piece: FloatArray, X: FloatArray, starts: np.ndarray, length: int) -> FloatArray:
    """Return one minus the correlation of `piece` with each trial's piece at its start."""
    times = starts[:, None, None] + np.arange(length)
    others = unit_length(np.take_along_axis(X, times, axis=2)).reshape(len(X), -1)
    return 1 - unit_length(others) @ unit_length(unit_length(piece).ravel())
