"""A live signal and its markers, kept as a FIF file while they arrive."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.preprocess import unit_factor
from eegtl.decoding.live.markers import Placed
from eegtl.decoding.live.source import Layout
from eegtl.errors import EegtlError

if TYPE_CHECKING:
    from eegtl.decoding.live.fif import GrowingFif

# MNE's own name for a stretch without samples: it neither filters across one, nor cuts epochs.
GAP = "BAD_ACQ_SKIP"
# A FIF file cannot point beyond 2 GiB.
_MOST_BYTES = 2_000_000_000


def check_recording(option: str, path: Path) -> None:
    """Raise unless `path` can be a new recording."""
    if path.suffix != ".fif":
        raise EegtlError(f"{option} {path}: a recording's name ends in .fif, such as S1_raw.fif.")
    if path.is_symlink() or path.exists():
        raise EegtlError(f"{option} {path} exists already, and is kept. Choose another name.")


class Recorder:
    """Writes each second of signal as soon as it is complete, in a thread of its own.

    Attributes
    ----------
    paths : list of Path
        The files so far. A recording beyond 2 GB goes on in another.
    n_samples : int
        Those that are safe on disk.
    error : Exception or None
        Why it has stopped writing.
    """

    def __init__(self, path: Path, layout: Layout) -> None:
        self.paths: list[Path] = []
        self.n_samples = 0
        self.error: Exception | None = None
        self._path, self._layout = path, layout
        self._buffer = max(round(layout.sfreq), 1)
        self._pieces: list[FloatArray] = []
        self._new_markers: list[Placed] = []
        self._n_waiting = 0
        self._worker = ThreadPoolExecutor(1)
        # Only the worker touches these.
        self._file: GrowingFif | None = None
        self._markers: list[Placed] = []
        self._volts: FloatArray | None = None

    def add(self, signal: FloatArray, markers: Sequence[Placed]) -> None:
        """Take microvolts, with NaN for lost samples, and markers of any sample."""
        if self.error:
            warnings.warn(self.summary(), stacklevel=2)
            return
        self._pieces.append(signal)
        self._new_markers += markers
        self._n_waiting += signal.shape[1]
        if self._n_waiting >= self._buffer:
            self._hand_over(self._n_waiting - self._n_waiting % self._buffer)

    def close(self) -> None:
        if self._pieces:
            self._hand_over(self._n_waiting, last=True)
        self._pieces = []
        self._worker.shutdown()
        if self._file:
            self._file.close()

    def summary(self) -> str:
        seconds = self.n_samples / self._layout.sfreq
        saved = f"{seconds:.0f} s are recorded in {', '.join(map(str, self.paths))}"
        saved = saved if self.n_samples else "Nothing was recorded"
        if self.error is None:
            return saved
        cause = getattr(self.error, "strerror", None) or self.error
        return f"The recording has stopped ({cause}). {saved}"

    def _hand_over(self, n_samples: int, last: bool = False) -> None:
        signal = np.hstack(self._pieces)
        self._worker.submit(self._write, signal[:, :n_samples], self._new_markers, last)
        self._pieces, self._new_markers = [signal[:, n_samples:]], []
        self._n_waiting -= n_samples

    def _write(self, signal: FloatArray, markers: list[Placed], last: bool) -> None:
        if self.error:
            return
        self._markers += markers
        try:
            for start in range(0, signal.shape[1], self._buffer):
                self._append(signal[:, start : start + self._buffer])
            if last and self._file:
                self._annotate(self._file, self.n_samples)
                self._file.finish()
        except Exception as error:  # a thread's error would be lost
            self.error = error

    def _append(self, signal: FloatArray) -> None:
        if self._file is None or self._file.n_bytes > _MOST_BYTES:
            self._file = self._next_file(signal)
        lost = np.isnan(signal).all(axis=0)
        edges = np.flatnonzero(np.diff(lost, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2).tolist():
            self._file.annotate(GAP, self._file.n_samples + start, stop - start)
        self._annotate(self._file, self.n_samples + signal.shape[1])
        # MNE reads a trigger channel as integers.
        is_trigger = np.array(self._layout.kinds)[:, None] == "stim"
        self._file.append(np.where(is_trigger & np.isnan(signal), 0, signal))
        self.n_samples += signal.shape[1]

    def _annotate(self, file: "GrowingFif", n_samples: int) -> None:
        """Hand over the markers of the first `n_samples`. MNE would drop those beyond them."""
        first = self.n_samples - file.n_samples
        for sample, text in self._markers:
            if text and first <= sample < n_samples:
                file.annotate(text, sample - first)
        self._markers = [marker for marker in self._markers if marker.sample >= n_samples]

    def _next_file(self, signal: FloatArray) -> "GrowingFif":
        import mne

        from eegtl.decoding.live.fif import GrowingFif

        path, layout = self._path, self._layout
        if self._file is not None:
            self._file.finish()
            self._file.close()
            path = path.with_stem(f"{path.stem}_part{len(self.paths) + 1}")
        if self._volts is None:
            self._volts = _volts_per_number(signal, layout)
        names = _unique(layout.ch_names)
        info = mne.create_info(names, layout.sfreq, list(layout.kinds), verbose="error")
        info.set_meas_date(datetime.now(UTC))
        for channel, volts in zip(info["chs"], self._volts.tolist(), strict=True):
            channel["cal"] = volts
        path.parent.mkdir(parents=True, exist_ok=True)
        file = GrowingFif(path, info, self._buffer)
        self.paths.append(path)
        return file


def _volts_per_number(signal: FloatArray, layout: Layout) -> FloatArray:
    """A stream that holds volts without saying so is known by its amplitude, as a file is."""
    kinds, stated = np.array(layout.kinds), np.array([bool(unit) for unit in layout.units])
    spreads = signal[kinds == "eeg"].std(axis=1)
    spreads = spreads[spreads > 0]
    factor = unit_factor(float(np.median(spreads)), layout.unit) if len(spreads) else 1.0
    is_voltage = (kinds == "eeg") | ((kinds == "misc") & stated)
    return np.where(is_voltage, 1e-6 * factor, 1.0)


def _unique(names: Sequence[str]) -> list[str]:
    """Add its position to a name that is empty or taken."""
    unique: list[str] = []
    for position, name in enumerate(names, start=1):
        unique.append(name if name and name not in unique else f"{name}#{position}")
    return unique
