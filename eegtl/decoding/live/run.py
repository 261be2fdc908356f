"""`eegtl live` and `eegtl record`: inlets, a session and its outputs, until someone stops it."""

import gc
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from queue import Queue
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from eegtl.data.names import listing, printable
from eegtl.data.trials import TrialInfo
from eegtl.decoding.decoder import Decoder
from eegtl.decoding.live import lsl
from eegtl.decoding.live.display import Display
from eegtl.decoding.live.intake import Intake
from eegtl.decoding.live.markers import MarkerFormat
from eegtl.decoding.live.outputs import DecisionTable, Saver, decision_channels, decision_sample
from eegtl.decoding.live.prompter import Prompter
from eegtl.decoding.live.recorder import Recorder
from eegtl.decoding.live.recording_session import RecordingSession
from eegtl.decoding.live.session import Plan, Session, calibration_size
from eegtl.decoding.live.source import Chunk, Interruption, Layout, Source, read_layout
from eegtl.decoding.live.status import Status, status_channels
from eegtl.decoding.stream import Decision
from eegtl.errors import EegtlError, describe

logger = logging.getLogger(__name__)

_STATUS_SECONDS = 1.0


@dataclass(frozen=True, kw_only=True)
class Inputs:
    """The streams to read, and what the user says of them, as in the commands' options."""

    eeg: str
    markers: str | None = None
    wait: float = 30.0
    ch_names: tuple[str, ...] | None = None
    sfreq: float | None = None
    unit: str | None = None
    marker_column: str | None = None


def decode_live(
    decoder: Decoder,
    plan: Plan,
    inputs: Inputs,
    *,
    name: str,
    out: Path | None = None,
    save: Path | None = None,
    record: Path | None = None,
    prompter: Prompter | None = None,
) -> None:
    """Decode until Ctrl-C, SIGTERM or the end of the cues. The rest are the command's options."""
    info, commands = decoder.info, plan.false_commands is not None
    loud = decoder.flags_loud_trials
    table = DecisionTable(out, decoder.classes, plan.cued, loud, commands) if out else None
    saver = Saver(save) if save else None
    calibration = calibration_size(decoder, plan)
    if prompter and len(prompter.order) < calibration:
        raise EegtlError(
            f"The calibration takes {calibration} trials, and --trials is {len(prompter.order)}. "
            "Raise that, or lower --calibration."
        )
    channels = decision_channels(decoder.classes, bool(info.grid or plan.items), commands, loud)
    outlet = _text_outlet(name, "Markers", channels)
    status_outlet = _text_outlet(f"{name}-status", "Status", status_channels(info.ch_names))

    def publish(decision: Decision) -> float:
        published = lsl.local_clock()
        outlet.push_sample(decision_sample(decision, channels), published)
        if table:
            table.add(decision)
        return published

    with ExitStack() as stack:
        receiver = _Receiver(inputs, stack, outlet)
        layout = receiver.layout(info)
        if plan.cued and receiver.markers is None and prompter is None:
            layout = replace(layout, trigger=_only_trigger(layout, inputs))
        marker_format = receiver.marker_format(flashes=info.paradigm == "p300")
        recorder = Recorder(record, layout) if record else None
        session = Session(
            *(decoder, layout, plan, calibration, publish, logger.warning),
            marker_format=marker_format,
            recorder=recorder,
            prompter=prompter,
        )
        if table:
            stack.enter_context(table)
        stopped = stack.enter_context(_stop_signals())
        stack.callback(_finish, session, out, saver)
        status, status_due = Status(session), 0.0
        for now, silent in receiver.run(session, name, stopped):
            if now >= status_due:
                # In step with the seconds, however late this one is.
                status_due = (now // _STATUS_SECONDS + 1) * _STATUS_SECONDS
                status_outlet.push_sample(status.sample(silent), now)
            if saver and _worth_saving(session):
                try:
                    saver.keep(decoder, now)
                except OSError as error:
                    session.note(f"The decoder could not be saved. {describe(error)}")
    if recorder and recorder.error:
        raise EegtlError(recorder.summary())


def record_live(path: Path, inputs: Inputs, prompter: Prompter | None = None) -> None:
    """Record until Ctrl-C, SIGTERM or the end of the cues."""
    with ExitStack() as stack:
        receiver = _Receiver(inputs, stack)
        layout = receiver.layout(None)
        # Among several trigger channels, the file's reader will find the one with the classes.
        if receiver.markers is None and prompter is None and len(layout.trigger_channels) == 1:
            layout = replace(layout, trigger=layout.trigger_channels[0])
        recorder, marker_format = Recorder(path, layout), receiver.marker_format(flashes=True)
        session = RecordingSession(layout, logger.warning, marker_format, recorder, prompter)
        stopped = stack.enter_context(_stop_signals())
        stack.callback(recorder.close)
        for _ in receiver.run(session, str(path), stopped):
            pass
        receiver.catch_up(session)
    if recorder.error:
        raise EegtlError(recorder.summary())
    lines = [f"{session.n_markers} markers came.", session.losses(), recorder.summary()]
    print("\n".join(map(printable, filter(None, lines))), flush=True)


class _Receiver:
    """The inlets of the signal and of any markers, which `stack` closes."""

    def __init__(self, inputs: Inputs, stack: ExitStack, own: Any = None) -> None:
        self._inputs, self._stack, self._wake = inputs, stack, threading.Event()
        self._warnings: list[str] = []
        names = [inputs.eeg] if inputs.markers is None else [inputs.markers, inputs.eeg]
        *of_markers, of_signal = lsl.find(names, inputs.wait, own)
        self.markers: lsl.Inlet | None = None
        # The markers first, so that none is missed once the signal flows. If they are the signal's
        # own stream, they are in a trigger channel.
        if of_markers and of_markers[0].uid != of_signal.uid:
            inlet = lsl.Inlet(names[0], of_markers[0], steady=False)
            self.markers = stack.enter_context(closing(inlet))
            self.markers.start(self._wake.set)
        self.signal = stack.enter_context(closing(lsl.Inlet(inputs.eeg, of_signal, steady=True)))

    def layout(self, info: TrialInfo | None) -> Layout:
        inputs = self._inputs
        trigger = None if self.markers else inputs.marker_column
        with warnings.catch_warnings(record=True, action="always") as caught:
            layout = read_layout(
                self.signal.source, info, inputs.ch_names, inputs.sfreq, inputs.unit, trigger
            )
        self._warnings = [str(warning.message) for warning in caught]
        return layout

    def marker_format(self, flashes: bool) -> MarkerFormat:
        source = self.markers.source if self.markers else None
        return MarkerFormat.of(source, self._inputs.marker_column, flashes)

    def run(
        self, session: Intake, output: str, stopped: threading.Event
    ) -> Iterator[tuple[float, float]]:
        """Feed and show the session. After each round, yield the time and the signal's silence."""
        for message in self._warnings:
            session.note(message)
        layout = session.layout
        title = f"{self._inputs.eeg} ({len(layout.ch_names)} channels, {layout.sfreq:g} Hz)"
        self._stack.enter_context(_without_pauses())
        display = self._stack.enter_context(Display(f"{title} -> {output}"))
        self.signal.start(self._wake.set)
        markers = self.markers.received if self.markers else None
        heard = lsl.local_clock()
        while not stopped.is_set() and not session.finished:
            if self.signal.received.empty():
                self._wake.wait(0.1)
            self._wake.clear()
            any_signal = take_received(session, self.signal.received, markers)
            now = lsl.local_clock()
            if any_signal:
                heard = now
                session.prompt(now)
            display.update(session, now, now - heard)
            yield now, now - heard

    def catch_up(self, session: Intake) -> None:
        """Feed the session what has arrived and still waits, as it may on a busy machine."""
        markers = self.markers.received if self.markers else None
        for _ in range(self.signal.received.qsize() + 1):
            take_received(session, self.signal.received, markers)
            if self.signal.received.empty():
                return


def _text_outlet(name: str, kind: str, channels: tuple[str, ...]) -> Any:
    # By its source id, a program that listens finds the stream again after a restart.
    source = Source(name=name, source_id=name, kind=kind, n_chans=len(channels))
    return lsl.open_outlet(replace(source, numeric=False, ch_names=channels))


def _only_trigger(layout: Layout, inputs: Inputs) -> int:
    rows = layout.trigger_channels
    if not rows:
        raise EegtlError(
            f"The stream {inputs.eeg!r} has no trigger channel, unless data.marker_column names "
            "one. Give --markers STREAM or --cue A,B, or --every SECONDS to decode without markers."
        )
    if len(rows) > 1:
        raise EegtlError(
            f"The stream {inputs.eeg!r} has several trigger channels: "
            f"{listing(layout.ch_names[row] for row in rows)}. Name one in data.marker_column."
        )
    return rows[0]


def take_received(
    session: Intake,
    signal: Queue[Chunk | Interruption],
    markers: Queue[Chunk | Interruption] | None,
) -> bool:
    """Give the session all markers, and up to a few seconds of signal. Tell if there was any."""
    while markers is not None and not markers.empty():
        session.take_markers(markers.get())
    chunks: list[Chunk] = []
    interruption, room = None, 2 * session.layout.sfreq
    while room > 0 and interruption is None and not signal.empty():
        if isinstance(received := signal.get(), Interruption):
            interruption = received
        else:
            chunks.append(received)
            room -= len(received.times)
    if chunks:
        values, times = (
            np.concatenate(each)
            for each in zip(*((c.values, c.times) for c in chunks), strict=True)
        )
        session.take_signal(replace(chunks[0], values=values, times=times))
    if interruption:
        session.take_signal(interruption)
    return bool(chunks)


def _worth_saving(session: Session) -> bool:
    return session.decoder.calibrated and not session.stream.calibrating


def _finish(session: Session, out: Path | None, saver: Saver | None) -> None:
    if session.recorder:
        session.recorder.close()
    lines = session.summary().splitlines() + [f"Predictions are in {out}"] * bool(out)
    if session.recorder and not session.recorder.error:
        lines.append(session.recorder.summary())
    try:
        if saver and _worth_saving(session):
            saver.finish(session.decoder)
            lines.append(f"The calibrated decoder is in {saver.folder}")
        elif saver:
            lines.append("No decoder was saved, as its calibration was not complete.")
    finally:
        print("\n".join(map(printable, lines)), flush=True)


@contextmanager
def _stop_signals() -> Iterator[threading.Event]:
    """Let a signal end the loop between two decisions, and never within one."""
    stopped = threading.Event()
    names = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    # Under nohup, a hangup is ignored and stays so.
    numbers = [n for n in numbers if n.name != "SIGHUP" or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, lambda *_: stopped.set()) for number in numbers}
    try:
        yield stopped
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def _without_pauses() -> Iterator[None]:
    """One trial gains nothing from threads, and a full collection of torch's objects is slow."""
    with ExitStack() as stack:
        stack.enter_context(threadpool_limits(1))
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_num_threads, torch.get_num_threads())
            torch.set_num_threads(1)
        gc.freeze()
        stack.callback(gc.unfreeze)
        yield
