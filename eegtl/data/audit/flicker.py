"""SSVEP classes whose spectral line is not at their frequency."""

from collections.abc import Sequence

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.audit.sampling import some_of_each_class, spread, tapered_spectrum, unit_length
from eegtl.data.info import TrialInfo
from eegtl.data.names import listing
from eegtl.data.paradigms import class_frequencies
from eegtl.data.recording import Findings
from eegtl.data.trials import Trials, by_subject

_TRIALS_PER_CLASS, _CHANNELS = 16, 8
_LOWEST_HZ, _HIGHEST_HZ = 4.0, 90.0
# A line is compared with this many bins of the spectrum around it.
_SURROUNDINGS = 9
_PADDING = 2
# A clear line stands out by that many standard errors, and by that many decibels.
_SURE, _CLEAR_DECIBELS = 6.0, 3.0
# A class keeps its frequency if that has this share of its clearest line's height.
_ENOUGH = 0.4


def check(dataset: Sequence[Trials], findings: Findings) -> None:
    """Warn if classes have a clear line elsewhere: in the whole dataset, or else in one subject."""
    info, n_times = dataset[0].info, dataset[0].X.shape[2]
    if info.paradigm != "ssvep" or not info.frequencies:
        return
    frequencies = np.fft.rfftfreq(_PADDING * n_times, 1 / info.sfreq)
    searched = (frequencies >= _LOWEST_HZ) & (frequencies <= _HIGHEST_HZ)
    if searched.sum() < _SURROUNDINGS:
        return
    spectra, labels = {}, {}
    for subject, sessions in by_subject(dataset).items():
        samples = [each[some_of_each_class(each.labels, _TRIALS_PER_CLASS)] for each in sessions]
        spectra[subject] = np.concatenate([_line_spectra(each)[:, searched] for each in samples])
        labels[subject] = np.concatenate([each.labels for each in samples])

    def strays(subjects: Sequence[str]) -> dict[str, float]:
        pooled = np.concatenate([spectra[subject] for subject in subjects])
        y = np.concatenate([labels[subject] for subject in subjects])
        return _stray_peaks(pooled, y, frequencies[searched], info)

    resolution = info.sfreq / n_times
    if peaks := strays(list(spectra)):
        findings.warn(info.dataset, _message(peaks, info, resolution))
        return
    for subject in spectra:
        if peaks := strays([subject]):
            findings.warn(f"subject {subject}", _message(peaks, info, resolution))


def _line_spectra(trials: Trials) -> FloatArray:
    """Return how far each trial's spectrum stands above its surroundings, in decibels."""
    from scipy.ndimage import uniform_filter1d

    names = trials.info.ch_names
    occipital = [row for row, name in enumerate(names) if name.startswith(("O", "PO"))]
    rows = np.array(occipital or range(len(names)))
    X = trials.X[:, rows[spread(len(rows), _CHANNELS)]]
    spectra = unit_length(tapered_spectrum(np.diff(X), _PADDING * X.shape[2]))
    decibels = 10 * np.log10(np.mean(np.abs(spectra) ** 2, axis=1) + 1e-12)
    return decibels - uniform_filter1d(decibels, _PADDING * _SURROUNDINGS + 1)


def _stray_peaks(
    spectra: FloatArray, labels: IntArray, frequencies: FloatArray, info: TrialInfo
) -> dict[str, float]:
    """Return where those classes peak that have a clear line, and none at their own frequency."""
    present, counts = np.unique(labels, return_counts=True)
    if len(present) < 2 or len(labels) < 2 * len(present):
        return {}
    means = np.array([spectra[labels == label].mean(axis=0) for label in present])
    residuals = spectra - means[np.searchsorted(present, labels)]
    deviation = np.sqrt(np.sum(residuals**2, axis=0).mean() / (len(labels) - len(present)))

    peaks = {}
    for position, label in enumerate(present):
        name = info.classes[label]
        # What all classes have, such as mains hum or alpha, is no class's line.
        others = np.median(np.delete(means, position, axis=0), axis=0)
        height = np.minimum(means[position], means[position] - others)
        error = deviation * np.sqrt(1 / counts[position] + 1 / (len(labels) - counts[position]))
        if name == "rest" or height.max() < max(_SURE * error, _CLEAR_DECIBELS):
            continue
        # A class that is not named after its frequency may have any of them.
        named = [f for f in class_frequencies([name]) if f in info.frequencies]
        supposed = np.array(named or info.frequencies)
        own = np.interp([supposed, 2 * supposed], frequencies, means[position], left=0, right=0)
        if own.max() < _ENOUGH * height.max():
            peak = frequencies[height.argmax()]
            is_harmonic = np.interp(peak / 2, frequencies, height, left=0) > _ENOUGH * height.max()
            peaks[name] = float(peak / 2 if is_harmonic else peak)
    return peaks


def _message(peaks: dict[str, float], info: TrialInfo, resolution: float) -> str:
    known = info.frequencies
    nearest = {}
    for name, peak in peaks.items():
        for harmonic in (2, 1):
            candidate = known[np.abs(harmonic * np.array(known) - peak).argmin()]
            if abs(harmonic * candidate - peak) <= resolution / 2:
                nearest[name] = candidate
    if len(nearest) == len(peaks):
        found = listing(f"class {name} peaks at {peak:g} Hz" for name, peak in nearest.items())
        return f"{found}: the labels look exchanged. Check data.events."
    found = listing(f"class {name} peaks at {round(peak, 1):g} Hz" for name, peak in peaks.items())
    return (
        f"{found}, and not at the supposed frequency ({listing(f'{f:g}' for f in known)} Hz). If "
        "the labels are codes, give the flicker's rates as data.frequencies, or map the codes to "
        "them in data.events."
    )
