"""What a source hands to preprocessing, and limits far above real use."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.names import listing, natural_key
from eegtl.errors import EegtlError
from eegtl.machine import free_memory

logger = logging.getLogger(__name__)

MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "nV": 1e-3}
# After a longer gap the signal has drifted, so it is filtered anew.
PAUSE_SECONDS = 0.5
# And so it is after this much NaN in every channel.
BLANK_SECONDS = 1.0
WINDOW_TOO_LONG = "the window is longer than the"
MAX_CHANNELS = 1024
MAX_CLASSES = 256
MAX_FILES = 100_000
MAX_PATTERN_LENGTH = 500
MIN_RATE, MAX_RATE = 1, 100_000
MAX_RESAMPLE = 20_000
MAX_TABLE_BYTES = 64 * 2**20
MAX_TABLE_ROWS = 1_000_000
MAX_YAML_BYTES = 2**18
MAX_YAML_DEPTH = 16
MAX_YAML_ALIASES = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class Recording:
    """One run, as it was stored: continuous, or already cut into trials.

    Attributes
    ----------
    signal : array, shape (n_chans, n_samples) or (n_trials, n_chans, n_times)
    unit : str or None
        The unit of `signal`, a key of `MICROVOLTS`; None where the file does not say.
    markers : tuple of str, or None
        In recorded order; for cut trials, their labels, if they have any.
    samples : array, shape (n_markers,), or None
        Each marker's position in a continuous signal.
    times : array, shape (n_samples,), or None
        For a file with a clock: when each sample was taken, in seconds from the first.
    origin : float or None
        What that clock showed at the first sample, in seconds.
    gaps, bad_spans : arrays, shape (n, 2), or None
        Starts and stops, in samples, of where samples are missing and of what is annotated as
        bad. A gap whose place is known starts and stops at the first sample after it.
    flagged : array or None
        The trials that the file flags as artefacts: their markers' samples, or if cut, their rows.
    first_sample : int
        The number that MNE's events files give to the first sample.
    tmin : float or None
        When cut trials start, in seconds from their marker, if that is known.
    stimulus, character : arrays, shape (n_markers,), or None
        For a speller; see `Trials`.
    other_channels, bad_channels : tuples of str
        Channels that the file marks as something other than EEG, and as bad.
    notes : tuple of str
        What looked wrong while reading.
    """

    name: str = ""
    session: str = "1"
    signal: FloatArray
    unit: str | None
    sfreq: float
    ch_names: tuple[str, ...]
    markers: tuple[str, ...] | None
    samples: IntArray | None = None
    times: FloatArray | None = None
    origin: float | None = None
    gaps: IntArray | None = None
    bad_spans: IntArray | None = None
    flagged: IntArray | None = None
    first_sample: int = 0
    tmin: float | None = None
    stimulus: IntArray | None = None
    character: IntArray | None = None
    other_channels: tuple[str, ...] = ()
    bad_channels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_channel_count(len(self.ch_names))
        check_rate("The sampling rate", self.sfreq)

    @property
    def continuous(self) -> bool:
        return self.signal.ndim == 2

    def rows_at(self, seconds: FloatArray) -> IntArray:
        """Return the samples at these times from the first; within a gap, the one before it."""
        if self.times is None:
            return np.rint(seconds * self.sfreq).astype(np.int64)
        rows = np.searchsorted(self.times, seconds + 0.5 / self.sfreq, side="right") - 1
        before, beyond = np.minimum(seconds, 0), np.maximum(seconds - self.times[-1], 0)
        return np.maximum(rows, 0) + np.rint((before + beyond) * self.sfreq).astype(np.int64)


@dataclass(frozen=True)
class Subject:
    """A subject whose recordings have not been read yet.

    Attributes
    ----------
    read : callable
        Yields the recordings in order, one at a time.
    identity : JSON-like
        Whatever, beyond the settings, changes when the recordings do.
    """

    name: str
    read: Callable[[], Iterator[Recording]]
    identity: object = None


@dataclass
class Findings:
    """What was seen while loading: cached with the trials, and shown by `eegtl inspect`."""

    warnings: list[tuple[str, str]] = field(default_factory=list)
    markers: dict[str, int] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)
    rates: list[float] = field(default_factory=list)
    # What the readers logged themselves; the cache repeats it.
    logged: list[str] = field(default_factory=list)

    def warn(self, where: str, what: str) -> None:
        self.warnings.append((where, what))

    def add(self, other: "Findings") -> None:
        self.warnings += other.warnings
        self.left_out += other.left_out
        self.rates += other.rates
        for marker, count in other.markers.items():
            self.markers[marker] = self.markers.get(marker, 0) + count

    def marker_counts(self) -> str:
        names = sorted(self.markers, key=natural_key)
        return listing((f"{name!r} ({self.markers[name]})" for name in names), 40)

    def messages(self, max_places: int = 3) -> list[str]:
        """Return each warning once, with the places that it concerns."""
        places: dict[str, dict[str, None]] = {}
        for where, what in self.warnings:
            places.setdefault(what, {})[where] = None
        return [f"{listing(where, max_places, '; ')}: {what}" for what, where in places.items()]

    def log(self) -> None:
        for message in self.messages():
            logger.warning("%s", message)


def too_short(what: str, seconds: float, window: tuple[float, float]) -> str:
    """Return the warning for files or trials that cannot hold the window."""
    return (
        f"{WINDOW_TOO_LONG} {what}, which last {seconds:.3g} s; it runs from {window[0]:g} to "
        f"{window[1]:g} s. Set data.window to fit."
    )


@contextmanager
def naming(where: object) -> Iterator[None]:
    """Say in any `EegtlError` which file it concerns."""
    try:
        yield
    except EegtlError as error:
        raise EegtlError(f"{where}: {error}") from error
    except OSError as error:
        raise EegtlError(f"{where}: {error.strerror or error}.") from error


def check_channel_count(n_chans: int) -> None:
    """Raise if there are more channels than any EEG cap has."""
    if n_chans > MAX_CHANNELS:
        raise EegtlError(
            f"Found {n_chans} channels, and the limit is {MAX_CHANNELS}. If these are samples, "
            "give the order of the axes as data.axes."
        )


def check_rate(what: str, rate: float, highest: float = MAX_RATE) -> float:
    """Return the rate, or raise if no EEG has it."""
    if not MIN_RATE <= rate <= highest:
        raise EegtlError(
            f"{what} must be a positive number within the limits of {MIN_RATE} to {highest:,} Hz, "
            f"not {rate:g}."
        )
    return rate


def check_memory(n_bytes: float) -> None:
    """Raise if `n_bytes` would not fit in the memory that is free."""
    free = free_memory()
    if n_bytes > free:
        raise EegtlError(
            f"The data would take {n_bytes / 2**30:.1f} GB of memory, and {free / 2**30:.1f} GB "
            "are free."
        )
