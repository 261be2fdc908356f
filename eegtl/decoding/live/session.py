"""One live session, from stamped chunks to decisions. It opens no socket and reads no clock."""

import copy
import logging
import warnings
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.inputs import known_markers
from eegtl.data.signal import window_samples
from eegtl.decoding.commands import IDLE, REST_SECONDS, Commands
from eegtl.decoding.decoder import Decoder
from eegtl.decoding.live.intake import LATE_SECONDS, Intake
from eegtl.decoding.live.markers import MarkerFormat, MarkerReader, Placed
from eegtl.decoding.live.prompter import Prompter
from eegtl.decoding.live.recorder import Recorder
from eegtl.decoding.live.source import Layout
from eegtl.decoding.recording import calibration_phrase, spelling_summary
from eegtl.decoding.stream import Decision, Stream, live_window
from eegtl.errors import EegtlError, check_count
from eegtl.evaluation.speller import WANTED_ACCURACY, Spelled, check_accuracy
from eegtl.methods.base import Access

logger = logging.getLogger(__name__)

_STALE_SECONDS = 3.0
_MOST_DELAYS = 1000
_MOST_TEXTS = 4096


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What to decode, as the options of `eegtl live` say.

    Attributes
    ----------
    cued : bool
        Whether there are markers.
    events : mapping, optional
        As in `data.events`.
    false_commands : float, optional
        A minute. Without it there are no commands.
    """

    cued: bool = True
    calibration: int | None = None
    every: float | None = None
    unlabelled_marker: str | None = None
    speller_accuracy: float = WANTED_ACCURACY
    events: Mapping[str, str] | None = None
    items: tuple[str, ...] = ()
    false_commands: float | None = None
    rest: float = REST_SECONDS
    pause: float | None = None


def calibration_size(decoder: Decoder, plan: Plan) -> int:
    """Return how many trials calibrate. Raise now for a plan that would fail later."""
    live_window(decoder, plan.every)
    check_accuracy(plan.speller_accuracy)
    known_markers(decoder.info, plan.events)
    _commands(decoder, plan)
    if plan.items and (decoder.info.paradigm != "p300" or len(set(plan.items)) < 2):
        raise EegtlError("--items takes two or more names, and a P300 decoder.")
    if not plan.cued and plan.every is None:
        raise EegtlError(
            "Give --markers STREAM or --cue A,B, or --every SECONDS to decode without markers."
        )
    size, access = plan.calibration, decoder.target_access
    unlabelled = access.labelled and not plan.cued
    if size is None:
        wanted = plan.cued or access is Access.CALIBRATION_UNLABELLED
        amount = decoder.calibration if wanted and not decoder.calibrated else 0
        if (size := int(amount)) != amount:
            logger.warning(
                "A stream has no fraction to calibrate on. --calibration N takes N trials."
            )
    check_count("--calibration", size, minimum=0)
    if size and unlabelled:
        raise EegtlError(f"{decoder.pipeline} calibrates on labelled trials, so give --markers.")
    if not _rehearse(decoder) and not size:
        markers = " and --markers" if unlabelled else ""
        raise EegtlError(f"{decoder.pipeline} must be calibrated: give --calibration N{markers}.")
    return size


def _commands(decoder: Decoder, plan: Plan) -> Commands | None:
    if plan.false_commands is None:
        return None
    if plan.every is None:
        raise EegtlError("--commands needs --every SECONDS. A P300 decoder chooses with --items.")
    start, end = live_window(decoder)
    return Commands(
        decoder.classes, plan.every, end - start, plan.false_commands, plan.rest, plan.pause
    )


def _rehearse(decoder: Decoder) -> bool:
    """Decode noise on a copy, so that all is loaded; tell whether that works uncalibrated."""
    info = decoder.info
    offset, length = window_samples(live_window(decoder), info.sfreq)
    # Some methods begin to adapt, and to load what that needs, only after several trials.
    starts = range(0, 100, 10)
    shape = (len(info.ch_names), length + starts[-1])
    noise = np.random.default_rng(0).normal(0, decoder.amplitude, shape)
    with warnings.catch_warnings(action="ignore"):
        try:
            copy.deepcopy(decoder).stream().push(noise, [(at - offset, None) for at in starts])
        except EegtlError:
            return False
    return True


class Session(Intake):
    """Calibrates, decodes, and keeps count for the display.

    Parameters
    ----------
    publish : callable
        Gets each decision as soon as it is made, and returns the time on this machine's LSL clock.
    notify, marker_format, recorder, prompter
        As in `Intake`.

    Attributes
    ----------
    delays : deque of float
        Seconds from a window's last sample to its published decision.
    """

    def __init__(
        self,
        decoder: Decoder,
        layout: Layout,
        plan: Plan,
        calibration: int,
        publish: Callable[[Decision], float],
        notify: Callable[[str], None],
        marker_format: MarkerFormat | None = None,
        recorder: Recorder | None = None,
        prompter: Prompter | None = None,
    ) -> None:
        info = decoder.info
        marker_format = marker_format or MarkerFormat(flashes=info.paradigm == "p300")
        super().__init__(layout, notify, marker_format, recorder, prompter)
        self.decoder, self.plan, self.calibration = decoder, plan, calibration
        self._publish, self._calibrated_before = publish, decoder.calibrated
        events = known_markers(info, plan.events)
        self._reader = MarkerReader(
            info, layout.sfreq, events, plan.unlabelled_marker, len(plan.items)
        )
        self.commands = _commands(decoder, plan)
        with self.noting():
            self.stream = Stream(
                *(decoder, layout.ch_names, layout.sfreq, calibration),
                every=plan.every,
                speller_accuracy=plan.speller_accuracy,
                cued=plan.cued,
                whole_characters=True,
                late_seconds=LATE_SECONDS,
                unit=layout.unit,
                events=events,
                items=plan.items,
            )
        self.latest: deque[Decision] = deque(maxlen=8)
        self.delays: deque[float] = deque(maxlen=_MOST_DELAYS)
        self.spelled: list[Spelled] = []
        self.n_decided = self.n_undecided = 0
        # Labelled trials, by label and prediction.
        self.confusion = np.zeros((len(decoder.classes),) * 2, int)
        self.last_command: Decision | None = None
        self.answer: Decision | None = None  # to the latest cue
        # The markers as they were sent, by sample.
        self._texts: dict[int, str] = {}

    @property
    def watched_channels(self) -> tuple[str, ...]:
        return self.decoder.info.ch_names

    @property
    def finished(self) -> bool:
        """With `every`, the cues only prepare the free use that follows them."""
        return self.plan.every is None and super().finished

    @property
    def cueing(self) -> bool:
        return self.prompter is not None and not self.prompter.is_over(self.seconds)

    @property
    def state(self) -> str:
        if self.stream.calibrating:
            return "calibrating"
        resting = self.commands is not None and self.commands.resting and not self.cueing
        return "resting" if resting else "decoding"

    def prompt(self, now: float) -> bool:
        if began := super().prompt(now):
            self.answer = None
        return began

    def filtered(self, seconds: float) -> FloatArray:
        return self.stream.latest(seconds)

    def accuracy(self) -> str:
        """Say how the labelled trials went; nothing if there were none."""
        totals, right = self.confusion.sum(axis=1), self.confusion.diagonal()
        if not totals.any():
            return ""
        balanced = np.mean(right[totals > 0] / totals[totals > 0])
        return (
            f"On {totals.sum()} labelled trials: accuracy {right.sum() / totals.sum():.3f}, "
            f"balanced accuracy {balanced:.3f}."
        )

    def delay(self) -> str:
        if not self.delays:
            return ""
        median, worst = 1e3 * np.percentile(self.delays, [50, 99])
        return f"Delay: median {median:.1f} ms, 99th percentile {worst:.1f} ms."

    def progress(self) -> str:
        done = min(self.stream.n_trials, self.calibration)
        if self.stream.calibrating:
            return f"{self.decoder.pipeline}: calibrating, {done} of {self.calibration} trials."
        if self.commands and self.state == "resting":
            return f"Rest, with open eyes: {self.commands.rest_left:.0f} s to go."
        how = calibration_phrase(self.stream.n_calibrated, self._calibrated_before)
        undecided = f", no decision for {self.n_undecided}" if self.n_undecided else ""
        sent = f", {self.commands.n_sent} commands" if self.commands else ""
        return f"{self.decoder.pipeline}: {how}, decoded {self.n_decided}{undecided}{sent}."

    def summary(self) -> str:
        """End a character that is under way, and say how the session went."""
        self.spelled += self.stream.finish()
        text = spelling_summary(self.spelled, self.separator) if self.spelled else ""
        lines = [self.progress(), self.accuracy(), text, self.delay(), self.losses()]
        return "\n".join(filter(None, lines))

    @property
    def separator(self) -> str:
        """Between the symbols that have been chosen."""
        return " " if self.plan.items else ""

    def _without_repeats(self, markers: list[Placed]) -> list[Placed]:
        return self._reader.without_repeats(markers)

    def _use(self, signal: FloatArray, markers: list[Placed], arrived: float) -> None:
        starting = []
        for sample, text in markers:
            if (marker := self._reader.read(text)) is not None:
                starting.append((sample, *marker))
                self._texts.setdefault(sample, text)
        while len(self._texts) > _MOST_TEXTS:
            del self._texts[next(iter(self._texts))]
        for decision in self.stream.push(signal, starting):
            decision = self._completed(decision)
            self._count(decision, self._publish(decision), arrived)

    def _completed(self, decision: Decision) -> Decision:
        """Add what only a live session knows: the time, the marker's own text, any command."""
        if self.plan.every is None:
            marker = self._texts.pop(decision.sample, decision.marker)
            return replace(decision, time=self._time_of(decision.sample), marker=marker)
        command = None
        if self.commands:
            command = IDLE if self.cueing else self.commands.add(decision.probabilities)
        time = self._time_of(self.stream.window_end(decision))
        return replace(decision, time=time, command=command)

    def _time_of(self, sample: int) -> float:
        return self.timeline.time_of(sample) + self._drift

    def _count(self, decision: Decision, published: float, arrived: float) -> None:
        measured = self._time_of(self.stream.window_end(decision))
        # A signal that is played fast arrives before its timestamps.
        self.delays.append(published - min(measured, arrived))
        if self.delays[-1] > _STALE_SECONDS:
            self.note(
                f"Decisions come over {_STALE_SECONDS:g} s late: a stream lags behind its "
                "timestamps, or this machine cannot keep up."
            )
        self.latest.append(decision)
        self.spelled += decision.spelled
        if decision.command not in (None, IDLE):
            self.last_command = decision
        if decision.label is not None:
            self.answer = decision
        if decision.prediction is None:
            self.n_undecided += 1
            return
        self.n_decided += 1
        if decision.label is not None:
            index = self.decoder.classes.index
            self.confusion[index(decision.label), index(decision.prediction)] += 1
