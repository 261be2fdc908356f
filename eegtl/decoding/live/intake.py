"""From stamped chunks to an even signal with markers in it. It opens no socket, reads no clock."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.names import printable
from eegtl.decoding.live.markers import MarkerFormat, MarkerQueue, Placed, TriggerChannel
from eegtl.decoding.live.prompter import Prompter
from eegtl.decoding.live.recorder import Recorder
from eegtl.decoding.live.source import Chunk, Interruption, Layout
from eegtl.decoding.live.timeline import Timeline

# Long, as a signal that is played fast can get well ahead of its markers.
LATE_SECONDS = 120.0
_MOST_NOTICES = 100
# A signal whose stamps lie further back than this has a clock of its own.
_LONGEST_LAG = 60.0


class Intake(ABC):
    """What recording and decoding share: the clock, the markers, the cues and the notices.

    Parameters
    ----------
    notify : callable
        Gets each notice the first time that it comes up.

    Attributes
    ----------
    notices : dict
        How often each has come up, the latest last.
    n_markers : int
        All that have come, whatever they mean.
    """

    def __init__(
        self,
        layout: Layout,
        notify: Callable[[str], None],
        marker_format: MarkerFormat,
        recorder: Recorder | None = None,
        prompter: Prompter | None = None,
    ) -> None:
        self.layout, self.recorder, self.prompter = layout, recorder, prompter
        self.timeline = Timeline(layout.sfreq, 2 * LATE_SECONDS)
        self.notices: dict[str, int] = {}
        self.n_markers = 0
        self._notify, self._marker_format = notify, marker_format
        self._queue, self._triggers = MarkerQueue(), TriggerChannel(layout.sfreq)
        self._scale = layout.microvolts
        self._drift = 0.0

    @property
    @abstractmethod
    def watched_channels(self) -> tuple[str, ...]:
        """The channels whose quality matters."""

    @abstractmethod
    def filtered(self, seconds: float) -> FloatArray:
        """Return their latest samples, as `Stream.latest` does."""

    @abstractmethod
    def progress(self) -> str:
        """Say in one line how far the session has come."""

    @abstractmethod
    def _use(self, signal: FloatArray, markers: list[Placed], arrived: float) -> None:
        """Take the next samples, in microvolts, and the markers that have found their place."""

    @property
    def seconds(self) -> float:
        """Of signal so far, gaps included."""
        return self.timeline.n_samples / self.layout.sfreq

    @property
    def finished(self) -> bool:
        """Whether the session ends by itself now."""
        return self.prompter is not None and self.prompter.is_over(self.seconds)

    def take_markers(self, received: Chunk | Interruption) -> None:
        with self.noting():
            if isinstance(received, Interruption):
                self.note(received.message)
                return
            for values, time in zip(received.values, received.times, strict=True):
                if np.isfinite(time):
                    self.n_markers += 1
                    self._queue.add(self._marker_format.text(values), time + received.drift)
            self._push([], received.arrived)

    def take_signal(self, received: Chunk | Interruption) -> None:
        with self.noting():
            if isinstance(received, Interruption):
                self.note(received.message)
                self.timeline.restart()
                return
            self._drift = received.drift
            stamped = np.isfinite(received.times)
            pieces = self.timeline.add(received.values[stamped].T, received.times[stamped])
            self._push(pieces, received.arrived)

    def prompt(self, now: float) -> bool:
        """Move the cues on, just before the screen is drawn. Mark one that begins, and tell so."""
        latest = self.timeline.end + self._drift
        if self.prompter is None or not np.isfinite(latest):
            return False
        # The signal lags behind the screen, unless it is played fast or has another clock.
        lag = now - latest if 0 < now - latest < _LONGEST_LAG else 0.0
        cue = self.prompter.advance(self.seconds + lag)
        if cue is not None:
            self.n_markers += 1
            self._queue.add(cue, latest + lag)
        return cue is not None

    def note(self, message: str) -> None:
        message = printable(message)
        self.notices[message] = count = self.notices.pop(message, 0) + 1
        if len(self.notices) > _MOST_NOTICES:
            del self.notices[next(iter(self.notices))]
        if count == 1:
            self._notify(message)

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Turn warnings into notices."""
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
            try:
                yield
            finally:
                for warning in caught:
                    self.note(str(warning.message))

    def losses(self) -> str:
        return f"{self.timeline.n_lost} samples were lost." if self.timeline.n_lost else ""

    def _without_repeats(self, markers: list[Placed]) -> list[Placed]:
        return markers

    def _push(self, pieces: list[FloatArray], arrived: float) -> None:
        markers = self._queue.placed(self.timeline, self._drift)
        for piece in pieces or [np.empty((len(self._scale), 0))] * bool(markers):
            if self.layout.trigger is not None:
                triggers = self._triggers.add(piece[self.layout.trigger])
                self.n_markers += len(triggers)
                markers += triggers
            signal, markers = piece * self._scale, self._without_repeats(markers)
            # First, so that nothing is lost if its use fails.
            if self.recorder:
                self.recorder.add(signal, markers)
            self._use(signal, markers, arrived)
            markers = []
