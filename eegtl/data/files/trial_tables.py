"""Tables that hold one trial after another, by a column of trials or a clock that starts anew."""

import re

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.files.table import column_name

_TRIAL = re.compile(r"(trial|epoch|segment|rep|repetition)s?_?(id|n|no|nr|num|number|idx|index)?")
# Jitter does not run further back than this many samples.
_SAMPLES_BACK = 4
_MOSTLY = 0.75


def numbers_trials(name: str) -> bool:
    """Tell by its name whether a column says which trial a row belongs to."""
    return bool(_TRIAL.fullmatch(column_name(name)))


def changes(values: np.ndarray) -> IntArray:
    """Return the rows whose value differs from the one above. Empty cells are all alike."""
    import pandas as pd

    return np.flatnonzero(np.diff(pd.factorize(values)[0])) + 1


def filled(clock: FloatArray) -> FloatArray:
    """Return the clock with its few unreadable cells counted on from the nearest row above."""
    known = np.flatnonzero(np.isfinite(clock))
    if len(known) == len(clock) or len(known) < _MOSTLY * len(clock):
        return clock
    rows = np.arange(len(clock))
    above = known[np.maximum(np.searchsorted(known, rows, side="right") - 1, 0)]
    return clock[above] + (rows - above) * np.median(np.diff(clock[known]))


def mostly_among(rows: IntArray, trial_starts: IntArray) -> bool:
    """Tell whether markers start with the trials, apart from a mistyped cell here and there."""
    return bool(np.isin(rows, [0, *trial_starts]).sum() >= _MOSTLY * len(rows))


def restarts(clock: FloatArray) -> IntArray:
    """Return the rows at which a clock starts anew, if it always does so from its first value."""
    ticks = np.diff(clock)
    back = np.flatnonzero(ticks < 0)
    if len(back) and (tick := np.median(ticks)) > 0:
        to_start = np.abs(clock[back + 1] - clock[0]) < _SAMPLES_BACK * tick
        if to_start.all() and (ticks[back] < -_SAMPLES_BACK * tick).all():
            return back + 1
    return back[:0]


def running_on(clock: FloatArray, restarted: IntArray) -> FloatArray:
    """Return the clock as if each restart had been a usual tick."""
    ticks = np.diff(clock, prepend=clock[0])
    ticks[restarted] = np.delete(ticks, [0, *restarted]).mean()
    return clock[0] + np.cumsum(ticks)


def rows_before_zero(clock: FloatArray, restarted: IntArray) -> int:
    """Return the length of the baseline, where each trial's clock passes 0 at its marker."""
    first_trial = clock[: restarted[0]]
    return int(np.abs(first_trial).argmin()) if first_trial[0] < 0 <= first_trial[-1] else 0
