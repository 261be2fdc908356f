"""`eegtl replay`: a broadcast, sent over LSL."""

import logging
import time
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from eegtl.data.names import listing, printable
from eegtl.data.recording import Recording
from eegtl.decoding.live import lsl
from eegtl.decoding.live.broadcast import Broadcast, Feed, broadcast_of
from eegtl.decoding.live.habits import with_habits
from eegtl.decoding.live.source import Chunk
from eegtl.errors import check_number

logger = logging.getLogger(__name__)

# All in seconds.
_TICK = 0.01
_LONGEST_CHUNK = 10.0
_FOR_MARKERS = 3.0
_TO_DELIVER = 2.0


def replay(
    runs: Iterable[Recording], name: str, speed: float, wait: float, habits: Sequence[str] = ()
) -> None:
    """Play one person's runs as the streams `name` and `name`-markers, with a gap between runs.

    It starts when a program has connected, or after `wait` seconds. At any speed the timestamps
    are those of real time, so that markers keep their samples.
    """
    check_number("--speed", speed)
    broadcast = with_habits(broadcast_of(runs, name), habits)
    outlets = {
        feed: lsl.open_outlet(feed.source, feed.values.dtype.name) for feed in broadcast.feeds
    }
    if broadcast.codes:
        codes = (f"{code} is {marker}" for marker, code in broadcast.codes.items())
        logger.info(f"Markers are sent as numbers: {listing(codes, 40)}.")
    names = " and ".join(sorted({feed.source.name for feed in outlets}))
    logger.info(printable(f"Offering {names}. Waiting up to {wait:g} s for a program to connect."))
    eeg = outlets[broadcast.eeg]
    if _connected(eeg, wait) and broadcast.markers:
        _connected(outlets[broadcast.markers], min(wait, _FOR_MARKERS))
    logger.info(f"Playing {broadcast.eeg.sent[-1]:.0f} s of signal.")
    _play(broadcast, outlets, speed)
    # Closing a stream drops what it has not sent yet.
    time.sleep(_TO_DELIVER * eeg.has_consumers)


def _connected(outlet: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not outlet.has_consumers and time.monotonic() < deadline:
        time.sleep(_TICK)
    return outlet.has_consumers


def _play(broadcast: Broadcast, outlets: dict[Feed, Any], speed: float) -> None:
    start, played = lsl.local_clock(), 0.0
    while played <= broadcast.eeg.sent[-1]:
        time.sleep(_TICK)
        due = min((lsl.local_clock() - start) * speed, played + _LONGEST_CHUNK)
        for feed, chunk in broadcast.between(played, due):
            _push(outlets[feed], chunk, start, feed.source.numeric)
        played = due


def _push(outlet: Any, chunk: Chunk, start: float, numeric: bool) -> None:
    values = np.array(chunk.values, order="C") if numeric else chunk.values.tolist()
    if len(values) > 1:
        outlet.push_chunk(values, start + chunk.times)
    else:
        outlet.push_sample(values[0], start + float(chunk.times[0]))
