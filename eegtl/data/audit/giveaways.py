"""A channel that tells the class as no EEG does: a trigger, a photodiode or a column of labels."""

from collections.abc import Sequence

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.audit.sampling import some_of_each_class
from eegtl.data.channels import is_electrode
from eegtl.data.names import listing
from eegtl.data.recording import Findings
from eegtl.data.trials import Trials

_TRIALS = 24
_FEWEST_PER_CLASS = 3
_FEWEST_FREE = 10  # trials beyond one for each class
# Shares of the variance between trials that their classes explain.
_OF_WHOLE_TRIAL = 0.8
_OF_ONE_SAMPLE = 0.97
_OF_EEG = 0.5


def check(dataset: Sequence[Trials], findings: Findings) -> None:
    """Warn of the channels that the class all but determines, beside others that it does not."""
    for trials in dataset:
        per_class = max(_TRIALS // len(trials.info.classes), _FEWEST_PER_CLASS)
        chosen = some_of_each_class(trials.labels, per_class)
        labels = trials.labels[chosen]
        n_classes = len(np.unique(labels))
        if n_classes < 2 or len(chosen) - n_classes < _FEWEST_FREE:
            continue
        whole, sample = explained_by_class(trials.X[chosen], labels)
        telling = (whole > _OF_WHOLE_TRIAL) | (sample > _OF_ONE_SAMPLE)
        # A rhythm that is this clear shows at several electrodes, and a trigger on one line.
        electrodes = np.array(list(map(is_electrode, trials.info.ch_names)))
        if np.sum(telling & electrodes) > 1:
            telling &= ~electrodes
        if telling.any() and not telling.all() and np.median(whole[~telling]) < _OF_EEG:
            names = listing(np.array(trials.info.ch_names)[telling])
            findings.warn(
                trials.name,
                f"channel {names} gives the label away, as a trigger or a photodiode does and EEG "
                "does not. The scores then say nothing of the brain. Name only the EEG channels "
                "in data.channels.",
            )


def explained_by_class(X: FloatArray, labels: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return each channel's adjusted R² of the class: of whole trials, and of the best sample.

    Of whole trials, it is that of the waveform, or of the amplitude spectrum if that is higher,
    which also finds a pulse or a flicker whose timing varies. A trial's lowest and highest values
    count among its samples.
    """
    from scipy.fft import rfft

    within, total = _variances(X, labels)
    of_waveform = _share(within.sum(axis=1), total.sum(axis=1))
    extremes = np.stack([X.min(axis=2), X.max(axis=2)], axis=2)
    of_extremes = _share(*_variances(extremes, labels))
    of_sample = np.hstack([_share(within, total), of_extremes]).max(axis=1)
    within, total = _variances(np.abs(rfft(X)), labels)
    of_spectrum = _share(within.sum(axis=1), total.sum(axis=1))
    return np.maximum(of_waveform, of_spectrum), of_sample


def _variances(X: FloatArray, labels: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return the variance over trials within the classes, and in all."""
    X = X - X[0]  # so that equal trials give exactly 0
    classes = np.unique(labels)
    squares = sum(np.sum(labels == label) * X[labels == label].var(axis=0) for label in classes)
    return np.divide(squares, len(X) - len(classes)), X.var(axis=0, ddof=1)


def _share(within: FloatArray, total: FloatArray) -> FloatArray:
    return 1 - np.divide(within, total, out=np.ones_like(total), where=total > 0)
