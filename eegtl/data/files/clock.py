"""What a recording's time stamps say: the rate, when each sample was taken, and what is missing.

A stamp is the sample's time plus a delay. Wireless links deliver in bursts, so the delay swings,
but it always returns to its floor. Lost samples and pauses raise that floor for good.
"""

from dataclasses import dataclass

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.errors import EegtlError

_USUAL_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 1000, 1024, 2000, 2048)
# Seconds: no burst takes longer, and no jitter runs further back.
LONGEST_BURST = 1.5
_SET_BACK = -0.5
# Stamps that are less than this share of a sample apart belong to one burst.
WITHIN_BURST = 0.3
# Seconds within which a late link has caught up.
_HORIZON = 3.0
_COUNTER_PERIODS = (128, 256, 65536)
_LARGEST_PACKET = 64
_LOWEST_RATE = 5
_GAPS_TO_DOUBT = 20


@dataclass(frozen=True, eq=False)
class Timing:
    """See `Recording` for the fields."""

    sfreq: float
    times: FloatArray | None = None
    gaps: IntArray | None = None
    origin: float | None = None
    notes: tuple[str, ...] = ()


def read_clock(stamps: FloatArray | None, slots: IntArray, stated: float | None) -> Timing:
    """Return the timing of a recording's rows.

    Parameters
    ----------
    stamps : array, shape (n_rows,), or None
        In seconds; NaN where a row has none.
    slots : array, shape (n_rows,)
        The rows' numbers, skipping those that a counter shows to be lost; see `counted_slots`.
    stated : float or None
        The rate that the file or the user states. It wins over the clock's.
    """
    counted = np.flatnonzero(np.diff(slots) > 1) + 1
    gaps = np.column_stack([counted, counted])
    notes: tuple[str, ...] = ()
    fit = None if stamps is None else _fit(stamps, slots)
    if fit is not None and stated is not None and abs(error := stated * fit[0] - 1) > 0.01:
        notes += (
            f"read at {stated:g} Hz, although its clock gives {1 / fit[0]:.0f} Hz. "
            f"{'Either samples are missing, or the' if error > 0 else 'The'} rate is wrong: "
            "check data.sfreq.",
        )
        fit = None if abs(error) > 0.2 else fit
    times: FloatArray
    if fit is None:
        if stated is None:
            raise EegtlError("There is no rate, and no time column that gives it. Set data.sfreq.")
        period, times, origin, sfreq = 1 / stated, slots / stated, None, stated
    elif stated is None and fit[0] > 1 / _LOWEST_RATE:
        raise EegtlError(
            f"The rows are {fit[0]:.2g} s apart, so they are summaries and not the EEG itself. "
            "Let the app record every sample."
        )
    else:
        period, times, origin, found = fit
        gaps, sfreq = (
            np.unique(np.vstack([gaps, found]), axis=0),
            stated or _usual(1 / period, 0.01),
        )
        sfreq = sfreq or round(1 / period, 1)
        if stated is None and len(gaps) > _GAPS_TO_DOUBT:
            notes += (f"with so many gaps, {sfreq:g} Hz is uncertain. State it as data.sfreq.",)
    if not sfreq < 1e7:
        raise EegtlError(f"The rate cannot be {sfreq:g} Hz. Set data.sfreq.")
    if len(gaps):
        notes += (gap_note(times, gaps, period),)
    return Timing(sfreq, times, gaps, origin, notes)


def gap_note(times: FloatArray, gaps: IntArray, period: float) -> str:
    """Return the warning for a recording with gaps."""
    seconds = np.sum(np.diff(times)[np.unique(gaps[:, 0]) - 1] - period)
    return (
        f"samples are missing: {len(gaps)} gap(s), {seconds:.3g} s in all, the first at "
        f"{times[gaps[0, 0] - 1]:.1f} s. Trials across a gap are left out."
    )


def in_seconds(clock: FloatArray) -> FloatArray | None:
    """Return a column of s, ms, µs or ns in seconds, or None if it does not run forward."""
    stamps = clock[np.isfinite(clock)]
    span = min(len(stamps) // 5 + 1, 4096)
    if len(stamps) <= span:
        return None
    spans = stamps[span:] - stamps[:-span]
    if np.mean(np.diff(stamps) < 0) > 0.45 or not (spans > 0).any():
        return None
    # A clock that starts anew with each trial gains nothing over a long span.
    ticks = np.diff(stamps)
    tick = max(np.median(spans) / span, np.median(ticks)) or np.mean(ticks[ticks >= 0])
    # EEG is sampled at 20 Hz to 20 kHz, which leaves one reading.
    per_row = tick * len(stamps) / len(clock)
    return clock / 1000.0 ** np.ceil(np.log10(per_row * 20) / 3)


def unix_seconds(values: np.ndarray) -> FloatArray | None:
    """Return dates from 2001 to 2064, as seconds since 1970 or finer, in seconds; else None."""
    middle = values[len(values) // 2] if values.dtype.kind == "f" else 0
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e9 <= middle / per_second < 3e9:
            # Some apps write zero in a row that they have no stamp for.
            return np.where(np.abs(values / middle - 1) < 0.1, values / per_second, np.nan)
    return None


def counted_slots(counter: FloatArray) -> IntArray | None:
    """Return each row's number by a counter of samples or packets, or None if it is no counter."""
    if len(counter) < 3 or not np.isfinite(counter).all():
        return None
    starts = np.flatnonzero(np.diff(counter, prepend=np.nan))
    values, lengths = counter[starts], np.diff(starts, append=len(counter))
    packet = int(np.median(lengths))
    if packet > _LARGEST_PACKET or len(values) < 3 or np.mean(lengths == packet) < 0.7:
        return None
    if np.sum(values[1:] - values[:-1] == values.min() - values.max()) >= 3:
        # A value that no round shows is not in use: the Ganglion goes from 0 to 101.
        values = np.unique(values, return_inverse=True)[1].astype(np.float64)
    steps = np.diff(values)
    # With two boards chained, OpenBCI counts in twos.
    step = np.median(steps)
    if step not in (1, 2) or np.mean(steps == step) < 0.7 or np.any(steps % step):
        return None
    span = np.ptp(values) + step
    if span in _COUNTER_PERIODS or 2 * np.sum(steps == step - span) > np.sum(steps < 0):
        steps = steps % span
    lost = np.zeros(len(counter), np.int64)
    lost[starts[1:]] = packet * np.clip(steps // step - 1, 0, 2**32)
    lost[1] = 0  # a board's first row is often left over from before the recording
    return np.arange(len(counter)) + np.cumsum(lost)


def _usual(rate: float, tolerance: float) -> float:
    """Return the usual rate that `rate` is within a share `tolerance` of, or else 0."""
    nearest = min(_USUAL_RATES, key=lambda usual: abs(usual - rate))
    return float(nearest) * bool(abs(rate / nearest - 1) < tolerance)


def _fit(stamps: FloatArray, slots: IntArray) -> tuple[float, FloatArray, float, IntArray] | None:
    """Return the sampling period, each row's time, the stamp of time zero, and the gaps."""
    from scipy.ndimage import minimum_filter1d

    rows = np.flatnonzero(np.isfinite(stamps))
    ticks, counts = np.diff(stamps[rows]), np.diff(slots[rows])
    ticks[ticks < -86_000] += 86_400  # a time of day, at midnight
    running = (ticks > _SET_BACK) & (ticks < LONGEST_BURST)
    if ticks[running].sum() <= 0:
        return None
    mean_tick = ticks[running].sum() / counts[running].sum()
    restarts = rows[1:][ticks <= _SET_BACK]
    ticks = np.where(ticks <= _SET_BACK, mean_tick * counts, ticks)
    # The last sample of a burst has waited least.
    is_last = ticks >= WITHIN_BURST * mean_tick * counts
    anchors = rows[:-1][is_last]
    if len(anchors) < 2:
        return None
    time, slot = (np.cumsum(ticks) - ticks)[is_last], slots[anchors]
    period, packet = float(np.median(np.diff(time) / np.diff(slot))), np.median(np.diff(slot))
    # A short look ahead bears a rough period, which the stretches between the gaps then refine.
    for seconds in (0, _HORIZON, _HORIZON):
        if period <= 0:
            return None
        delay = time - slot * period
        ahead = max(8, round(seconds / (period * np.mean(np.diff(slot)))))
        floor = minimum_filter1d(delay, ahead, mode="nearest", origin=-(ahead // 2))
        jitter = max(_quantile(delay - floor, 0.9), _quantile(np.abs(np.diff(delay)), 0.7))
        tolerance = max(0.6 * period, 2 * jitter)
        rises = np.diff(floor) > tolerance
        if seconds and packet >= 4:
            # Stamps of arrival are only ever late, so their floor is far steadier than they are.
            rises[:-ahead] |= np.diff(floor)[:-ahead] > 0.45 * packet * period
        stretch = np.concatenate([[0], np.cumsum(rises)])
        period += _slope(slot, delay, stretch)
        # A link's own beat looks like a faster rate with regular losses, but not like a usual one.
        if period > 0 and _usual(1 / mean_tick, 0.004) and not _usual(1 / period, 0.01):
            period = mean_tick
    level = _means(floor, stretch)
    # Whole packets get lost, which tells a gap's length better than its stamps do.
    lost = np.diff(level, prepend=level[0]) / period
    packets = np.rint(lost / packet) * packet
    exact = np.abs(lost - packets) * period < tolerance / 2
    skipped = np.cumsum(np.where(exact, packets, lost))
    # Losses too small to place still move the floor, and later events must not shift.
    wander = np.where(np.abs(floor - level) > tolerance, floor - level, 0)
    period = _slope(slot + skipped, time - wander, np.cumsum(~exact)) or period
    if period <= 0:
        return None
    following = np.repeat(
        np.arange(len(anchors)), np.diff(anchors[:-1], prepend=-1, append=len(slots) - 1)
    )
    times = np.maximum.accumulate(
        (slots + skipped[following]) * period + wander[following] - wander[0]
    )
    # A burst that is shorter than the others lost samples somewhere within.
    first, last = anchors[:-1][rises] + 1, anchors[1:][rises]
    within = np.diff(slot)[rises] < packet
    gaps = np.column_stack([first, np.where(within, last, first)])
    origin = float(np.median(stamps[anchors] - times[anchors]))
    return period, times, origin, np.vstack([gaps, np.column_stack([restarts, restarts])])


def _quantile(values: FloatArray, share: float) -> float:
    # A prime stride keeps in step with no packet.
    return float(np.quantile(values[:: 13 if len(values) > 50_000 else 1], share))


def _slope(x: np.ndarray, y: FloatArray, groups: IntArray) -> float:
    """Return the slope of the best lines through the groups, each at a height of its own."""
    centred = x - _means(x, groups)
    return float(centred @ y / (centred @ centred)) if centred.any() else 0.0


def _means(values: np.ndarray, groups: IntArray) -> FloatArray:
    """Return each value's group mean; a group is a run of equal numbers."""
    starts = np.append(0, np.flatnonzero(groups[1:] != groups[:-1]) + 1)
    lengths = np.diff(starts, append=len(groups))
    return np.repeat(np.add.reduceat(values, starts) / lengths, lengths)
