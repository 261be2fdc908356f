"""Live decoding: raw chunks and markers in, decisions out."""

import math
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.calibration import first_trials
from eegtl.data.inputs import channel_rows, in_microvolts, take_rows
from eegtl.data.names import listing
from eegtl.data.preprocess import rescale_onset
from eegtl.data.recording import BLANK_SECONDS
from eegtl.data.screen import StuckChannels, ZeroRows
from eegtl.data.signal import CausalFilter, resample_trials, window_samples
from eegtl.data.trials import TrialInfo, Trials
from eegtl.decoding.cues import Cue, Cues
from eegtl.decoding.repair import Repaired
from eegtl.errors import EegtlError, check_count, check_number
from eegtl.evaluation.speller import WANTED_ACCURACY, Spelled, Speller
from eegtl.methods.base import Access

# How long after its trial has ended a marker may still arrive.
LATE_SECONDS = 5.0


class _Decoder(Protocol):
    """What a stream needs of the decoder that opens it."""

    pipeline: str
    info: TrialInfo
    n_times: int
    amplitude: float

    @property
    def target_access(self) -> Access: ...
    def calibrate(self, trials: Trials, labels: Any) -> object: ...
    def decode(self, trials: Trials, *, adapt: bool) -> tuple[FloatArray, Repaired]: ...
    def warn_if_unlike(self, X: FloatArray) -> None: ...


@dataclass(frozen=True, eq=False)
class Decision:
    """The answer for one trial.

    Attributes
    ----------
    sample : int
        Where its marker is, or would be.
    marker : object
    prediction : str or None
        None, with probabilities of NaN, if the trial held NaN or too few working channels.
    probabilities : array, shape (n_classes,)
    trial : int
        Its number from 0, calibration included. With `every`, the window's number.
    label : str or None
        The class that the marker names.
    estimated : tuple of str
        The channels that were estimated from the others.
    spelled : tuple of Spelled
        The characters of a speller that this flash decides; mostly none.
    loud : bool
        The trial held an artefact. It was damped, and the decoder learnt nothing from it.
    time : float
        In `eegtl live`: LSL's time of its marker, or of a sliding window's last sample.
    command : str or None
        With `eegtl live --commands`: a class, or `idle`.
    """

    sample: int
    marker: object
    prediction: str | None
    probabilities: FloatArray
    trial: int = 0
    label: str | None = None
    estimated: tuple[str, ...] = ()
    spelled: tuple[Spelled, ...] = ()
    loud: bool = False
    time: float = math.nan
    command: str | None = None


class History:
    """The latest filtered samples of some channels: infinite where a channel is stuck."""

    def __init__(
        self, n_chans: int, band: tuple[float, float] | None, sfreq: float, length: int
    ) -> None:
        self.n_samples = 0
        self._band, self._sfreq = band, sfreq
        self._filter = CausalFilter(band, sfreq)
        self._zero_rows = ZeroRows(n_chans, sfreq)
        self._stuck = StuckChannels(n_chans, sfreq, band)
        self._ring = np.full((n_chans, length), np.nan, np.float32)
        self._n_blank = 0

    @property
    def oldest(self) -> int:
        return max(self.n_samples - self._ring.shape[1], 0)

    def add(self, chunk: FloatArray) -> None:
        chunk = self._zero_rows(chunk)
        self._n_blank = self._n_blank + chunk.shape[1] if np.isnan(chunk).all() else 0
        if self._n_blank >= BLANK_SECONDS * self._sfreq:
            self._filter = CausalFilter(self._band, self._sfreq)
        filtered = np.where(self._stuck(chunk), np.inf, self._filter(chunk))
        start = self.n_samples % self._ring.shape[1]
        fitting = self._ring.shape[1] - start
        self._ring[:, start : start + chunk.shape[1]] = filtered[:, :fitting]
        self._ring[:, : max(chunk.shape[1] - fitting, 0)] = filtered[:, fitting:]
        self.n_samples += chunk.shape[1]

    def cut(self, start: int, length: int) -> FloatArray:
        start %= self._ring.shape[1]
        first = self._ring[:, start : start + length]
        return np.concatenate([first, self._ring[:, : length - first.shape[1]]], axis=1)

    def latest(self, seconds: float) -> FloatArray:
        start = max(self.n_samples - round(seconds * self._sfreq), self.oldest)
        return self.cut(start, self.n_samples - start)


class Stream:
    """Filters causally, cuts a trial at each marker, and decodes it once its window is complete.

    Get one from `Decoder.stream`, which describes the first parameters. It adapts the decoder that
    it came from.

    Parameters
    ----------
    cued : bool, optional
        With `every`: calibrate on marked trials. By default, only if the decoder needs labels.
    whole_characters : bool
        End a speller's calibration with a character, as `eegtl predict` does.
    late_seconds : float
        How long after its trial has ended a marker may still arrive.
    unit : str, optional
        The unit from which the chunks were converted, which their amplitude may overrule.
    events : mapping, optional
        The class of each marker; by default as in the training data.
    items : sequence of str
        What flashes one at a time, in place of the rows and columns of a grid.

    Attributes
    ----------
    n_trials, n_calibrated : int
        The marked trials so far, and those of them that have calibrated.
    """

    def __init__(
        self,
        decoder: _Decoder,
        ch_names: Sequence[str],
        sfreq: float,
        calibration: int,
        *,
        every: float | None = None,
        speller_accuracy: float = WANTED_ACCURACY,
        cued: bool | None = None,
        whole_characters: bool = False,
        late_seconds: float = LATE_SECONDS,
        unit: str | None = None,
        events: Mapping[str, str] | None = None,
        items: Sequence[str] = (),
    ) -> None:
        info = decoder.info
        check_count("calibration", calibration, minimum=0)
        self._offset, self._length = window_samples(live_window(decoder, every), sfreq)
        if info.band is not None and not info.causal:
            warnings.warn(
                "The decoder was trained with a filter that looks ahead, and a stream's cannot. "
                "Fit it with data.causal=true.",
                stacklevel=3,
            )
        self._decoder, self._sfreq, self._n_chans = decoder, sfreq, len(ch_names)
        self._rows, self._unit = channel_rows(info.ch_names, ch_names), unit
        self._late_seconds, self._piece = late_seconds, math.ceil(sfreq)
        kept = self._length + round(late_seconds * sfreq) + self._piece
        self._history = History(len(info.ch_names), info.band, sfreq, kept)
        self._cues = Cues(events or info.markers, kept)
        self._speller = Speller(info.grid, speller_accuracy) if info.grid else None
        if items:
            self._speller = Speller.of_items(items, speller_accuracy)

        self._n_calibration, self._whole_characters = calibration, whole_characters
        self._collected: list[tuple[Cue, FloatArray]] = []
        self.n_trials = self.n_calibrated = 0
        self._checked = False

        self._step = None if every is None else max(every * sfreq, 1)
        self._cued = every is None or (decoder.target_access.labelled if cued is None else cued)
        self._next_window = self._adapted_until = 0
        self._labelled: deque[Cue] = deque()

    @property
    def calibrating(self) -> bool:
        """Whether the next trial goes to calibration instead of getting a decision."""
        return self._n_calibration > 0

    def latest(self, seconds: float) -> FloatArray:
        """Return the end of the filtered signal: NaN where it is missing, infinite where stuck."""
        signal = self._history.latest(seconds)
        with warnings.catch_warnings(action="ignore"):
            return in_microvolts(signal, self._unit, self._decoder.amplitude)

    def window_end(self, decision: Decision) -> int:
        """Return the last sample that a decision rests on."""
        return decision.sample + self._offset + self._length - 1

    def push(self, chunk: FloatArray, markers: Iterable[Sequence[Any]] = ()) -> list[Decision]:
        """Take the next samples, and return the decisions that they complete.

        Parameters
        ----------
        chunk : array, shape (n_chans, n_samples)
            Unfiltered microvolts; any number of samples, with NaN for those that were lost.
        markers : pairs of (sample, marker)
            Samples count from the start of the stream. A marker of the training data, or a
            class name, starts a trial; so does None, for a trial of unknown class. Others are
            ignored, and so is a repeat of a marker. A speller may give (sample, marker, stimulus,
            character), as in `Trials`.

        Returns
        -------
        list of Decision
        """
        chunk = np.asarray(chunk)
        if chunk.ndim != 2 or len(chunk) != self._n_chans:
            raise EegtlError(
                f"A chunk must have shape ({self._n_chans}, n_samples), not {chunk.shape}."
            )
        self._cues.add(markers)
        decisions: list[Decision] = []
        for start in range(0, max(chunk.shape[1], 1), self._piece):
            if chunk.size:
                self._history.add(take_rows(chunk[:, start : start + self._piece], self._rows))
            last = self._history.n_samples - self._offset - self._length
            if self._step and not self.calibrating:  # a marker labels the window nearest to it
                last += round(self._step / 2)
            for cue in self._cues.take(last):
                decisions += self._at_marker(cue)
            if self._step:
                decisions += self._continuous(self._step)
        return decisions

    def finish(self) -> list[Spelled]:
        """Return a speller's character that is still under way, as no more flashes will come."""
        return self._speller.finish() if self._speller else []

    def _at_marker(self, cue: Cue) -> list[Decision]:
        if self._step and not (self.calibrating and self._cued):
            self._labelled.append(cue)
            return []
        if cue.sample + self._offset < self._history.oldest:
            warnings.warn(
                f"The trial at sample {cue.sample} is skipped: it starts before the stream does, "
                f"or its marker came more than {self._late_seconds:g} s after its end.",
                stacklevel=3,
            )
            return []
        self.n_trials += 1
        trials = [(cue, self._window(cue))]
        if self.calibrating:
            trials = self._collect(*trials[0])
        first = self.n_trials - len(trials)
        return [self._decide(*trial, first + index) for index, trial in enumerate(trials)]

    def _continuous(self, step: float) -> Iterator[Decision]:
        last = self._history.n_samples - self._length
        while self.calibrating and not self._cued and self._adapted_until <= last:
            cue = Cue(self._adapted_until - self._offset)
            self.n_trials += 1
            self._collect(cue, self._window(cue))
        while not self.calibrating and (start := round(self._next_window * step)) <= last:
            cue, number = Cue(start - self._offset), self._next_window
            self._next_window += 1
            while self._labelled and self._labelled[0].sample <= cue.sample + step / 2:
                if (marked := self._labelled.popleft()).sample >= cue.sample - step / 2:
                    cue = replace(marked, sample=cue.sample)
            if start < max(self._history.oldest, self._adapted_until - self._length + 1):
                continue  # it ended during the calibration
            if np.isnan(window := self._window(cue)).all():
                continue
            # Each sample counts once in the adaptation, however many windows hold it.
            adapt = start >= self._adapted_until
            decision = self._decide(cue, window, number, adapt)
            if adapt and decision.prediction:
                self._adapted_until = start + self._length
            yield decision

    def _window(self, cue: Cue) -> FloatArray:
        window = self._history.cut(cue.sample + self._offset, self._length)
        window[np.isinf(window).any(axis=1)] = 0  # flat, as a stuck channel of a file becomes
        return window

    def _collect(self, cue: Cue, window: FloatArray) -> list[tuple[Cue, FloatArray]]:
        """Calibrate once there are enough trials, and return those that are left over."""
        self._collected.append((cue, window))
        self._adapted_until = cue.sample + self._offset + self._length
        if len(self._collected) < self._n_calibration:
            return []
        cues, windows = zip(*self._collected, strict=True)
        trials, size = self._trials(cues, windows), len(cues)
        if self._whole_characters and trials.character is not None:
            size = first_trials(trials, self._n_calibration)
            if size == len(cues):  # only a later flash shows that a character has ended
                return []
        left, self._collected = self._collected[size:], []
        labels = [each.label for each in cues[:size]]
        self._decoder.calibrate(trials[:size], None if None in labels else labels)
        self._n_calibration, self.n_calibrated = 0, size
        return left

    def _decide(self, cue: Cue, window: FloatArray, trial: int, adapt: bool = True) -> Decision:
        info = self._decoder.info
        (probabilities,), repaired = self._decoder.decode(
            self._trials([cue], [window]), adapt=adapt
        )
        lost = tuple(info.ch_names[row] for row in np.flatnonzero(repaired.lost[0]))
        prediction = info.classes[probabilities.argmax()] if repaired.usable[0] else None
        if prediction is None:
            some = 0 < len(lost) < len(window)
            cause = f"lacks {listing(lost)}" if some else "holds NaN, a gap or no signal"
            warnings.warn(f"A trial {cause}, so it gets no decision.", stacklevel=4)
        elif lost:
            warnings.warn(
                f"Channel(s) {listing(lost)} are missing, flat or railed, and are estimated from "
                "the others.",
                stacklevel=4,
            )
        if repaired.loud[0]:
            warnings.warn("A trial is loud, so it is damped and not learnt from.", stacklevel=4)
        elif prediction and not self._checked:
            self._checked = True
            self._decoder.warn_if_unlike(repaired.X)
        spelled = []
        if self._speller and len(cue.flash) == 2:
            spelled = self._speller.add(cue.flash[1], cue.flash[0], probabilities[1])
        return Decision(
            *(cue.sample, cue.marker, prediction, probabilities, trial, cue.label),
            estimated=lost if prediction else (),
            spelled=tuple(spelled),
            loud=bool(repaired.loud[0]),
        )

    def _trials(self, cues: Sequence[Cue], windows: Sequence[FloatArray]) -> Trials:
        decoder = self._decoder
        starts = np.array([cue.sample + self._offset for cue in cues])
        stimulus = character = None
        if all(len(cue.flash) == 2 for cue in cues):
            stimulus, character = np.array([cue.flash for cue in cues]).T
        X = resample_trials(np.array(windows), self._sfreq, decoder.info.sfreq, decoder.n_times)
        return Trials(
            X=in_microvolts(X, self._unit, decoder.amplitude),
            y=None,
            info=decoder.info,
            subject="new",
            onset=rescale_onset(starts, self._sfreq, decoder.info.sfreq),
            stimulus=stimulus,
            character=character,
        )


def live_window(decoder: _Decoder, every: float | None = None) -> tuple[float, float]:
    """Return where the decoder's trials lie. Raise unless it can decode a stream."""
    if decoder.target_access.offline:
        raise EegtlError(f"{decoder.pipeline} needs all trials at once, so it cannot run live.")
    if decoder.info.window is None:
        raise EegtlError(
            "The decoder was trained on trials that came already cut, so it does not know "
            "where a trial lies. Pass trials, prepared in the same way, to its predict."
        )
    if every is not None:
        check_number("every", every)
        if decoder.info.paradigm == "p300":
            raise EegtlError("A P300 follows a flash, so it needs markers and cannot use `every`.")
    return decoder.info.window
