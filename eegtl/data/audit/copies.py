"""Trials that occur twice, also with another gain, offset, polarity or reference.

Comparing all pairs would take too long. Trials are sorted by the signs of a few of their slopes,
which brings copies side by side, and only neighbours are compared in full.
"""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.audit.sampling import spread, tapered_spectrum, unit_length
from eegtl.data.recording import Findings
from eegtl.data.trials import Trials

_SLOPES = 100
_FEWEST_CHANNELS = 4
_KEY_BITS = 24  # three bytes
# Correlations. They leave room for the rounding of a copy that was stored again.
_ALIKE = 0.97
_ALIKE_IN_NOISE = 0.9
_SAME_SIGN = 0.7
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
    channel, time = rows[:, None], times
    slopes = np.concatenate([X[:, channel, time + 1] - X[:, channel, time] for X in sessions])
    session = np.repeat(np.arange(len(sessions)), list(map(len, sessions)))
    trial = np.concatenate([np.arange(len(X)) for X in sessions])

    originals: dict[int, int] = {}
    # Single channels survive a gain for each, and their differences a new reference.
    for order in (0, 1):
        for first, second in _lookalikes(np.diff(slopes, order, axis=1)):
            if second not in originals:
                both = np.array([sessions[session[i]][trial[i], rows] for i in (first, second)])
                if share_their_noise(np.diff(both, order, axis=1)):
                    originals[second] = first
    return [(session[first], session[second]) for second, first in originals.items()]


def _lookalikes(slopes: FloatArray) -> list[list[int]]:
    """Return pairs of trials whose slopes, shape (n_trials, n_chans, n_slopes), are alike."""
    signs = slopes.reshape(len(slopes), slopes[0].size) > 0
    if signs.shape[1] < _KEY_BITS:
        return []
    sign_bytes = np.packbits(signs, axis=1).astype(np.int32)
    neighbours = []
    for key in range(signs.shape[1] // _KEY_BITS):
        high, middle, low = sign_bytes[:, 3 * key : 3 * key + 3].T
        keys = high << 16 | middle << 8 | low
        keys = np.minimum(keys, 2**_KEY_BITS - 1 - keys)  # whatever the polarity
        order = np.argsort(keys, kind="stable")
        neighbours.append(np.column_stack([order[:-1], order[1:]])[np.diff(keys[order]) == 0])
    pairs = np.vstack(neighbours)
    differing = np.mean(signs[pairs[:, 0]] != signs[pairs[:, 1]], axis=1)
    pairs = np.unique(pairs[np.abs(1 - 2 * differing) > _SAME_SIGN], axis=0)
    if not len(pairs):
        return []
    first, second = unit_length(slopes[pairs.T])
    live = np.maximum(first.any(axis=2).sum(axis=1), 1)
    correlation = np.sum(first * second, axis=(1, 2)) / live
    return pairs[np.abs(correlation) > _ALIKE].tolist()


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
