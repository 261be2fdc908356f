"""Samples that were stamped when their burst arrived, and not when they were measured."""

from collections import deque

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.files.clock import LONGEST_BURST, WITHIN_BURST


class Bursts:
    """Counts back from each burst's last sample, which has waited least, as a file's reader does.

    Attributes
    ----------
    size : int
        The usual number of samples in a burst; 1 if the stream has none.
    """

    def __init__(self, sfreq: float) -> None:
        self.size = 1
        self._sfreq = sfreq
        self._sizes: deque[int] = deque(maxlen=16)
        self._last_stamp = np.nan
        # The burst that may still go on: its length so far, and what is kept back of it.
        self._n_open = 0
        self._held: tuple[FloatArray, FloatArray] | None = None

    def spread(
        self, signal: FloatArray, stamps: FloatArray, period: float
    ) -> tuple[FloatArray, FloatArray]:
        """Take samples, and return those of whole bursts with stamps that are `period` apart."""
        if not len(stamps):
            return signal, stamps
        ticks = np.diff(stamps, prepend=self._last_stamp)
        starts = np.flatnonzero(np.abs(ticks) * self._sfreq >= WITHIN_BURST)
        self._last_stamp = stamps[-1]
        edges = np.concatenate([[-self._n_open], starts, [len(stamps)]])
        *closed, self._n_open = np.diff(edges)[-17:].tolist()
        self._sizes.extend(closed)
        if self._held is not None:
            starts += len(self._held[1])
            signal, stamps = np.hstack([self._held[0], signal]), np.hstack([self._held[1], stamps])
        self._held = None

        longest = LONGEST_BURST * self._sfreq
        sizes = sorted(self._sizes)
        self.size = sizes[len(sizes) // 2] if sizes else 1
        if self._n_open > longest or (sizes and self.size == 1):
            return signal, stamps
        # Waiting for the next burst to prove this one whole would delay every decision.
        is_whole = len(sizes) > 1 and self._n_open >= sizes[3 * len(sizes) // 4]
        n_sure = len(stamps)
        if not is_whole:
            n_sure = int(starts[-1]) if len(starts) else 0
            self._held = signal[:, n_sure:], stamps[n_sure:]
        rows = np.arange(n_sure)
        lasts = np.append(starts, len(stamps)) - 1
        last = lasts[np.searchsorted(lasts, rows)]
        return signal[:, :n_sure], stamps[last] - (last - rows) * period
