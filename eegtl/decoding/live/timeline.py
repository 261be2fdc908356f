"""From timestamps to sample numbers: jitter is smoothed out, and lost samples become NaN.

A sample that is late may only be late. Samples were lost if all that follow stay late too. If they
grow ever later or earlier, the sampling period was misjudged, and it is measured again.
"""

import warnings
from collections import deque

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.decoding.live.bursts import Bursts
from eegtl.errors import EegtlError

# All in seconds of signal.
_FIRST_LOOK = 2.0
_CONFIRMATION = 0.5
_FITTED = 20.0
# A longer gap is shortened to this. Its last half keeps its scale, for the markers there.
_LONGEST_GAP = 60.0
# A few bursts say little of how their arrival jitters, so this much is always allowed.
_BURST_JITTER = 0.03
# The share by which the rate may differ from the stated one without a warning, as in files.
_RATE_ERROR = 0.01


class Timeline:
    """Turns stamped chunks into an evenly sampled signal, and knows each sample's time.

    Parameters
    ----------
    sfreq : float
        The stated rate. The timestamps' own is followed, so clocks may drift.
    memory : float
        For how many seconds of signal the times are kept.
    """

    def __init__(self, sfreq: float, memory: float) -> None:
        self.n_samples = self.n_lost = 0
        self._sfreq, self._memory = sfreq, memory * sfreq
        self._period = 1 / sfreq
        self._next: float | None = None  # when the next sample is due
        self._held: list[tuple[FloatArray, FloatArray]] = []
        self._starting = True
        self._bursts = Bursts(sfreq)
        # Until this sample, stamps that leave the line cast doubt on the line.
        self._unproven_until = self._drawn_at = 0
        self._rate_named = False
        # Pairs of a sample and its smoothed time, between which time runs evenly.
        self._knots = np.empty((2, 0))
        self._line_start: int | None = None  # the sample from which the present line holds
        self._jitters: deque[float] = deque([0.0], maxlen=8)
        self._tolerance = 0.0
        self._unjudged: list[FloatArray] = []
        self._n_unjudged = 0
        # Pairs of a sample and its timestamp, for the line through them.
        self._fitted = np.empty((2, 0))
        self._unfitted: list[FloatArray] = []
        self._refit_at = 0

    @property
    def end(self) -> float:
        """The time up to which markers can be placed; none can while the clock is in doubt."""
        return -np.inf if self._starting or self._held else float(self._knots[1, -1])

    def sample_at(self, time: float) -> int | None:
        """Return the sample nearest to `time`, or None if that is before all that is kept."""
        samples, times = self._knots
        if time < times[0] - self._period / 2:
            return None
        return round(float(np.interp(time, times, samples)))

    def time_of(self, sample: int) -> float:
        return float(np.interp(sample, *self._knots))

    def restart(self) -> None:
        """The source went away, and may return with another clock."""
        self._starting, self._held, self._unjudged, self._n_unjudged = True, [], [], 0
        self._bursts = Bursts(self._sfreq)

    def add(self, signal: FloatArray, times: FloatArray) -> list[FloatArray]:
        """Take samples, shape (n_chans, n_samples), and return those whose place is now sure."""
        signal, times = self._bursts.spread(signal, times, self._period)
        if not len(times):
            return []
        if self._held:
            self._held.append((signal, times))
            signal = np.hstack([each for each, _ in self._held])
            new, times = times, np.hstack([each for _, each in self._held])
        else:
            new = times
        self._held, pieces = [], []
        if self._starting:
            if len(times) < _FIRST_LOOK * self._sfreq:
                self._held = [(signal, times)]
                return []
            pieces += self._start(times, len(signal))
            self._unproven_until = self.n_samples + round(_FITTED * self._sfreq)
        else:
            self._judge_jitter(new)
        while len(times):
            assert self._next is not None
            lateness = times - (self._next + self._period * np.arange(len(times)))
            on_time = np.abs(lateness) <= self._tolerance
            if count := self._n_in_place(on_time):
                self._accept(times[:count], on_time[:count])
                pieces.append(signal[:, :count])
                signal, times = signal[:, count:], times[count:]
                continue
            unproven = self.n_samples < self._unproven_until
            if not self._lasts(times, _FIRST_LOOK if unproven else _CONFIRMATION):
                self._held = [(signal, times)]
                break
            if unproven:
                pieces += self._start(times, len(signal))
            else:
                # Further losses only add to the lateness.
                near = lateness[: round(_CONFIRMATION * self._sfreq) + 1]
                near = near[np.abs(near - near[0]) <= self._tolerance]
                pieces += self._jump(float(np.median(near)), len(signal))
            soon = self.n_samples + round(2 * _FIRST_LOOK * self._sfreq)
            self._unproven_until = max(self._unproven_until, soon)
            self._accept(times[:1], np.zeros(1, bool))
            pieces.append(signal[:, :1])
            signal, times = signal[:, 1:], times[1:]
        return pieces

    def _n_in_place(self, on_time: np.ndarray) -> int:
        """Return how many samples are on time, or came before one that is."""
        found = np.flatnonzero(on_time[: round(_FITTED * self._sfreq)])
        return int(found[-1]) + 1 if len(found) else 0

    def _lasts(self, times: FloatArray, seconds: float) -> bool:
        """Whether enough time has passed, so that a burst after a stall would have caught up."""
        needed = max(seconds * self._sfreq, 3 * self._bursts.size)
        spread = times[-1] - times[0] >= needed * self._period
        return len(times) >= needed and (spread or len(times) >= 10 * needed)

    def _start(self, times: FloatArray, n_chans: int) -> list[FloatArray]:
        """Draw a new line through the next stamps, and return any gap before it."""
        times = times[: int(np.ceil(_FIRST_LOOK * self._sfreq))]
        lag = max(len(times) // 4, 1)
        period = _measured_period(times, lag, self._sfreq)
        if not period > 0:
            raise EegtlError("The timestamps of the signal do not advance.")
        tilt = abs(period - self._period)
        self._period = period
        self._jitters.clear()
        self._unjudged, self._n_unjudged = [], 0
        self._judge_jitter(times)
        first = float(np.median(times[:lag] - self._period * np.arange(lag)))
        at_pace = abs(np.median(np.diff(times[:10])) / period - 1) < _RATE_ERROR
        exact = at_pace and self._jitters[0] <= period / 2
        if exact and abs(first - times[0]) > self._tolerance:
            first = float(times[0])  # samples were lost right at the start
        self._fitted, self._unfitted, self._refit_at = np.empty((2, 0)), [], 0
        self._drawn_at = self.n_samples
        same_source, self._starting = not self._starting, False
        if self._next is None:
            self._next = first
            return []
        # How far the old line may have strayed by its wrong slope alone.
        strayed = 1.5 * self._tolerance + tilt * len(times)
        if not same_source or abs(first - self._next) > strayed:
            return self._jump(first - self._next, n_chans)
        if tilt > _RATE_ERROR * period:
            warnings.warn(
                "The signal's timestamps changed their pace, as some do at first. Markers of the "
                "last seconds may be misplaced.",
                stacklevel=2,
            )
        self._next, self._line_start = first, None
        return []

    def _judge_jitter(self, times: FloatArray) -> None:
        """A loss makes timestamps later. By as much as they fall back again, they jitter."""
        self._unjudged.append(times)
        self._n_unjudged += len(times)
        if self._n_unjudged >= _FIRST_LOOK * self._sfreq:
            lateness = np.hstack(self._unjudged) - self._period * np.arange(self._n_unjudged)
            self._jitters.append(float(np.max(np.maximum.accumulate(lateness) - lateness)))
            self._unjudged, self._n_unjudged = [], 0
            usual = sorted(self._jitters)[3 * (len(self._jitters) - 1) // 4]
            half_a_burst = min(self._bursts.size * self._period / 2, _BURST_JITTER)
            self._tolerance = max(self._period / 2, half_a_burst, usual)

    def _jump(self, seconds: float, n_chans: int) -> list[FloatArray]:
        """Move the clock, and return the gap that keeps a window from spanning the jump."""
        assert self._next is not None
        self._next += seconds
        self._line_start = None
        n_lost, longest = round(seconds / self._period), round(_LONGEST_GAP * self._sfreq)
        if n_lost > 0:
            self.n_lost += n_lost
            warnings.warn("Samples were lost. Trials that span them get no decision.", stacklevel=2)
        elif n_lost < 0:
            warnings.warn("The signal's timestamps jumped back.", stacklevel=2)
        size = min(n_lost, longest) if n_lost >= 0 else 1
        self._knots = self._knots[:, self._knots[1] < self._next - self._period / 2]
        self.n_samples += size
        if n_lost > longest:
            self._add_knot(self.n_samples - longest // 2, self._next - longest // 2 * self._period)
        self._fitted = np.hstack([self._fitted, *self._unfitted])
        self._fitted[1] += seconds - size * self._period
        self._unfitted = []
        return [np.full((n_chans, size), np.nan, np.float32)] if size else []

    def _accept(self, times: FloatArray, on_time: np.ndarray) -> None:
        assert self._next is not None
        samples = self.n_samples + np.arange(len(times))
        self._unfitted.append(np.array([samples[on_time], times[on_time]]))
        self.n_samples += len(times)
        self._next += len(times) * self._period
        if self.n_samples >= self._refit_at:
            self._refit()
        if self._line_start is None:
            self._line_start, ends = int(samples[0]), {samples[0], samples[-1]}
        else:  # the line grows longer, so its end moves
            self._knots = self._knots[
                :, : np.searchsorted(self._knots[0], self._line_start, "right")
            ]
            ends = {samples[-1]}
        for sample in sorted(ends):
            self._add_knot(sample, self._next - (self.n_samples - sample) * self._period)

    def _refit(self) -> None:
        self._refit_at = self.n_samples + round(_CONFIRMATION * self._sfreq)
        self._line_start = None
        fitted, self._unfitted = np.hstack([self._fitted, *self._unfitted]), []
        # A clock may need its first seconds to settle, so a young line forgets its older half.
        age = self.n_samples - self._drawn_at
        span = np.clip(age / 2, _FIRST_LOOK * self._sfreq, _FITTED * self._sfreq)
        self._fitted = fitted[:, fitted[0] >= self.n_samples - span]
        if self._fitted.shape[1] < _CONFIRMATION * self._sfreq + 2:
            return
        centre = self._fitted.mean(axis=1)
        samples, times = self._fitted - centre[:, None]
        period = float(samples @ times / (samples @ samples))
        # A slope that jitter could explain is no evidence against the stated rate.
        stated = abs(period - 1 / self._sfreq) * np.ptp(samples) < max(self._jitters) / 2
        if period > 0:
            self._period = 1 / self._sfreq if stated else period
            self._next = float(centre[1] + (self.n_samples - centre[0]) * self._period)
        if len(samples) > 2 * _FIRST_LOOK * self._sfreq:
            self._check_rate()

    def _check_rate(self) -> None:
        if self._rate_named or abs(self._period * self._sfreq - 1) <= _RATE_ERROR:
            return
        self._rate_named = True
        warnings.warn(
            f"The signal should have {self._sfreq:g} Hz, and its timestamps show "
            f"{1 / self._period:.0f} Hz. Markers follow the timestamps. Unless samples are lost "
            f"all the time, or it is played at another speed, give --sfreq {1 / self._period:.4g}.",
            stacklevel=2,
        )

    def _add_knot(self, sample: int, time: float) -> None:
        samples, times = self._knots
        # A refit may move the line back a little, and times must rise.
        kept = slice(
            max(int(np.searchsorted(samples, sample - self._memory)) - 1, 0),
            int(np.searchsorted(times, time)),
        )
        self._knots = np.hstack([self._knots[:, kept], [[sample], [time]]])


def _measured_period(times: FloatArray, lag: int, sfreq: float) -> float:
    """Return the seconds from sample to sample, from stamps that may jitter or skip samples."""
    steps = np.diff(times)
    over_lag = (times[lag:] - times[:-lag]) / lag
    regular = np.abs(steps * sfreq - 1) < 0.5
    if regular.mean() > 0.5 and (steps * sfreq > 0.5).all():
        period = float(np.median(steps[regular]))
        # LSL fills in the stamps within a chunk by the stated rate. They tell the true one only
        # if some longer stretch keeps their pace.
        if np.min(over_lag) - period < 0.1 * period / lag:
            return float(np.mean(steps[regular]))
    return float(np.median(over_lag))
