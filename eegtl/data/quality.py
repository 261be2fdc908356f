"""Faults of an unfiltered signal: channels that stand still, and rows of zeros.

The functions take samples along the last axis and channels along the one before, so they serve a
recording, cut trials and a stream's last seconds alike. `rows` limits them to some channels.
"""

from collections.abc import Sequence

import numpy as np

from eegtl.arrays import FloatArray, IntArray

# No live electrode repeats one value for this long.
_STUCK_SECONDS = 0.1
_STUCK_SAMPLES = 8
# A channel that stands still for more than this share of the time is of no use.
DEAD_SHARE = 0.5
# A dropout up to this long can be bridged by the sample before it.
BRIDGE_SECONDS = 0.02


def runs(mask: np.ndarray) -> tuple[IntArray, IntArray]:
    """Return where each stretch of True starts, and where it stops (excluded)."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def stuck_samples(sfreq: float) -> int:
    """Return how often a value must repeat for its channel to count as standing still."""
    return max(_STUCK_SAMPLES, round(_STUCK_SECONDS * sfreq))


def longest_bridge(sfreq: float) -> int:
    """Return how many rows of zeros in a row are bridged, in a file and in a stream."""
    return max(1, int(BRIDGE_SECONDS * sfreq))


def stuck_share(signal: FloatArray, sfreq: float, rows: Sequence[int] | None = None) -> FloatArray:
    """Return the share of the time in which each channel is flat or at its rail.

    Parameters
    ----------
    signal : array, shape (n_chans, n_samples) or (n_trials, n_chans, n_times)
        Unfiltered. Rows of zeros and NaN count for nothing, so that they hide no railed channel.

    Returns
    -------
    array, shape (n_chans,)
    """
    shares = []
    zero = zero_rows(signal, rows)
    real = ~zero | zero.all()
    for row in range(signal.shape[-2]) if rows is None else rows:
        channel = signal[..., row, :]
        values = channel[np.isfinite(channel) & real]
        starts, stops = runs(values[1:] == values[:-1])
        lengths = stops - starts + 1
        stuck = lengths[lengths >= min(stuck_samples(sfreq), len(values))]
        shares.append(stuck.sum() / max(len(values), 1))
    return np.array(shares)


def dead_channels(signal: FloatArray, sfreq: float) -> np.ndarray:
    """Tell, shape (n_chans,), which channels are flat, railed or NaN for most of the time."""
    missing = ~np.isfinite(np.moveaxis(signal, -2, 0).reshape(signal.shape[-2], -1))
    return (stuck_share(signal, sfreq) > DEAD_SHARE) | (missing.mean(axis=1) > DEAD_SHARE)


def zero_rows(signal: FloatArray, rows: Sequence[int] | None = None) -> np.ndarray:
    """Tell which samples are zero in every channel: what some amplifiers write for a lost one.

    The result lacks the axis of the channels. With one channel, a zero is just a value.
    """
    first, *others = range(signal.shape[-2]) if rows is None else rows
    zero = (signal[..., first, :] == 0) & bool(others)
    for row in others:
        if zero.any():
            zero &= signal[..., row, :] == 0
    return zero


def dropouts(signal: FloatArray, rows: Sequence[int] | None = None) -> tuple[IntArray, IntArray]:
    """Return the starts and stops of the rows of zeros that stand for lost samples.

    Zeros that few coarse channels reach by chance do not, nor does padding at either end of a
    recording, shape (n_chans, n_samples), that the signal runs into without a step.
    """
    zero = zero_rows(signal, rows)
    starts, stops = runs(zero)
    if not zero.any() or zero.all():
        return starts[:0], stops[:0]
    real = np.flatnonzero(~zero)
    picked = np.arange(len(signal))[:, None] if rows is None else np.array(rows)[:, None]
    sample = real[:: 1 + len(real) // 20_000]
    chance = np.prod(np.mean(signal[picked, sample] == 0, axis=1))
    lost = len(zero) * chance ** (stops - starts) < 0.01
    with np.errstate(invalid="ignore"):
        usual_step = np.nanmedian(
            np.abs(signal[picked, sample] - signal[picked, sample - 1]), axis=1
        )
    for run, at_end, neighbour in ((0, zero[0], real[0]), (-1, zero[-1], real[-1])):
        if at_end and np.mean(np.abs(signal[picked[:, 0], neighbour]) > 50 * usual_step) < 0.5:
            lost[run] = False
    return starts[lost], stops[lost]
