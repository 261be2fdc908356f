"""A session that only records. Like the one that decodes, it opens no socket."""

import warnings
from collections.abc import Callable

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.inputs import in_microvolts
from eegtl.decoding.live.intake import Intake
from eegtl.decoding.live.markers import MarkerFormat, Placed
from eegtl.decoding.live.prompter import Prompter
from eegtl.decoding.live.recorder import Recorder
from eegtl.decoding.live.source import Layout
from eegtl.decoding.stream import History

# The signal's quality is judged between drift and the mains' hum.
_BAND = (2.0, 40.0)
_KEPT_SECONDS = 4.0


class RecordingSession(Intake):
    """Hands everything to its recorder, and watches the quality of the EEG channels."""

    recorder: Recorder

    def __init__(
        self,
        layout: Layout,
        notify: Callable[[str], None],
        marker_format: MarkerFormat,
        recorder: Recorder,
        prompter: Prompter | None = None,
    ) -> None:
        super().__init__(layout, notify, marker_format, recorder, prompter)
        self._rows = [row for row, kind in enumerate(layout.kinds) if kind == "eeg"]
        self._length = max(round(_KEPT_SECONDS * layout.sfreq), 1)
        high = min(_BAND[1], 0.45 * layout.sfreq)
        band = (_BAND[0], high) if high > _BAND[0] else None
        self._history = History(len(self._rows), band, layout.sfreq, self._length)

    @property
    def watched_channels(self) -> tuple[str, ...]:
        return tuple(self.layout.ch_names[row] for row in self._rows)

    @property
    def finished(self) -> bool:
        return super().finished or self.recorder.error is not None

    def filtered(self, seconds: float) -> FloatArray:
        with warnings.catch_warnings(action="ignore"):
            return in_microvolts(self._history.latest(seconds), self.layout.unit, None)

    def progress(self) -> str:
        return f"Recording, with {self.n_markers} markers so far."

    def _use(self, signal: FloatArray, markers: list[Placed], arrived: float) -> None:
        if signal.size and self._rows:
            self._history.add(np.asarray(signal[self._rows, -self._length :]))
