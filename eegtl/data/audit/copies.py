"""Trials that occur twice, also with another gain, offset, polarity or reference.

Comparing all pairs would take too long. Trials are sorted by the signs of a few of their slopes,
which brings copies side by side, and only neighbours are compared in full.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.audit.sampling import spread, tapered_spectrum, unit_length
from eegtl.data.recording import Findings
from eegtl.data.trials import Trials

_SLOPES = 100
_FEWEST_CHANNELS = 4
_PAIRS_AT_ONCE = 256
# Correlations. They leave room for the rounding of a copy that was stored again.
_ALIKE = 0.97
_ALIKE_IN_NOISE = 0.9
# The share of equal signs less that of opposite ones: among the few slopes, and among all.
_SAME_KEYS, _SAME_SIGN = 0.8, 0.7
_SHARE_OF_LINES = 0.06
_BINS_OF_A_LINE = 5


def check(dataset: Sequence[Trials], findings: Findings) -> None:
    """Warn of copies within a session, and between two."""
    for (first, second), count in sorted(shared_trials(dataset).items()):
        if first == second:
            findings.warn(
                f"{dataset[first].name} ({count} trials)",
                "trials repeat within the session: they hold the same signal as others. Testing "
                "on one after calibrating on its copy leaks; look for a run that is there twice.",
            )
        else:
            findings.warn(
                f"{dataset[first].name} and {dataset[second].name}",
                f"{count} trial(s) hold the same signal. Testing on one after training on the "
                "other leaks; leave a copy out.",
            )


def shared_trials(dataset: Sequence[Trials]) -> Counter[tuple[int, int]]:
    """Count the trials with the same signal, by the positions of their two sessions.

    These may be one session. Of three copies, each is paired with the next.
    """
    counts: Counter[tuple[int, int]] = Counter()
    for shape in dict.fromkeys(trials.X.shape[1:] for trials in dataset):
        alike = [index for index, trials in enumerate(dataset) if trials.X.shape[1:] == shape]
        for first, second in _copies([dataset[index].X for index in alike]):
            counts[alike[first], alike[second]] += 1
    return counts


def _copies(sessions: Sequence[FloatArray]) -> list[tuple[int, int]]:
    """Return the two sessions of each pair of copies."""
    _, n_chans, n_times = sessions[0].shape
    if n_times < 2:
        return []
    rows = spread(n_chans, max(_FEWEST_CHANNELS, _SLOPES // (n_times - 1)))
    times = spread(n_times - 1, _SLOPES // len(rows))
    places = (n_times * rows[:, None] + times).ravel()

    # Single channels survive a gain for each, and their differences a new reference.
    of_channels, of_differences = [], []
    for X in sessions:
        samples = X.reshape(len(X), n_chans * n_times)
        slopes = samples.take(places + 1, axis=1) - samples.take(places, axis=1)
        of_channels.append(np.packbits(slopes > 0, axis=1))
        above_last_channel = slopes[:, len(times) :] > slopes[:, : -len(times)]
        of_differences.append(np.packbits(above_last_channel, axis=1))
    session = np.repeat(np.arange(len(sessions)), list(map(len, sessions)))
    trial = np.concatenate([np.arange(len(X)) for X in sessions])

    originals: dict[int, int] = {}
    for order, signs in enumerate((of_channels, of_differences)):
        n_whole_bytes = (len(rows) - order) * len(times) // 8
        pairs = _lookalikes(np.vstack(signs)[:, :n_whole_bytes])
        pairs = pairs[~np.isin(pairs[:, 1], list(originals))]
        for start in range(0, len(pairs), _PAIRS_AT_ONCE):
            some = pairs[start : start + _PAIRS_AT_ONCE]
            X = np.array([sessions[session[i]][trial[i]][rows] for i in some.ravel()])
            X = np.diff(X.reshape(len(some), 2, len(rows), n_times), order, axis=2)
            for index in np.flatnonzero(np.abs(_correlations(X)) > _ALIKE):
                if share_their_noise(X[index]):
                    originals.setdefault(some[index, 1], some[index, 0])
    return [(session[first], session[second]) for second, first in originals.items()]


def _lookalikes(signs: np.ndarray) -> IntArray:
    """Return pairs of trials with nearly the same signs, given as bytes, or nearly the opposite."""
    neighbours = [np.zeros((0, 2), np.int64)]
    for first in range(0, signs.shape[1] - 2, 3):
        high, middle, low = signs[:, first : first + 3].T.astype(np.int64)
        keys = high << 16 | middle << 8 | low
        keys = np.minimum(keys, 2**24 - 1 - keys)  # whatever the polarity
        order = np.argsort(keys * len(keys) + np.arange(len(keys)))  # equal keys stay in order
        pairs = np.column_stack([order[:-1], order[1:]])[np.diff(keys[order]) == 0]
        differing = np.unpackbits(signs[pairs[:, 0]] ^ signs[pairs[:, 1]], axis=1).mean(axis=1)
        neighbours.append(pairs[np.abs(1 - 2 * differing) > _SAME_KEYS])
    return np.unique(np.vstack(neighbours), axis=0)


def _correlations(pairs: FloatArray) -> FloatArray:
    """Return, for each pair of trials, the mean correlation of their live channels' slopes."""
    first, second = unit_length(np.diff(pairs)).swapaxes(0, 1)
    n_live = np.count_nonzero(first.any(axis=2), axis=1)
    return np.sum(first * second, axis=(1, 2)) / np.maximum(n_live, 1)


def share_their_noise(both: FloatArray) -> bool:
    """Tell whether two trials, shape (2, n_chans, n_times), agree beside their loudest parts.

    One spike, an artefact in all channels, mains hum or a flicker can make any two trials alike.
    """
    slopes = unit_length(np.diff(both))
    agreement = np.sign(slopes[0] * slopes[1])
    if abs(agreement.sum()) < _SAME_SIGN * np.count_nonzero(agreement):
        return False
    if both.shape[1] > 2:
        loudest = np.linalg.eigh(slopes[0] @ slopes[0].T)[1][:, -1:]
        slopes = slopes - loudest @ loudest.T @ slopes
    spectra = tapered_spectrum(slopes)
    power = np.sum(np.abs(spectra[0]) ** 2, axis=0)
    n_lines = min(max(round(_SHARE_OF_LINES * len(power)), _BINS_OF_A_LINE), len(power) // 4)
    first, second = unit_length(spectra[..., np.argsort(-power)[n_lines:]].reshape(2, -1))
    return bool(abs(np.vdot(first, second).real) > _ALIKE_IN_NOISE)
