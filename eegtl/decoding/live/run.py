"""`eegtl live`: inlets, a session and its outputs, until someone stops it."""

import gc
import logging
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path
from queue import Queue

import numpy as np
from threadpoolctl import threadpool_limits

from eegtl.data.names import printable
from eegtl.decoding.decoder import Decoder
from eegtl.decoding.live import lsl
from eegtl.decoding.live.display import Display
from eegtl.decoding.live.outputs import DecisionTable, Saver, decision_channels, decision_sample
from eegtl.decoding.live.session import Plan, Session, calibration_size
from eegtl.decoding.live.source import Chunk, Interruption, Source, read_layout
from eegtl.decoding.stream import Decision
from eegtl.errors import describe

logger = logging.getLogger(__name__)


def decode_live(
    decoder: Decoder,
    plan: Plan,
    eeg: str,
    markers: str | None,
    *,
    name: str,
    wait: float,
    out: Path | None = None,
    save: Path | None = None,
    ch_names: Sequence[str] | None = None,
    sfreq: float | None = None,
    unit: str | None = None,
) -> None:
    """Decode the stream `eeg` until Ctrl-C or SIGTERM. The rest are the command's options."""
    speller = bool(decoder.info.grid)
    table = (
        DecisionTable(out, decoder.classes, plan.cued, decoder.flags_loud_trials) if out else None
    )
    saver = Saver(save) if save else None
    calibration = calibration_size(decoder, plan)
    channels = decision_channels(decoder.classes, speller)
    # By its source id, a program that listens finds the stream again after a restart.
    offered = Source(name=name, source_id=name, kind="Markers", n_chans=len(channels))
    outlet = lsl.open_outlet(replace(offered, numeric=False, ch_names=channels))

    def publish(decision: Decision) -> float:
        published = lsl.local_clock()
        outlet.push_sample(decision_sample(decision, speller), published)
        if table:
            table.add(decision)
        return published

    wake = threading.Event()
    with ExitStack() as stack:
        # The markers first, so that none is missed once the signal flows.
        names = [eeg] if markers is None else [markers, eeg]
        inlets: list[lsl.Inlet] = []
        for each, found in zip(names, lsl.find(names, wait, outlet), strict=True):
            inlet = lsl.Inlet(each, found, steady=len(inlets) == len(names) - 1)
            inlets.append(stack.enter_context(closing(inlet)))
            if len(inlets) < len(names):
                inlet.start(wake.set)
        with warnings.catch_warnings(record=True, action="always") as caught:
            layout = read_layout(inlets[-1].source, decoder.info, ch_names, sfreq, unit)
        session = Session(decoder, layout, plan, calibration, publish, logger.warning)
        for warning in caught:
            session.note(str(warning.message))
        if table:
            stack.enter_context(table)
        stopped = stack.enter_context(_stop_signals())
        stack.callback(_finish, session, out, saver)
        stack.enter_context(_without_pauses())
        title = f"{eeg} ({len(layout.ch_names)} channels, {layout.sfreq:g} Hz) -> {name}"
        display = stack.enter_context(Display(title))
        inlets[-1].start(wake.set)
        heard = lsl.local_clock()
        while not stopped.is_set():
            if inlets[-1].received.empty():
                wake.wait(0.1)
            wake.clear()
            now = lsl.local_clock()
            if take_received(session, inlets[-1].received, inlets[0].received if markers else None):
                heard = now
            if saver and _worth_saving(session):
                try:
                    saver.keep(decoder, now)
                except OSError as error:
                    session.note(f"The decoder could not be saved. {describe(error)}")
            display.update(session, now, now - heard)


def take_received(
    session: Session,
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
    lines = session.summary().splitlines() + [f"Predictions are in {out}"] * bool(out)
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
