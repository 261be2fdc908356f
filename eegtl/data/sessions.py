"""One `Trials` per session: runs joined, with the same classes, channels, rate and length."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from eegtl.arrays import IntArray
from eegtl.data.channels import find_channels, standard_names
from eegtl.data.montage import interpolation_matrix
from eegtl.data.names import listing, natural_key
from eegtl.data.preprocess import cut_trials, rescale_onset
from eegtl.data.recording import Findings, Recording, naming
from eegtl.data.settings import DataSettings
from eegtl.data.signal import resample_trials, window_samples
from eegtl.data.trials import TrialInfo, Trials, classes_present, in_mixed_order
from eegtl.digest import digest
from eegtl.errors import EegtlError

# Longer than any filter's memory or any response, so that runs never seem to overlap.
_SECONDS_BETWEEN_RUNS = 10
T = TypeVar("T", int, float)


def make_sessions(
    subject: str,
    recordings: Iterable[Recording],
    settings: DataSettings,
    amend: Callable[[Trials, Recording], Trials] | None = None,
) -> tuple[list[Trials], Findings]:
    """Preprocess the recordings one at a time, and join the runs of each session.

    `amend` changes each run's trials while its recording is at hand.
    """
    findings = Findings()
    runs: dict[str, list[tuple[str, Trials]]] = {}
    for recording in recordings:
        with naming(recording.name):
            fields = cut_trials(recording, settings, findings)
        if fields is None:
            found = listing(sorted(set(recording.markers or ()), key=natural_key))
            findings.warn(recording.name, f"no trials, so it is left out. Its markers: {found}.")
        else:
            trials = Trials(subject=subject, **fields)
            trials = amend(trials, recording) if amend else trials
            runs.setdefault(recording.session, []).append((recording.name, trials))
        del recording  # or it would stay in memory while the next one is read
    sessions = []
    for session in list(runs):
        names, parts = zip(*runs.pop(session), strict=True)
        joined = _join(harmonise(parts, names, findings, bad_channels=settings.bad_channels))
        sessions.append(in_mixed_order(joined, findings) if settings.interleave else joined)
    return sessions, findings


def _join(runs: Sequence[Trials]) -> Trials:
    first = runs[0]
    if len(runs) == 1:
        return first
    gap = first.X.shape[-1] + round(_SECONDS_BETWEEN_RUNS * first.info.sfreq)
    characters = [None if r.character is None else r.character - r.character.min() for r in runs]
    return replace(
        first,
        X=np.concatenate([run.X for run in runs]),
        y=_in_sequence([run.y for run in runs]),
        onset=_in_sequence([run.onset for run in runs], gap),
        stimulus=_in_sequence([run.stimulus for run in runs]),
        character=_in_sequence(characters, gap=1),
    )


def _in_sequence(parts: Sequence[IntArray | None], gap: int | None = None) -> IntArray | None:
    """Concatenate; with a `gap`, each part counts on from that far after the one before."""
    joined, offset = [], 0
    for part in parts:
        if part is None:
            return None
        joined.append(part + offset)
        if gap is not None:
            offset = int(joined[-1].max()) + gap
    return np.concatenate(joined)


def harmonise(
    parts: Sequence[Trials],
    names: Sequence[str],
    findings: Findings,
    *,
    bad_channels: str = "drop",
    channels: Sequence[str] | None = None,
) -> list[Trials]:
    """Return `parts` with one shared `info`. `names` says what to call each in a message.

    Parts that already agree keep their arrays, so a memory map stays one.
    """
    _check_starts(parts, names)
    sfreq = _most_common([part.info.sfreq for part in parts])
    info = replace(
        next(part.info for part in parts if part.info.sfreq == sfreq),
        ch_names=_channels(parts, names, findings, bad_channels, channels),
        window=next((part.info.window for part in parts if part.info.window), None),
        tmin=next((part.info.tmin for part in parts if part.info.tmin is not None), None),
        events={marker: label for part in parts for marker, label in part.info.events.items()},
    ).with_classes(classes_present(parts))
    n_times = _length(parts, names, info)
    for part, name in zip(parts, names, strict=True):
        if part.info.sfreq != sfreq:
            findings.warn(name, f"resampled from {part.info.sfreq:g} to the others' {sfreq:g} Hz.")
    return [_converted(part, info, n_times) for part in parts]


def _most_common(values: Sequence[T]) -> T:
    counts = Counter(values)
    return min(counts, key=lambda value: (-counts[value], value))


def _check_starts(parts: Sequence[Trials], names: Sequence[str]) -> None:
    pairs = zip((part.info.start for part in parts), names, strict=True)
    if starts := [(start, name) for start, name in pairs if start is not None]:
        (early, one), (late, other) = min(starts), max(starts)
        if late - early > 1 / parts[0].info.sfreq:
            raise EegtlError(
                f"Trials start {early:g} s from their marker in {one} and {late:g} s in {other}. "
                "Set data.window to a span that all of them have."
            )


def _channels(
    parts: Sequence[Trials],
    names: Sequence[str],
    findings: Findings,
    bad_channels: str,
    wanted: Sequence[str] | None,
) -> tuple[str, ...]:
    montages = list(dict.fromkeys(part.info.ch_names for part in parts))
    every = standard_names(wanted) if wanted else []
    if bad_channels == "interpolate":
        montages.sort(key=len, reverse=True)  # the fullest montage sets the order
    for montage in [] if wanted else montages:
        found = find_channels(montage, every)
        every += [name for name, index in zip(montage, found, strict=True) if index is None]
    missing = {
        montage: [n for n, i in zip(every, find_channels(every, montage), strict=True) if i is None]
        for montage in montages
    }
    lacking = {name for absent in missing.values() for name in absent}
    kept = tuple(n for n in every if bad_channels == "interpolate" or n not in lacking)
    if not kept:
        by_montage = {p.info.ch_names: name for p, name in zip(parts, names, strict=True)}
        examples = [f"{by_montage[m]} has {listing(m)}" for m in montages[:4]]
        raise EegtlError(f"No channel is in every recording: {'; '.join(examples)}.")
    outcome = (
        "interpolated."
        if bad_channels == "interpolate"
        else "dropped for all. data.bad_channels=interpolate would keep them."
    )
    for part, name in zip(parts, names, strict=True):
        if absent := missing[part.info.ch_names]:
            findings.warn(name, f"missing or bad channel(s) {listing(absent, 64)} are {outcome}")
    return kept


def _length(parts: Sequence[Trials], names: Sequence[str], info: TrialInfo) -> int:
    seconds = [part.X.shape[-1] / part.info.sfreq for part in parts]
    shortest, longest = int(np.argmin(seconds)), int(np.argmax(seconds))
    # MNE includes a window's last sample, and others do not.
    if seconds[longest] - seconds[shortest] > 1.5 / min(part.info.sfreq for part in parts):
        raise EegtlError(
            f"Trials last {seconds[shortest]:g} s in {names[shortest]} and {seconds[longest]:g} s "
            f"in {names[longest]}. Set data.window to a span that all of them have."
        )
    if info.window:
        return window_samples(info.window, info.sfreq)[1]
    return min(part.X.shape[-1] for part in parts if part.info.sfreq == info.sfreq)


def _converted(part: Trials, info: TrialInfo, n_times: int) -> Trials:
    if part.info == info and part.X.shape[2] == n_times:
        same = replace(part, info=info)
        if "digest" in vars(part) and digest(part.info) == digest(info):
            vars(same)["digest"] = part.digest  # hashing the signal again would take long
        return same
    X, onset = part.X, part.onset
    rows = find_channels(info.ch_names, part.info.ch_names)
    if None in rows:
        X = interpolation_matrix(part.info.ch_names, info.ch_names) @ X
    elif rows != list(range(X.shape[1])):
        X = X[:, np.array(rows)]
    X = resample_trials(X, part.info.sfreq, info.sfreq, n_times)
    if onset is not None:
        onset = rescale_onset(onset, part.info.sfreq, info.sfreq)
    return replace(part.with_info(info), X=X, onset=onset)
