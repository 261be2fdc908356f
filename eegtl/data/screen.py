"""Faults of an unfiltered signal, found as its samples arrive. Any chunking gives the same."""

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.quality import longest_bridge, stuck_samples, zero_rows

# After a step from the rail, a band-pass rings for this many cycles of its lower edge.
_SETTLING_CYCLES = 4
_LONGEST_SETTLING_SECONDS = 5.0


class StuckChannels:
    """Marks where a channel is flat or railed, and goes on until the filter has settled."""

    def __init__(self, n_chans: int, sfreq: float, band: tuple[float, float] | None) -> None:
        seconds = _SETTLING_CYCLES / (band[0] or band[1]) if band else 0
        self._settling = round(min(seconds, _LONGEST_SETTLING_SECONDS) * sfreq)
        self._shortest = stuck_samples(sfreq)
        self._value = np.full((n_chans, 1), np.nan)
        # Both count back from the next sample.
        self._changed = np.full((n_chans, 1), -1)
        self._stuck = np.full((n_chans, 1), -1 - self._settling)

    def __call__(self, chunk: FloatArray) -> np.ndarray:
        """Return a mask of the next samples, shape (n_chans, n_samples), at least one."""
        index = np.arange(chunk.shape[1])
        same = chunk == np.concatenate([self._value, chunk[:, :-1]], axis=1)
        changed = np.maximum.accumulate(np.where(same, self._changed, index), axis=1)
        is_stuck = index - changed + 1 >= self._shortest
        stuck = np.maximum.accumulate(np.where(is_stuck, index, self._stuck), axis=1)
        self._value = chunk[:, -1:].copy()
        self._changed, self._stuck = changed[:, -1:] - len(index), stuck[:, -1:] - len(index)
        return index - stuck <= self._settling


class ZeroRows:
    """Bridges a few rows of zeros by the sample before them, and turns any more into NaN."""

    def __init__(self, n_chans: int, sfreq: float) -> None:
        self._longest = longest_bridge(sfreq)
        self._value = np.full((n_chans, 1), np.nan)
        self._real = -1

    def __call__(self, chunk: FloatArray) -> FloatArray:
        """Return the next samples, shape (n_chans, n_samples), at least one."""
        if chunk.all():
            self._value, self._real = chunk[:, -1:].copy(), -1
            return chunk
        index = np.arange(chunk.shape[1])
        present = chunk[~np.isnan(chunk).all(axis=1)]
        zero = zero_rows(present if len(present) else chunk)
        real = np.maximum.accumulate(np.where(zero, self._real, index))
        held = np.hstack([self._value, chunk])[:, np.maximum(real + 1, 0)]
        self._value, self._real = held[:, -1:].copy(), int(real[-1]) - len(index)
        held[:, index - real > self._longest] = np.nan
        return held
