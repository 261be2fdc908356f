"""What real amplifiers' programs do to their streams, as changes to a perfect broadcast."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from eegtl.data.channels import numbered_names
from eegtl.data.flashes import split_flash
from eegtl.data.names import natural_key
from eegtl.decoding.live.broadcast import Broadcast, Feed
from eegtl.decoding.live.source import Source
from eegtl.errors import EegtlError, check_choice

# Seconds: the mean delay of a packet, and between two samples that are pushed in one loop.
_ARRIVAL_JITTER, _PUSH = 0.001, 2e-5
_MUSE_PACKET, _WRONG_RATE_CHUNK = 12, 32
_TRIGGER_SECONDS = 0.01
_UNIX_TIME = 1.7e9


def bursts(broadcast: Broadcast, size: float) -> Broadcast:
    """Wearable Sensing, pyOpenBCI: each sample of a burst is stamped when the burst arrives."""
    eeg = broadcast.eeg
    last, behind = _packets(eeg, round(size))
    delays = np.random.default_rng(0).exponential(_ARRIVAL_JITTER, len(last))
    arrived = eeg.stamps[last] + delays[last]
    sent = np.maximum.accumulate(arrived)
    return replace(broadcast, eeg=replace(eeg, stamps=arrived - _PUSH * behind, sent=sent))


def early_clock(broadcast: Broadcast, error: float) -> Broadcast:
    """muse-lsl: stamps come from a running fit, whose period is at first `error` too long."""
    eeg = broadcast.eeg
    last, _ = _packets(eeg, _MUSE_PACKET)
    elapsed = eeg.stamps - eeg.stamps[0]
    # The fit settles in about two seconds.
    stamps = eeg.stamps + elapsed * error * np.exp(-2 * elapsed[last] ** 2 / 1.5)
    return replace(broadcast, eeg=replace(eeg, stamps=stamps, sent=eeg.sent[last]))


def wrong_rate(broadcast: Broadcast, error: float) -> Broadcast:
    """The true rate is `error` below the stated one, by which LSL stamps within each chunk."""
    eeg = broadcast.eeg
    source = replace(eeg.source, sfreq=eeg.source.sfreq / (1 - error))
    last, behind = _packets(eeg, _WRONG_RATE_CHUNK)
    stamps = eeg.stamps[last] - behind / source.sfreq
    return replace(broadcast, eeg=replace(eeg, source=source, stamps=stamps, sent=eeg.sent[last]))


def shared_name(broadcast: Broadcast, _: float) -> Broadcast:
    """muse-lsl: other sensors have the EEG's name and source id, and another type."""
    eeg, others = broadcast.eeg, []
    for kind, sfreq in (("ACC", 52.0), ("PPG", 64.0)):
        source = Source(name=eeg.source.name, kind=kind, n_chans=3, sfreq=sfreq)
        source = replace(source, source_id=eeg.source.source_id)
        stamps = np.arange(0, eeg.sent[-1], 1 / sfreq)
        others.append(Feed(source, np.zeros((len(stamps), 3), np.float32), stamps, stamps))
    return replace(broadcast, others=(*broadcast.others, *others))


def scaled(broadcast: Broadcast, step: float) -> Broadcast:
    """BrainAmp: int16 without the offset, and `scaling_factor` in each channel's description."""
    eeg = broadcast.eeg
    present = np.ma.masked_invalid(eeg.values)
    counts = ((present - np.ma.median(present, axis=0)) / step).filled(0)
    values = np.rint(counts).clip(-(2**15), 2**15 - 1).astype(np.int16)
    source = replace(eeg.source, ch_names=_names(eeg), factors=(f"{step:g}",) * values.shape[1])
    return replace(broadcast, eeg=replace(eeg, source=source, values=values))


def trigger_channel(broadcast: Broadcast, _: float) -> Broadcast:
    """LiveAmp: the markers are codes in a channel of the EEG stream, which is -1 when idle."""
    broadcast = integer_markers(broadcast, 0)
    eeg, markers = broadcast.eeg, _markers(broadcast)
    own = eeg.source
    codes = np.full(len(eeg.stamps), -1, eeg.values.dtype)
    starts = np.searchsorted(eeg.stamps, markers.stamps - 0.5 / own.sfreq)
    length = max(round(_TRIGGER_SECONDS * own.sfreq), 1)
    for start, code in zip(starts, markers.values[:, 0], strict=True):
        codes[start : start + length] = code
    source = replace(
        own,
        n_chans=own.n_chans + 1,
        ch_names=(*_names(eeg), "DeviceTrigger"),
        units=own.units and (*own.units, ""),
        factors=own.factors and (*own.factors, "1"),
    )
    eeg = replace(eeg, source=source, values=np.column_stack([eeg.values, codes]))
    return replace(broadcast, eeg=eeg, markers=None)


def marker_channels(broadcast: Broadcast, _: float) -> Broadcast:
    """Emotiv: a marker has three numbers, which are a time, its code and a time."""
    broadcast = integer_markers(broadcast, 0)
    markers = _markers(broadcast)
    names = ("MarkerTime", "MarkerValue", "CurrentTime")
    times = _UNIX_TIME + markers.stamps
    values = np.column_stack([times, markers.values[:, 0], times + 0.002])
    source = replace(markers.source, n_chans=3, ch_names=names)
    return replace(broadcast, markers=replace(markers, source=source, values=values))


def integer_markers(broadcast: Broadcast, _: float) -> Broadcast:
    """OpenViBE: markers are integers. Their names are numbered from 1, unless they are such."""
    markers = _markers(broadcast)
    if markers.source.numeric:
        return broadcast
    names = [split_flash(text)[0] for text in markers.values[:, 0]]
    distinct = sorted(set(names), key=natural_key)
    codes = {name: code for code, name in enumerate(distinct, start=1)}
    if all(name.isdecimal() and 0 < int(name) < 2**15 for name in distinct):
        codes = {name: int(name) for name in distinct}
    values = np.array([codes[name] for name in names], np.int32).reshape(-1, 1)
    markers = replace(markers, source=replace(markers.source, numeric=True), values=values)
    return replace(broadcast, markers=markers, codes=codes)


# Each with its default amount and the range of that, if it has one. They apply in this order.
_HABITS: dict[str, tuple[Callable[[Broadcast, float], Broadcast], tuple[float, ...]]] = {
    "scaled": (scaled, (0.1, 1e-6, 1e3)),
    "integer-markers": (integer_markers, ()),
    "marker-channels": (marker_channels, ()),
    "trigger-channel": (trigger_channel, ()),
    "wrong-rate": (wrong_rate, (0.04, -0.5, 0.5)),
    "early-clock": (early_clock, (0.3, -0.9, 10)),
    "bursts": (bursts, (25, 1, 10_000)),
    "shared-name": (shared_name, ()),
}
HABITS = tuple(_HABITS)


def with_habits(broadcast: Broadcast, habits: Sequence[str]) -> Broadcast:
    """Apply habits that are given as `NAME` or `NAME=AMOUNT`."""
    amounts = dict(map(_parsed, habits))
    if {"marker-channels", "trigger-channel"} <= amounts.keys():
        raise EegtlError("With the habit trigger-channel, there is no stream for marker-channels.")
    for name, (habit, _) in _HABITS.items():
        if name in amounts:
            broadcast = habit(broadcast, amounts[name])
    return broadcast


def _parsed(habit: str) -> tuple[str, float]:
    name, given, text = habit.partition("=")
    check_choice("habit", name, _HABITS)
    limits = _HABITS[name][1]
    if not given:
        return name, limits[0] if limits else 0.0
    if not limits:
        raise EegtlError(f"The habit {name} takes no amount.")
    default, lowest, highest = limits
    try:
        amount = float(text)
    except ValueError:
        amount = np.nan
    if not lowest <= amount <= highest:
        raise EegtlError(
            f"The habit {name} takes a number from {lowest:g} to {highest:g}, as in "
            f"{name}={default:g}."
        )
    return name, amount


def _packets(eeg: Feed, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the last sample of each sample's packet, and how far ahead that is."""
    rows = np.arange(len(eeg.stamps))
    # No packet spans the gap between two runs.
    gaps = np.flatnonzero(np.diff(eeg.stamps) > 1.0) + 1
    edges = np.concatenate([[0], gaps, [len(rows)]])
    run = np.searchsorted(gaps, rows, side="right")
    into_packet = (rows - edges[run]) % size
    last = np.minimum(rows - into_packet + size, edges[run + 1]) - 1
    return last, last - rows


def _names(eeg: Feed) -> tuple[str, ...]:
    return eeg.source.ch_names or numbered_names(eeg.source.n_chans)


def _markers(broadcast: Broadcast) -> Feed:
    assert broadcast.markers is not None, "only the last habit of markers takes their stream away"
    return broadcast.markers
