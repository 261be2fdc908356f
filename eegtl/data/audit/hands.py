"""Left and right hand that look exchanged.

Imagining a hand lowers the mu and beta rhythms over the other side of the head (Pfurtscheller and
Lopes da Silva 1999). So log(power at C3 / power at C4) is higher for the left hand than the right.
"""

from collections.abc import Sequence

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.audit.sampling import some_of_each_class, spread, tapered_spectrum
from eegtl.data.channels import find_channels
from eegtl.data.order import follows_class
from eegtl.data.paradigms import usual_class
from eegtl.data.recording import Findings
from eegtl.data.trials import Trials, by_subject

_PAIRS = (("C3", "C4"), ("CP3", "CP4"), ("FC3", "FC4"), ("C5", "C6"), ("C1", "C2"))
_BAND = (8.0, 30.0)
_TRIALS_PER_CLASS, _FEWEST_PER_CLASS = 48, 10
_CHANNELS_FOR_AVERAGE = 8
# In standard errors. One session needs more, as there are many.
_SURE_FOR_ALL, _SURE_FOR_ONE = 3.5, 4.5


def check(dataset: Sequence[Trials], findings: Findings) -> None:
    """Warn if the rhythms weaken on the wrong side: in the whole dataset, or else in a session."""
    info = dataset[0].info
    classes = [usual_class(name, "mi") for name in info.classes]
    pairs = [find_channels(pair, info.ch_names) for pair in _PAIRS]
    rows = next((pair for pair in pairs if None not in pair), None)
    if info.paradigm != "mi" or rows is None or not {"left_hand", "right_hand"} <= set(classes):
        return
    left, right = classes.index("left_hand"), classes.index("right_hand")
    # Where class and time are confounded, a drift would pass for evidence.
    mixed = [trials for trials in dataset if not follows_class(trials.labels)]
    if not mixed:
        return
    evidence = {trials: lateralisation(trials, np.array(rows), left, right) for trials in mixed}
    by_person = [_combined([evidence[each] for each in own]) for own in by_subject(mixed).values()]

    one, other = (info.ch_names[row] for row in np.array(rows))
    message = (
        "the hands look swapped: mu and beta power falls on the side of the imagined hand, and "
        f"should fall on the other. Check data.events, and the names of {one} and {other}."
    )
    if _combined(by_person) < -_SURE_FOR_ALL and np.mean(np.less(by_person, 0)) > 2 / 3:
        findings.warn(info.dataset, message)
        return
    for trials in mixed:
        if evidence[trials] < -_SURE_FOR_ONE:
            findings.warn(trials.name, message)


def lateralisation(trials: Trials, rows: np.ndarray, left: int, right: int) -> float:
    """Return Welch's t of the left hand's log ratios against the right's; 0 without evidence."""
    chosen = some_of_each_class(trials.labels, _TRIALS_PER_CLASS)[:, None]
    X, labels = trials.X[chosen, rows], trials.labels[chosen[:, 0]]
    _, n_chans, n_times = trials.X.shape
    if n_chans >= _CHANNELS_FOR_AVERAGE:  # what all channels share hides a local rhythm
        X = X - trials.X[chosen, spread(n_chans, _CHANNELS_FOR_AVERAGE)].mean(axis=1, keepdims=True)
    frequencies = np.fft.rfftfreq(n_times, 1 / trials.info.sfreq)
    in_band = (frequencies >= _BAND[0]) & (frequencies <= _BAND[1])
    power = np.sum(np.abs(tapered_spectrum(X)[..., in_band]) ** 2, axis=2)
    live = (power > 0).all(axis=1)
    ratios: FloatArray = np.log(power[live, 0]) - np.log(power[live, 1])
    of_left, of_right = ratios[labels[live] == left], ratios[labels[live] == right]
    if min(len(of_left), len(of_right)) < _FEWEST_PER_CLASS:
        return 0.0
    error = np.sqrt(of_left.var(ddof=1) / len(of_left) + of_right.var(ddof=1) / len(of_right))
    return float((of_left.mean() - of_right.mean()) / error) if error > 0 else 0.0


def _combined(scores: Sequence[float]) -> float:
    """Stouffer's sum of independent z-scores."""
    return float(np.sum(scores) / np.sqrt(len(scores)))
