"""LSL's streams, through mne-lsl. Its configuration is left to the user's own lsl_api.cfg."""

import ctypes
import logging
import queue
import re
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np

from eegtl.data.names import listing
from eegtl.decoding.live.source import Chunk, Interruption, Source, choose
from eegtl.errors import EegtlError

try:
    from mne_lsl.lsl import StreamInfo, StreamInlet, StreamOutlet, local_clock
    from mne_lsl.lsl.load_liblsl import lib
    from mne_lsl.lsl.stream_info import _BaseStreamInfo
except ImportError as error:
    raise EegtlError("LSL needs the package mne-lsl: pip install mne-lsl.") from error

__all__ = ["Inlet", "find", "local_clock", "open_outlet", "sources"]

logger = logging.getLogger(__name__)

# All in seconds.
_SEARCH = 1.0
_TIMEOUT = 10.0
# A sender that loses power closes nothing. After this much silence, its successor is sought.
_SILENT_SIGNAL, _SILENT_MARKERS = 2.0, 10.0
_BUFFERED = 1200
_MOST_CHUNKS = 20_000
# liblsl writes control characters in this way, which XML forbids.
_NOT_XML = r"&#(?:[0-2]?\d|3[01]);"


def sources() -> list[Source]:
    """Return the streams that can be seen, by name."""
    return sorted(map(_described, _search(2 * _SEARCH)), key=str)


def find(names: Sequence[str], wait: float, own: Any = None) -> list[Any]:
    """Return the one stream of each name or source id, waiting up to `wait` seconds for them.

    The last name is that of a signal, and any other that of markers. The outlet `own` is passed
    over.
    """
    deadline, said = time.monotonic() + wait, False
    while True:
        seen = [each for each in _search(_SEARCH) if own is None or each.uid != own.get_sinfo().uid]
        found = [_only(name, seen, signal=False) for name in names[:-1]]
        found.append(_only(names[-1], seen, signal=True))
        absent = listing(repr(name) for name, one in zip(names, found, strict=True) if one is None)
        if all(one is not None for one in found):
            return found
        others = listing(sorted(repr(_described(each).name) for each in seen))
        if time.monotonic() >= deadline:
            raise EegtlError(f"No LSL stream is called {absent}. Found: {others}.")
        if not said:
            logger.info(f"Waiting up to {wait:g} s for {absent}. Found so far: {others}.")
            said = True


def open_outlet(source: Source, numbers: str = "float32") -> Any:
    """Offer a stream of text, or of `numbers` of that type."""
    if not source.name:
        raise EegtlError("A stream needs a name, and --name is empty.")
    dtype = numbers if source.numeric else "string"
    info = StreamInfo(
        source.name, source.kind, source.n_chans, source.sfreq, dtype, source.source_id
    )
    if source.ch_names:
        info.set_channel_names(list(source.ch_names))
    if source.units:
        info.set_channel_units(list(source.units))
    if source.factors:
        channel = info.desc.child("channels").child("channel")
        for factor in source.factors:
            channel.append_child_value("scaling_factor", factor)
            channel = channel.next_sibling()
    return StreamOutlet(info, max_buffered=_BUFFERED)


class Inlet:
    """Receives one stream in a thread of its own, and finds it again when it returns.

    liblsl's own recovery would not notice that the channels have changed, and it drops what is
    unread when a sender goes away.

    Attributes
    ----------
    source : Source
    received : queue of Chunk and Interruption
    """

    def __init__(self, name: str, found: Any, *, steady: bool) -> None:
        """`steady` says that samples come all the time, as those of a signal do."""
        self.received: queue.Queue[Chunk | Interruption] = queue.Queue(_MOST_CHUNKS)
        self._name, self._steady = name, steady
        self._silence = _SILENT_SIGNAL if steady else _SILENT_MARKERS
        self._closed = threading.Event()
        self._thread: threading.Thread | None = None
        self.source, self._inlet, self._offset = _connect(found)
        self._uid, self._drift = found.uid, 0.0

    def start(self, wake: Callable[[], None]) -> None:
        """Subscribe. `wake` is called whenever something has been received."""
        self._wake = wake
        self._thread = threading.Thread(target=self._receive, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        if self._thread is not None:
            self._thread.join(_TIMEOUT)
        if self._thread is None or not self._thread.is_alive():
            del self._inlet  # which disconnects it

    def _receive(self) -> None:
        heard = time.monotonic()
        while not self._closed.is_set():
            try:
                if chunk := self._pull():
                    self._put(chunk)
                    heard = time.monotonic()
                elif time.monotonic() - heard > self._silence:
                    self._reconnect(lost=False)
                    heard = time.monotonic()
            except UnicodeDecodeError:
                self._put(Interruption(f"{self._name!r} sent a marker that is not UTF-8 text."))
            except (RuntimeError, TimeoutError):
                self._put(Interruption(f"The stream {self._name!r} is gone. Waiting for it."))
                while not self._closed.is_set() and not self._reconnect(lost=True):
                    pass
                heard = time.monotonic()

    def _pull(self) -> Chunk | None:
        values, stamp = self._inlet.pull_sample(timeout=0.1)
        if stamp is None:
            return None
        arrived, times = local_clock(), np.array([stamp])
        values = np.array([values]) if self.source.numeric else [values]
        try:
            if self.source.numeric:
                more, later = self._inlet.pull_chunk(timeout=0.0)
                values, times = np.concatenate([values, more]), np.concatenate([times, later])
            self._drift = _correction(self._inlet) - self._offset
        except (RuntimeError, TimeoutError):
            pass  # the next pull reports it
        return Chunk(values, times + self._offset, self._drift, arrived)

    def _reconnect(self, *, lost: bool) -> bool:
        """Change to a stream of the same name. A silent one is left only for a new one."""
        try:
            # A headset's other sensors may share the name, and be back first.
            seen = [each for each in _search(_SEARCH) if self._is_like(_described(each))]
            found = _only(self._name, seen, signal=self._steady)
            if found is None or (found.uid == self._uid and not lost):
                return False
            source, inlet, offset = _connect(found)
            if _content(source) != _content(self.source):
                raise EegtlError(
                    f"{self._name!r} is back with other channels, units or another rate, so it is "
                    "not used. Set it as it was, or start again."
                )
        except EegtlError as error:
            self._put(Interruption(str(error)))
            return False
        self._put(Interruption(f"The stream {self._name!r} is back."))
        self._inlet, self._uid, self._offset, self._drift = inlet, found.uid, offset, 0.0
        return True

    def _is_like(self, other: Source) -> bool:
        own = self.source
        return other.kind == own.kind or (other.n_chans, other.sfreq) == (own.n_chans, own.sfreq)

    def _put(self, item: Chunk | Interruption) -> None:
        self.received.put(item)
        self._wake()


def _search(seconds: float) -> list[Any]:
    # mne-lsl's resolve_streams would merge two amplifiers of one make into one stream.
    handles = (ctypes.c_void_p * 1024)()
    count = lib.lsl_resolve_all(ctypes.byref(handles), len(handles), ctypes.c_double(seconds))
    return [_BaseStreamInfo(handle) for handle in handles[: max(count, 0)]]


def _only(name: str, seen: Sequence[Any], *, signal: bool) -> Any:
    position = choose(name, [_described(each) for each in seen], signal=signal)
    return None if position is None else seen[position]


def _connect(found: Any) -> tuple[Source, Any, float]:
    try:
        inlet = StreamInlet(found, max_buffered=_BUFFERED, recover=False)
        # mne-lsl's get_sinfo would subscribe first, and a sender might start before we are ready.
        info = lib.lsl_get_fullinfo(inlet._obj, ctypes.c_double(_TIMEOUT), None)
        return _described(_BaseStreamInfo(info)), inlet, _correction(inlet)
    except (RuntimeError, TimeoutError, UnicodeDecodeError) as error:
        raise EegtlError(
            f"Cannot connect to {_described(found)}: {error} A firewall may block LSL's ports."
        ) from error


def _correction(inlet: Any) -> float:
    """An offset within the round trip that measured it is noise, as on one machine it all is."""
    offset, round_trip = inlet.time_correction(_TIMEOUT), ctypes.c_double()
    remote_time, timeout = ctypes.byref(ctypes.c_double()), ctypes.c_double(_TIMEOUT)
    lib.lsl_time_correction_ex(inlet._obj, remote_time, ctypes.byref(round_trip), timeout, None)
    return offset if abs(offset) > round_trip.value else 0.0


def _described(info: Any) -> Source:
    def text(field: str) -> str:  # another program's name need not be UTF-8
        return getattr(lib, f"lsl_get_{field}")(info._obj).decode(errors="replace")

    try:
        channels = ElementTree.fromstring(re.sub(_NOT_XML, "?", text("xml"))).findall(
            "desc/channels/*"
        )
    except ElementTree.ParseError:
        channels = []
    channels = channels if len(channels) == info.n_channels else []
    return Source(
        name=text("name"),
        kind=text("type"),
        host=text("hostname"),
        source_id=text("source_id"),
        n_chans=info.n_channels,
        sfreq=info.sfreq,
        numeric=info.dtype != "string",
        ch_names=tuple((c.findtext("label") or c.findtext("name") or "").strip() for c in channels),
        units=tuple(channel.findtext("unit") or "" for channel in channels),
        ch_kinds=tuple((channel.findtext("type") or "").strip() for channel in channels),
        factors=tuple(channel.findtext("scaling_factor") or "" for channel in channels),
    )


def _content(source: Source) -> Source:
    return replace(source, host="", source_id="", kind="")
