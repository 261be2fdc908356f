"""What an LSL stream says of itself and sends, and how a decoder is to read it."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.channels import eeg_channels, find_channels, numbered_names
from eegtl.data.files.xdf import is_eeg, may_mark, scaling_factor
from eegtl.data.inputs import channel_rows
from eegtl.data.names import listing, printable
from eegtl.data.recording import MICROVOLTS
from eegtl.data.trials import TrialInfo
from eegtl.errors import EegtlError, check_number, unknown_name

# mne-lsl writes a unit as its power of ten.
_UNITS = {
    "V": "v|volts?|0",
    "mV": "mv|milli.?volts?|-3",
    "uV": "[uµμ]v|micro.?volts?|-6",
    "nV": "nv|nano.?volts?|-9",
}
_TRIGGER = re.compile(r"trig|trg|mark|stim|event|^status$|^sti(?![a-z])", re.IGNORECASE)
# Channels that say when a marker came, or which one it was, as Emotiv's MarkerTime does.
BOOKKEEPING = re.compile(r"time|index|date|duration", re.IGNORECASE)


@dataclass(frozen=True, kw_only=True)
class Source:
    """A stream's description. `sfreq` is 0 for an irregular one, and labels may be missing.

    `units`, `ch_kinds` and `factors` are what each channel's description says, as text.
    """

    name: str
    n_chans: int
    sfreq: float = 0.0
    kind: str = ""
    host: str = ""
    source_id: str = ""
    numeric: bool = True
    ch_names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    ch_kinds: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()

    def __str__(self) -> str:
        rate = f"{self.sfreq:g} Hz" if self.sfreq else "no fixed rate"
        return (
            f"{self.name!r} ({printable(self.kind) or 'no type'}, {self.n_chans} channel(s), "
            f"{rate}, on {self.host!r}, source id {self.source_id!r})"
        )


def choose(name: str, sources: Sequence[Source], *, signal: bool) -> int | None:
    """Return the position of the stream that `name` means, or None if there is none.

    `name` is a name, a source id, or either with a slash and a type. Among streams that share it,
    the one whose type suits is taken: EEG for a `signal`, and otherwise markers.
    """
    found: list[int] = []
    for field in ("name", "source_id"):
        for index, source in enumerate(sources):
            own = getattr(source, field)
            if name in (own, f"{own}/{source.kind}"):
                found.append(index)
        if found:
            break
    if signal:
        suited = [index for index in found if is_eeg(sources[index].kind)]
    else:
        suited = [index for index in found if may_mark(sources[index].kind, sources[index].sfreq)]
    found = suited or found
    if len(found) > 1:
        raise EegtlError(
            f"{len(found)} streams are called {name!r}: {listing(sources[i] for i in found)}. "
            "Close or rename all but one, or give its source id, or NAME/TYPE."
        )
    return found[0] if found else None


def named_channel(name: str, ch_names: Sequence[str], source: Source) -> int:
    """Return the position of the channel that `data.marker_column` names, or counts from 1."""
    (row,) = find_channels([name], ch_names)
    if row is None and name.isdecimal() and 1 <= int(name) <= source.n_chans:
        row = int(name) - 1
    if row is None:
        numbers = range(1, source.n_chans + 1)
        known = [printable(each) for each in ch_names if each] or numbers
        raise unknown_name(f"channel of {source.name!r}", name, known)
    return row


@dataclass(frozen=True, eq=False)
class Chunk:
    """Samples as they came, a row each.

    Attributes
    ----------
    times : array, shape (n_samples,)
        On this machine's clock, by the correction that held when the stream was opened.
    drift : float
        What the correction has grown by since. It stays apart so that its noise is no gap.
    arrived : float
    """

    values: Any
    times: FloatArray
    drift: float = 0.0
    arrived: float = 0.0


@dataclass(frozen=True)
class Interruption:
    """The stream went away; `message` says how."""

    message: str


@dataclass(frozen=True)
class Layout:
    """The channels and rate of a signal.

    Attributes
    ----------
    units : tuple of str or None
        Of each channel, if that is known.
    factors : tuple of float
        What the numbers that are sent must be multiplied by, to be in those units.
    kinds : tuple of str
        `eeg`, `stim` or `misc`, as in MNE.
    trigger : int or None
        The channel whose codes are the markers.
    """

    ch_names: tuple[str, ...]
    sfreq: float
    units: tuple[str | None, ...]
    factors: tuple[float, ...]
    kinds: tuple[str, ...]
    trigger: int | None = None

    @property
    def unit(self) -> str | None:
        return next(filter(None, self.units), None)

    @property
    def microvolts(self) -> FloatArray:
        """Per number that is sent, shape (n_chans, 1). A trigger's codes stay as they are."""
        per_unit = np.array([MICROVOLTS[unit or "uV"] for unit in self.units])
        return np.where(np.array(self.kinds) == "stim", 1, per_unit * self.factors)[:, None]

    @property
    def trigger_channels(self) -> list[int]:
        return [row for row, kind in enumerate(self.kinds) if kind == "stim"]


def read_layout(
    source: Source,
    info: TrialInfo | None,
    ch_names: Sequence[str] | None = None,
    sfreq: float | None = None,
    unit: str | None = None,
    trigger: str | None = None,
) -> Layout:
    """Return what the stream says of its signal, unless the arguments say otherwise.

    It must suit the decoder of `info`, if there is one. `trigger` names the only trigger channel.
    """
    where = f"The stream {source.name!r}"
    if not source.numeric:
        raise EegtlError(f"{where} sends text, so it is no signal. Is it meant for --markers?")
    if sfreq is None and not source.sfreq:
        raise EegtlError(f"{where} states no rate. If it is a signal, give --sfreq.")
    check_number("The rate", sfreq := source.sfreq if sfreq is None else sfreq)
    if ch_names is not None and len(ch_names) != source.n_chans:
        raise EegtlError(
            f"{where} has {source.n_chans} channels; --channels names {len(ch_names)}."
        )
    names = tuple(printable(name) for name in ch_names or source.ch_names)
    needed: list[int] = []
    if info is not None:
        names, needed = _for_decoder(names, source, info)
    elif not any(names):
        names = numbered_names(source.n_chans)
        warnings.warn(f"{where} names no channels. --channels can name them.", stacklevel=2)

    unstated = ("",) * source.n_chans
    units = tuple(unit or _unit(text) for text in source.units or unstated)
    described = zip(source.factors or unstated, names, strict=True)
    factors = tuple(scaling_factor(text, name) for text, name in described)
    chosen = None if trigger is None else named_channel(trigger, names, source)
    kinds = _kinds(names, source.ch_kinds or unstated, needed, chosen)
    return Layout(names, sfreq, units, factors, kinds)


def _for_decoder(
    names: tuple[str, ...], source: Source, info: TrialInfo
) -> tuple[tuple[str, ...], list[int]]:
    """Return the stream's channel names, and the positions of those that the decoder needs."""
    where = f"The stream {source.name!r}"
    if not any(names) or (names == numbered_names(source.n_chans) != info.ch_names):
        if source.n_chans != len(info.ch_names):
            raise EegtlError(
                f"{where} does not name its {source.n_chans} channels. Name them all, in order, in "
                f"--channels. The decoder needs {listing(info.ch_names, 64)}."
            )
        warnings.warn(
            f"{where} names no channels. They are taken to be the decoder's, in its order.",
            stacklevel=3,
        )
        names = info.ch_names
    try:
        rows = [row for row in channel_rows(info.ch_names, names) if row is not None]
    except EegtlError as error:
        raise EegtlError(f"{where}: {error} --channels names a stream's channels.") from None
    if twice := [names[row] for row in rows if names.count(names[row]) > 1]:
        raise EegtlError(f"{where} has several channels called {listing(twice)}. Use --channels.")
    return names, rows


def _kinds(
    names: Sequence[str], stated: Sequence[str], needed: Sequence[int], trigger: int | None
) -> tuple[str, ...]:
    """Sort the channels by their names, and by their stated types if any of those is EEG."""
    like_eeg, typed = eeg_channels(names), any(map(is_eeg, stated))
    kinds = []
    for row, (name, kind) in enumerate(zip(names, stated, strict=True)):
        marks = (_TRIGGER.search(name) or _TRIGGER.search(kind)) and not BOOKKEEPING.search(name)
        if row in needed:
            kinds.append("eeg")
        elif row == trigger or (trigger is None and marks):
            kinds.append("stim")
        elif name in like_eeg and (is_eeg(kind) or not kind or not typed):
            kinds.append("eeg")
        else:
            kinds.append("misc")
    return tuple(kinds)


def _unit(text: str) -> str | None:
    found = (u for u, spelling in _UNITS.items() if re.fullmatch(spelling, text.strip(), re.I))
    return next(found, None)
