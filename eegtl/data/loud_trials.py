"""Which of a session's trials are loud, for warnings and for `data.reject`."""

from collections.abc import Sequence

import numpy as np

from eegtl.data.loudness import LOUD, Loudness
from eegtl.data.names import listing
from eegtl.data.recording import Findings
from eegtl.data.trials import Trials


def loud_trials(trials: Trials, limit: float | bool = False) -> np.ndarray:
    """Return a boolean for each trial.

    Parameters
    ----------
    limit : float or bool
        A number is the largest range that a channel may have, in microvolts. Without one, a trial
        is loud if some stretch has five times the usual amplitude of these trials.
    """
    if not len(trials):
        return np.zeros(0, bool)
    if isinstance(limit, bool):
        return Loudness.fit(trials.X, trials.info.sfreq).of(trials.X).max(axis=1) > LOUD
    return np.ptp(trials.X, axis=2).max(axis=1) > limit


def note_loud_trials(dataset: Sequence[Trials], limit: float | bool, findings: Findings) -> None:
    """Warn once of all loud trials, and say what becomes of them."""
    places, total = [], 0
    for trials in dataset:
        found = 1 + np.flatnonzero(loud_trials(trials, limit))
        total += len(found)
        if len(found):
            which = f"trial {found[0]} is" if len(found) == 1 else f"trials {listing(found, 5)} are"
            places.append(f"in {trials.name}, {which}")
    if not total:
        return
    size = "far larger than the others" if isinstance(limit, bool) else f"above {limit:g} uV"
    fate = "data.reject leaves them out of training and calibration, but not out of the test"
    if not limit:
        fate = (
            "Pipelines with damp=true withstand them. For the others, data.reject=true leaves "
            "them out of training and calibration"
        )
    places[0] += f" {size}"
    places[1:] = [f"{place} too" for place in places[1:]]
    findings.warn(
        dataset[0].info.dataset,
        f"{total} loud trial(s), counted from 1: {listing(places, 3, '; ')}. {fate}.",
    )
