"""A FIF file that grows, and is whole at every moment.

A FIF file is a chain of tags. Each has a header of four integers: its kind, its data's type, its
size, and where the next tag is (0: right behind it, -1: nowhere). Here the last buffer of samples
points to an ending, which lies further on and holds the annotations. A new buffer and a new ending
are written where the chain does not lead, and then one integer is changed so that it does. A crash
or a full disk before that leaves the file as it was. Closing moves the ending up to the buffers.
"""

import os
import struct
import tempfile
from pathlib import Path

import mne
from mne.io.constants import FIFF

from eegtl.arrays import FloatArray

_HEADER = struct.Struct(">iiii")
_POINTER = struct.Struct(">i")
_BEHIND, _NOWHERE = 0, -1


class GrowingFif:
    """Writes a new file, which opens from its first buffer on.

    Parameters
    ----------
    path : Path
        It must not exist.
    info : mne.Info
        MNE multiplies the stored numbers by each channel's `cal`.
    longest : int
        The most samples that a buffer has.

    Attributes
    ----------
    n_samples, n_bytes : int
        What has been written of the signal.
    """

    def __init__(self, path: Path, info: mne.Info, longest: int) -> None:
        start = _measurement_start(info) + _block(FIFF.FIFF_BLOCK_START, FIFF.FIFFB_RAW_DATA)
        self._sfreq = info["sfreq"]
        self._room = _HEADER.size + 4 * longest * len(info["ch_names"])
        self._onsets, self._ends, self._names = bytearray(), bytearray(), bytearray()
        self._file = path.open("xb", buffering=0)
        self._unwritten = start
        self.n_samples, self.n_bytes = 0, len(start)
        self._last_tag = len(start) - len(_block(FIFF.FIFF_BLOCK_START, 0))
        self._ending = range(0)  # the bytes that it takes up

    def annotate(self, name: str, first: int, n_samples: int = 0) -> None:
        """Add an annotation, which the next `append` or `finish` writes."""
        self._names += b":" * bool(self._onsets)
        self._names += _encoded(name.replace(":", "{COLON}"))
        self._onsets += struct.pack(">d", first / self._sfreq)
        self._ends += struct.pack(">d", (first + n_samples) / self._sfreq)

    def append(self, signal: FloatArray) -> None:
        """Add a buffer, shape (n_chans, n_samples)."""
        samples = signal.T.astype(">f4").tobytes()
        end = self.n_bytes + _HEADER.size + len(samples)
        # The ending stays out of the way of the next buffer.
        ending = self._write_ending(end + self._room)
        buffer = _tag(FIFF.FIFF_DATA_BUFFER, FIFF.FIFFT_FLOAT, samples, ending.start)
        self._write(self.n_bytes - len(self._unwritten), self._unwritten + buffer)
        self._link(_BEHIND)
        self._ending, self._last_tag, self.n_bytes = ending, self.n_bytes, end
        self._unwritten = b""
        self.n_samples += signal.shape[1]

    def finish(self) -> None:
        """Write the last annotations, and leave no unused bytes."""
        # It may have to step aside first, so as not to be overwritten by its own copy.
        for first in (self.n_bytes + len(self._ending_tags()), self.n_bytes):
            self._ending = self._write_ending(first)
            self._link(self._ending.start)
        self._link(_BEHIND)
        self._file.truncate(self._ending.stop)

    def close(self) -> None:
        self._file.close()

    def _write_ending(self, first: int) -> range:
        """Write it at `first`, or behind the present one if that is in the way."""
        tags = self._ending_tags()
        if first < self._ending.stop and first + len(tags) > self._ending.start:
            first = self._ending.stop
        self._write(first, tags)
        return range(first, first + len(tags))

    def _ending_tags(self) -> bytes:
        tags = [_block(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_RAW_DATA)]
        if self._onsets:
            tags += [
                _block(FIFF.FIFF_BLOCK_START, FIFF.FIFFB_MNE_ANNOTATIONS),
                _tag(FIFF.FIFF_MNE_BASELINE_MIN, FIFF.FIFFT_DOUBLE, bytes(self._onsets)),
                _tag(FIFF.FIFF_MNE_BASELINE_MAX, FIFF.FIFFT_DOUBLE, bytes(self._ends)),
                _tag(FIFF.FIFF_COMMENT, FIFF.FIFFT_STRING, bytes(self._names)),
                _block(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_MNE_ANNOTATIONS),
            ]
        return b"".join([*tags, _FILE_END])

    def _link(self, position: int) -> None:
        """Point the last buffer to `position`, once all that is there has reached the disk."""
        os.fsync(self._file.fileno())
        self._write(self._last_tag + _HEADER.size - _POINTER.size, _POINTER.pack(position))

    def _write(self, position: int, data: bytes) -> None:
        self._file.seek(position)
        rest = memoryview(data)
        while rest:  # a disk that is nearly full takes a part, and refuses the next
            rest = rest[self._file.write(rest) :]


def _encoded(text: str) -> bytes:
    """As MNE writes text: in Latin-1, which is all that FIF knows, or else in UTF-8."""
    try:
        return text.encode("latin-1")
    except UnicodeEncodeError:
        return text.encode("utf-8", "replace")


def _tag(kind: int, data_type: int, data: bytes, following: int = _BEHIND) -> bytes:
    return _HEADER.pack(kind, data_type, len(data), following) + data


def _block(edge: int, block: int) -> bytes:
    return _tag(edge, FIFF.FIFFT_INT, _POINTER.pack(block))


_MEASUREMENT_END = _block(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_MEAS)
_FILE_END = _MEASUREMENT_END + _tag(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, b"", _NOWHERE)


def _measurement_start(info: mne.Info) -> bytes:
    """Return MNE's own description of the channels, without the tags that would end the file."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "info.fif"
        mne.io.write_info(path, info)
        written = path.read_bytes()
    return written[: written.rindex(_MEASUREMENT_END)]
