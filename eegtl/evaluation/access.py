"""The gate between a target and a method: it passes what `target_access` allows."""

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError
from eegtl.methods.base import Access, Method


def visible_calibration(method: Method, trials: Trials) -> Trials:
    """Return what the method may see of the calibration trials."""
    return Access(method.target_access).visible(trials)


def guarded_probabilities(method: Method, trials: Trials) -> FloatArray:
    """Return a calibrated method's probabilities for trials whose labels it never gets."""
    access = Access(method.target_access)
    trials = trials.unlabelled()
    if access.streams:
        return np.concatenate(
            [checked_probabilities(method, trials[i : i + 1]) for i in range(len(trials))]
        )
    if access.offline or len(trials) == 1:
        return checked_probabilities(method, trials)
    # A batch is much faster than one trial at a time, and must not tell the method anything more.
    # A recurrent layer that runs along the trials leaves the first one alone, so ask the last too.
    alone = [checked_probabilities(method, one)[0] for one in (trials[:1], trials[-1:])]
    together = checked_probabilities(method, trials)
    if np.allclose(alone, together[[0, -1]], atol=1e-3):
        return together
    name = type(method).__name__
    if not np.allclose(checked_probabilities(method, trials), together, atol=1e-3):
        raise EegtlError(
            f"{name} has target_access {access}, but answers differently for the same trials: it "
            "is random, or depends on the trials that it was shown before. Make it repeatable, or "
            "declare stream_* access."
        )
    raise EegtlError(
        f"{name} has target_access {access}, but its answer for a trial depends on the trials "
        "beside it. Declare stream_* or all_* access, or fix the leak."
    )


def checked_probabilities(method: Method, trials: Trials) -> FloatArray:
    """Return the method's answer, unless it is no table of probabilities."""
    result = np.asarray(method.predict_proba(trials), dtype=np.float64)
    name, expected = type(method).__name__, (len(trials), len(trials.info.classes))
    if result.shape != expected:
        raise EegtlError(f"{name}.predict_proba returned shape {result.shape}, not {expected}.")
    if not (np.abs(result.sum(axis=1) - 1) < 1e-3).all():
        raise EegtlError(f"{name} gave probabilities that are NaN or do not sum to 1.")
    return result
