"""Refuse sources that hold one of the people who are tested."""

from collections.abc import Iterable, Sequence

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.audit.copies import shared_trials
from eegtl.data.names import loose
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError

_PROBES = 16
_FEWEST_DOUBLES = 3
_DOUBLE_DISTANCE = 0.35
_MOST_CHANNELS = 4
_FEWEST_BINS = 12
_WIDEST_HZ = 30.0


def check_names_apart(
    targets: Sequence[Trials], dataset: str, subjects: Iterable[str], setting: str
) -> None:
    """Raise if the dataset that `setting` names has a target's dataset and subject name."""
    people = {(trials.info.dataset, loose(trials.subject)) for trials in targets}
    for subject in subjects:
        if (dataset, loose(subject)) in people:
            raise EegtlError(
                f"Subject {subject} of {dataset} is in both data and {setting}. {_advice(setting)} "
                "If they are different people, give one of the datasets another `name`."
            )


def check_signals_apart(targets: Sequence[Trials], sources: Sequence[Trials], setting: str) -> None:
    """Raise if a source repeats a target's trials, even with another gain, filter or reference."""
    copies = [
        (targets[first], sources[second - len(targets)])
        for first, second in shared_trials([*targets, *sources])
        if first < len(targets) <= second
    ]
    for target, source in copies or _filtered_copies(targets, sources):
        raise EegtlError(
            f"{target.name} of data and {source.name} of {setting} hold the same signal. "
            f"{_advice(setting)}"
        )


def _advice(setting: str) -> str:
    return f"Training on a target leaks: leave that person out of data or {setting} (`subjects`)."


def _filtered_copies(
    targets: Sequence[Trials], sources: Sequence[Trials]
) -> Iterable[tuple[Trials, Trials]]:
    """Yield the pairs of sessions in which several trials of each class have their double."""
    info, shape = targets[0].info, targets[0].X.shape[1:]
    frequencies = np.fft.rfftfreq(shape[1], 1 / info.sfreq)
    low, high = info.band or (0, _WIDEST_HZ)
    bins = np.flatnonzero((frequencies > low) & (frequencies < min(high, low + _WIDEST_HZ)))
    if len(bins) < _FEWEST_BINS:
        return
    alike = [s for s in sources if s.X.shape[1:] == shape and s.info.sfreq == info.sfreq]
    picks = np.eye(shape[0], dtype=np.float32)[:: -(-shape[0] // _MOST_CHANNELS)]
    # Differences of channels survive a new reference; single ones survive a spoilt neighbour.
    for view in filter(len, (picks, np.diff(picks, axis=0))):
        probes = [
            [each[:: len(each) // _PROBES + 1].copy() for each in _ripples(target, view, bins)]
            for target in targets
        ]
        for source in alike:
            by_class = _ripples(source, view, bins)
            for target, own in zip(targets, probes, strict=True):
                if all(map(_have_doubles, own, by_class)):
                    yield target, source


def _have_doubles(probes: FloatArray, candidates: FloatArray) -> bool:
    """A double is far nearer than the next candidate, however near that comes by chance."""
    if len(candidates) < 2:
        return False
    nearest, second = np.partition(1 - probes @ candidates.T, 1, axis=1)[:, :2].T
    # Flat or repeated trials are all alike, and prove nothing.
    doubles = (nearest < _DOUBLE_DISTANCE * second.clip(max=1)) & (second > 1e-3)
    return doubles.sum() >= _FEWEST_DOUBLES


def _ripples(trials: Trials, view: FloatArray, bins: np.ndarray) -> list[FloatArray]:
    """Return, by class, how each trial's log spectrum departs from the class's, at unit length.

    This is as singular as the trial's noise, and neither a gain nor a filter changes it.
    """
    X = view @ trials.X
    power = np.abs(np.fft.rfft(X * np.hanning(X.shape[2]).astype(X.dtype))[..., bins]) ** 2
    # Artefacts lift whole stretches of the spectrum, and look alike in everyone: take slopes.
    logs = np.log(power + 1e-30)
    slopes = (logs[..., 2:] - logs[..., :-2]).reshape(len(X), -1)
    by_class = []
    for label in range(len(trials.info.classes)):
        own = slopes[trials.labels == label]
        own -= own.sum(axis=0) / max(len(own), 1)
        by_class.append(own / np.linalg.norm(own, axis=1, keepdims=True).clip(min=1e-6))
    return by_class
