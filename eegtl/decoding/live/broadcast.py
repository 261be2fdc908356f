"""Recordings as what an amplifier and a stimulus program would send. It opens no socket."""

import itertools
import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.channels import find_channels, numbered_names
from eegtl.data.flashes import flash_marker
from eegtl.data.inputs import take_rows
from eegtl.data.recording import MICROVOLTS, Recording
from eegtl.decoding.live.intake import Intake
from eegtl.decoding.live.source import Chunk, Source
from eegtl.errors import EegtlError

logger = logging.getLogger(__name__)

_SECONDS_BETWEEN_RUNS = 2.0


@dataclass(frozen=True, eq=False)
class Feed:
    """All that one stream sends. Its times are seconds from the start.

    Attributes
    ----------
    values : array, shape (n_samples, n_chans)
    stamps : array, shape (n_samples,)
        When each sample claims to have been taken.
    sent : array, shape (n_samples,)
        When it leaves, in rising order.
    """

    source: Source
    values: np.ndarray
    stamps: FloatArray
    sent: FloatArray


@dataclass(frozen=True, eq=False)
class Broadcast:
    """A session's streams. `codes` has the number that is sent in place of each marker, if any."""

    eeg: Feed
    markers: Feed | None
    others: tuple[Feed, ...] = ()
    codes: dict[str, int] = field(default_factory=dict)

    @property
    def feeds(self) -> list[Feed]:
        """The markers first, as they do not wait for their samples."""
        return [feed for feed in (self.markers, self.eeg, *self.others) if feed is not None]

    def between(self, start: float, stop: float) -> Iterator[tuple[Feed, Chunk]]:
        """Yield what each stream sends from `start` until just before `stop`."""
        for feed in self.feeds:
            part = slice(*np.searchsorted(feed.sent, [start, stop]))
            if part.stop > part.start:
                yield feed, Chunk(feed.values[part], feed.stamps[part], arrived=stop)

    def play_into(self, session: Intake, tick: float = 0.1) -> None:
        """Hand a session what LSL would in each `tick` seconds, without LSL and without waiting."""
        edges = np.arange(0, self.eeg.sent[-1] + 2 * tick, tick).tolist()
        for start, stop in itertools.pairwise(edges):
            for feed, chunk in self.between(start, stop):
                if feed is self.markers:
                    session.take_markers(chunk)
                elif feed is self.eeg:
                    session.take_signal(chunk)
                    session.prompt(stop)
            if session.finished:
                return


def broadcast_of(runs: Iterable[Recording], name: str) -> Broadcast:
    """Return one person's runs as the perfect streams `name` and `name`-markers, with gaps."""
    source, start, n_characters = None, 0, 0
    signals, numbers, texts, marked = [], [], [], []
    for run in runs:
        if source is None:
            ch_names = tuple(n for n in run.ch_names if n not in run.other_channels) or run.ch_names
            source, first = _described(run, ch_names, name), run.name
        if run.sfreq != source.sfreq:
            raise EegtlError(f"{run.name} has another rate than {first}.")
        signal = _microvolts(run, ch_names)
        markers = list(run.markers or ())
        samples = np.zeros(0) if run.samples is None else run.samples
        if not run.continuous:
            logger.warning(f"{run.name} holds cut trials, which are played end to end.")
            before = round((run.tmin or 0) * run.sfreq)
            samples = np.arange(len(markers)) * signal.shape[2] - before
            signal = np.hstack(list(signal))
        if run.stimulus is not None and run.character is not None:
            characters = run.character - run.character.min() + n_characters
            n_characters = characters.max() + 1
            flashes = zip(markers, run.stimulus, characters, strict=True)
            markers = [flash_marker(*flash) if flash[1] else flash[0] for flash in flashes]
        within = np.flatnonzero(samples < signal.shape[1])
        signals.append(signal.T)
        numbers.append(start + np.arange(signal.shape[1]))
        texts += [markers[index] for index in within]
        marked.append(start + samples[within])
        start += signal.shape[1] + round(_SECONDS_BETWEEN_RUNS * run.sfreq)
    assert source is not None, "there is at least one run"

    times = np.concatenate(numbers) / source.sfreq
    eeg = Feed(source, np.concatenate(signals), times, times)
    onsets = np.concatenate(marked, dtype=np.float64) / source.sfreq
    order = np.argsort(onsets, kind="stable")
    cues = f"{name}-markers"
    source = Source(name=cues, kind="Markers", source_id=cues, n_chans=1, numeric=False)
    values = np.array(texts, dtype=object)[order, None]
    return Broadcast(eeg, Feed(source, values, onsets[order], np.maximum(onsets[order], 0)))


def _described(run: Recording, ch_names: tuple[str, ...], name: str) -> Source:
    return Source(
        name=name,
        kind="EEG",
        source_id=name,
        n_chans=len(ch_names),
        sfreq=run.sfreq,
        ch_names=() if ch_names == numbered_names(len(ch_names)) else ch_names,
        units=("microvolts",) * len(ch_names) if run.unit else (),
    )


def _microvolts(run: Recording, ch_names: tuple[str, ...]) -> FloatArray:
    """Return these channels, with NaN for those that the run lacks or marks as bad."""
    found = find_channels(ch_names, run.ch_names)
    bad = [row for row, name in enumerate(run.ch_names) if name in run.bad_channels]
    signal = take_rows(run.signal, [None if row in bad else row for row in found])
    return (signal * MICROVOLTS[run.unit or "uV"]).astype(np.float32)
