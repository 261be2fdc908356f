"""XDF, as LabRecorder writes it: several streams, each with a clock of its own."""

import logging
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegtl.data.channels import numbered_names
from eegtl.data.files.columns import Column, from_columns, given_names, holds_markers
from eegtl.data.files.events import Events, most_fitting, steps
from eegtl.data.names import as_text, listing
from eegtl.data.recording import Recording, check_memory
from eegtl.data.settings import DataSettings, parse_unit
from eegtl.errors import EegtlError


def read_xdf(path: Path, settings: DataSettings) -> Recording:
    """Read the EEG stream, with the markers of the stream or channel that holds most classes."""
    check_memory(5 * path.stat().st_size)
    streams, notes = _load(path)
    eeg = _eeg_stream(streams, settings)
    stamps, series = eeg["time_stamps"], eeg["time_series"]
    described = _channels(eeg)
    names = [channel.get("label", "") for channel in described]
    if settings.columns:
        names = given_names(len(described), settings)
    elif not all(names) or len(set(names)) < len(names):
        names = list(numbered_names(len(described)))
    columns = []
    for row, (name, channel) in enumerate(zip(names, described, strict=True)):
        values = series[:, row].astype(np.float64)
        if not holds_markers(name, settings):
            values *= scaling_factor(channel.get("scaling_factor", ""), name)
        columns.append(Column(name, values, _unit(channel)))
    recording = from_columns(columns, settings, settings.sfreq or _rate(eeg) or None, stamps=stamps)
    if recording.origin is None:
        # Even where the stated rate is wrong, only the stamps can place the markers.
        own = np.maximum.accumulate(stamps[: recording.signal.shape[1]])
        recording = replace(recording, times=own - own[0], origin=own[0])

    others = [stream for stream in streams if stream is not eeg and _may_mark(stream)]
    named = [stream for stream in others if _text(stream, "name") == settings.marker_column]
    candidates = [
        (markers, recording.rows_at(stream["time_stamps"][at] - recording.origin))
        for stream in named or others
        for markers, at in _events(stream)
    ]
    if not named and any(holds_markers(name, settings) for name in names):
        assert recording.samples is not None
        candidates.insert(0, (recording.markers or (), recording.samples))
        candidates = candidates[:1] if settings.marker_column else candidates
    markers, samples = most_fitting(candidates, settings)
    kinds = [channel.get("type", "").lower() for channel in described]
    typed = [n for n, kind in zip(names, kinds, strict=True) if kind and not is_eeg(kind)]
    return replace(
        recording,
        markers=markers,
        samples=samples,
        other_channels=(*recording.other_channels, *(typed if len(typed) < len(names) else ())),
        notes=(*notes, *(n for n in recording.notes if not (named and n.startswith("no column")))),
    )


def scaling_factor(text: str, channel: str) -> float:
    """Return what a channel's description says that its raw numbers are to be multiplied by."""
    with suppress(ValueError):
        factor = float(text.strip().replace(",", ".") or 1)
        if math.isfinite(factor) and factor != 0:
            return factor
    raise EegtlError(f"The scaling_factor of channel {channel!r} cannot be {text!r}.")


def _load(path: Path) -> tuple[list[Any], tuple[str, ...]]:
    """Return the streams that hold samples, on the recorder's clock, and any note of damage."""
    import pyxdf

    errors = []

    def note(record: logging.LogRecord) -> bool:
        errors.append(record.levelno >= logging.ERROR)
        return False

    logger = logging.getLogger("pyxdf.pyxdf")
    logger.addFilter(note)
    try:
        # pyxdf's own smoothing would spread a short loss over the samples around it.
        streams, _ = pyxdf.load_xdf(str(path), dejitter_timestamps=False)
    finally:
        logger.removeFilter(note)
    notes = ("the file is truncated or damaged; what could be read is used.",) * any(errors)
    return [stream for stream in streams if len(stream["time_stamps"])], notes


def _eeg_stream(streams: list[Any], settings: DataSettings) -> Any:
    def described(some: list[Any]) -> str:
        return listing(f"{_text(stream, 'name')} ({_text(stream, 'type')})" for stream in some)

    numeric = [stream for stream in streams if isinstance(stream["time_series"], np.ndarray)]
    if settings.stream is not None:
        found = [stream for stream in numeric if _text(stream, "name") == settings.stream]
        # A headset may give one name to its EEG and to its other sensors.
        found = [stream for stream in found if is_eeg(_text(stream, "type"))] or found
    else:
        found = [stream for stream in numeric if is_eeg(_text(stream, "type"))]
        found = [stream for stream in found if _rate(stream)] or found
        found = found or [stream for stream in numeric if not _may_mark(stream)]
    if len(found) != 1:
        raise EegtlError(
            f"Expected one EEG stream{f' called {settings.stream!r}' * bool(settings.stream)}, and "
            f"the file has {described(streams)}. Name it in data.stream."
        )
    return found[0]


def is_eeg(kind: str) -> bool:
    """Tell whether the type of an LSL stream, or of a channel, stands for EEG."""
    return kind.lower() in ("eeg", "exg")


def may_mark(kind: str, sfreq: float) -> bool:
    """Tell by its type and rate whether an LSL stream may hold markers."""
    return not sfreq or any(word in kind.lower() for word in ("mark", "trig", "stim", "event"))


def _may_mark(stream: Any) -> bool:
    return may_mark(_text(stream, "type"), _rate(stream))


def _events(stream: Any) -> list[Events]:
    """Return each channel's markers with their positions in the stream."""
    # Some apps state a rate for markers that they send one by one.
    is_sampled = 0 < _rate(stream) * np.ptp(stream["time_stamps"]) < 2 * len(stream["time_stamps"])
    found = []
    for values in np.array(stream["time_series"], dtype=object).T:
        at = steps(values, idle=0) if is_sampled else np.arange(len(values))
        found.append((tuple(map(as_text, values[at])), at))
    return found


def _channels(stream: Any) -> list[dict[str, str]]:
    n_chans = stream["time_series"].shape[1]
    with suppress(KeyError, IndexError, TypeError):
        listed = stream["info"]["desc"][0]["channels"][0]["channel"]
        if len(listed) == n_chans:
            return [
                {key: own[0].strip() for key, own in channel.items() if isinstance(own[0], str)}
                for channel in listed
            ]
    return [{}] * n_chans


def _unit(channel: dict[str, str]) -> str | None:
    with suppress(EegtlError):
        return parse_unit(channel.get("unit", ""))
    return None


def _text(stream: Any, key: str) -> str:
    return str((stream["info"].get(key) or [""])[0] or "")


def _rate(stream: Any) -> float:
    return float(_text(stream, "nominal_srate") or 0)
