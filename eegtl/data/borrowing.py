"""Sources from one dataset for the targets of another."""

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from statistics import mode

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.cache import Entry
from eegtl.data.channels import (
    eeg_rows,
    find_channels,
    numbered_names,
    standard_names,
    without_shared_reference,
)
from eegtl.data.inputs import read_runs
from eegtl.data.load import list_subjects, load_subjects, load_with_findings
from eegtl.data.markers import match_usual_markers
from eegtl.data.montage import derivation_matrix, electrodes, guesses
from eegtl.data.names import listing, loose
from eegtl.data.overlap import check_names_apart, check_signals_apart
from eegtl.data.paradigms import class_frequencies, cue_time, default_band, usual_class
from eegtl.data.preprocess import no_trials, rescale_onset
from eegtl.data.recording import Findings, Recording, naming
from eegtl.data.sessions import make_sessions
from eegtl.data.settings import DataSettings
from eegtl.data.signal import resample_trials, window_samples
from eegtl.data.sources.moabb import known_markers
from eegtl.data.trials import TrialInfo, Trials
from eegtl.errors import EegtlError

_HIGHEST_SHARE_OF_RATE = 0.45
# Up to this share of guessed channels does no harm, and keeps the montage whole and symmetric.
_FEW_GUESSES = 0.25
# Where the findings, which are cached with the trials, keep what was done to them.
_STEP = "(borrowed)"

logger = logging.getLogger(__name__)


def as_sources_for(targets: Sequence[Trials], sources: Sequence[Trials]) -> list[Trials]:
    """Number the sources' classes as the targets do, and refuse sources that are targets too."""
    ours, theirs = targets[0].info, sources[0].info
    if ours.paradigm != theirs.paradigm or (
        ours.paradigm != "p300" and set(ours.classes) != set(theirs.classes)
    ):
        raise EegtlError(
            f"source_data is {theirs.paradigm} with classes {', '.join(theirs.classes)}, but data "
            f"is {ours.paradigm} with {', '.join(ours.classes)}. Match them with `events`."
        )
    check_names_apart(targets, theirs.dataset, [each.subject for each in sources], "source_data")
    info = replace(theirs, classes=ours.classes)
    if ours.paradigm == "p300":  # whatever the two classes are called, the second is the target
        renumbered = [replace(trials, info=info) for trials in sources]
    else:
        renumbered = [trials.with_info(info) for trials in sources]
    check_signals_apart(targets, renumbered, "source_data")
    return renumbered


def borrow_for(
    targets: Sequence[Trials],
    datasets: Sequence[DataSettings],
    with_window: Collection[DataSettings] = (),
) -> list[Trials]:
    """Return the sessions of `datasets` as sources for the targets, none of whom they may hold.

    Each dataset gets a name of its own, and its subjects are called `DATASET:SUBJECT`, so that no
    method takes two people for one. The trials of those `with_window` start where that says.
    """
    info, n_times = targets[0].info, targets[0].X.shape[2]
    names, borrowed = [info.dataset], []
    for position, settings in enumerate(datasets):
        if settings in datasets[:position]:
            raise EegtlError(f"extra_sources names {settings.name} twice.")
        with naming(f"Extra source {settings.name}"):
            subjects = [subject.name for subject in list_subjects(settings, Findings())[1]]
            check_names_apart(targets, settings.name, subjects, "extra_sources")
            sessions = load_like(settings, info, n_times, keep_start=settings in with_window)
            check_signals_apart(targets, sessions, "extra_sources")
        names.append(settings.name)
        n_namesakes = names.count(settings.name)
        name = settings.name if n_namesakes == 1 else f"{settings.name} ({n_namesakes})"
        named = replace(sessions[0].info, dataset=name)
        borrowed += [replace(s, info=named, subject=f"{name}:{s.subject}") for s in sessions]
    return borrowed


def load_for_recording(settings: DataSettings, path: Path) -> list[Trials]:
    """Load a dataset as if it had been recorded with the channels and rate of the file `path`."""
    recording = next(read_runs(path, None, {}))
    rows = eeg_rows(recording.ch_names, recording.other_channels)
    bare = without_shared_reference(recording.ch_names)
    names = standard_names([bare[row] for row in rows])
    own, seconds = _info_and_seconds(settings)
    found = find_channels(names, own.ch_names)
    usable = [n for n, i in zip(names, found, strict=True) if i is not None or electrodes(n)]
    if not usable:
        raise EegtlError(
            f"like={path}: none of its channels ({listing(recording.ch_names)}) has a 10-05 name "
            "such as C3, so nothing says where they lie. Name them in the file, or with `columns` "
            "in a dataset.yaml beside it."
        )
    if unplaced := [name for name in names if name not in usable]:
        logger.warning(f"{path.name}: left out, for want of a 10-05 name: {listing(unplaced)}.")
    sfreq = settings.resample or float(recording.sfreq)
    # A recording without markers gives no hint of what later ones will call the classes.
    markers = [*(recording.markers or ()), *(name.removesuffix("_hand") for name in own.classes)]
    usual = match_usual_markers(markers, own.paradigm, own.frequencies)
    window, band = None, own.band
    if own.window or recording.continuous:
        # Trials that came already cut and filtered do not tell the decoder how to make new ones.
        start = own.start or 0.0
        seconds = own.window[1] - start if own.window else seconds
        window = start - cue_time(start), start - cue_time(start) + seconds
        band = band if own.window else band or default_band(own.paradigm, own.frequencies, sfreq)
    info = replace(
        own,
        ch_names=tuple(usable),
        sfreq=sfreq,
        window=window,
        band=_below_nyquist(band, min(sfreq, recording.sfreq)),
        events={marker: c for marker, c in usual.items() if c in own.classes} | own.events,
    )
    with naming(settings.name):
        return load_like(settings, info, window_samples(window or (0, seconds), sfreq)[1])


def _info_and_seconds(settings: DataSettings) -> tuple[TrialInfo, float]:
    """Describe a dataset's trials by those of its first subject."""
    first = list_subjects(settings, Findings())[1][0]
    trials = load_with_findings(replace(settings, subjects=(first.name,)))[0][0]
    return trials.info, trials.X.shape[2] / trials.info.sfreq


def load_like(
    settings: DataSettings, like: TrialInfo, n_times: int, keep_start: bool = False
) -> list[Trials]:
    """Load a dataset with the classes, window, band, rate and channels of `like`, and say how.

    Only one subject at a time is held as it was recorded. The results are cached.
    """
    if settings.source == "moabb" and settings.events is None:
        markers = known_markers(settings)
        _check_classes(markers, like)
        settings = replace(settings, events={m: m for m in markers if _class_in(like, m) >= 0})
    findings = Findings()
    completed, subjects = list_subjects(settings, findings)
    if completed.paradigm != like.paradigm:
        raise EegtlError(f"Its paradigm is {completed.paradigm}, and the data's {like.paradigm}.")
    sessions = load_subjects(
        subjects,
        completed,
        findings,
        sessions=settings.sessions,
        make=partial(_sessions_like, like, n_times, keep_start),
        made_for=(replace(like, dataset=""), n_times, keep_start),
    )
    if not sessions:
        raise no_trials(completed, findings)
    steps = [what for where, what in findings.warnings if where == _STEP]
    findings.warnings = [warning for warning in findings.warnings if warning[0] != _STEP]
    info = replace(
        like,
        dataset=settings.name,
        simulated=settings.source == "simulated",
        guessed=mode(trials.info.guessed for trials in sessions),
    )
    kept = _with_classes_of(info, sessions, findings)
    findings.log()
    logger.info(
        f"Borrowed from {settings.name}: {size_in_words(kept)}; classes {listing(like.classes)}; "
        f"{listing(dict.fromkeys(steps), separator='; ')}."
    )
    return kept


def size_in_words(sessions: Sequence[Trials]) -> str:
    n_people = len({trials.subject for trials in sessions})
    return f"{n_people} subject{'s' * (n_people != 1)}, {sum(map(len, sessions))} trials"


def _sessions_like(
    like: TrialInfo,
    n_times: int,
    keep_start: bool,
    subject: str,
    recordings: Iterator[Recording],
    own: DataSettings,
) -> Entry:
    """Preprocess one subject of a borrowed dataset. The classes stay the subject's own."""
    if (first := next(recordings, None)) is None:
        return [], Findings()
    seconds = like.window[1] - like.window[0] if like.window else n_times / like.sfreq
    own_start, own_end = own.window if isinstance(own.window, tuple) else (first.tmin or 0.0, None)
    # Trials that do not say where they start are taken to start where the source's do.
    start = own_start
    if like.start is not None and not keep_start:
        start = cue_time(own_start) + like.start - cue_time(like.start)
    window = start, start + seconds
    steps = [f"{window[0]:g} to {window[1]:g} s from its markers"]
    if not first.continuous:
        _check_length(first, window)
    elif own_end is not None and window[1] > own_end + 1e-6:
        steps[0] += f", though its own window ends at {own_end:g} s"
    # A trial of less than four cycles would be mostly the filter's transient.
    filterable = like.band and (first.continuous or like.band[0] * seconds >= 4)
    band = _below_nyquist(like.band, first.sfreq) if filterable else own.band
    settings = replace(own, window=window, band=band, causal=like.causal, resample=None)
    sessions, findings = make_sessions(subject, chain([first], recordings), settings)
    converted = []
    for trials in sessions:
        info, onset = trials.info, trials.onset
        if onset is not None:
            onset = rescale_onset(onset, info.sfreq, like.sfreq)
            if like.paradigm != "p300" and np.mean(np.diff(onset, prepend=-np.inf) < n_times) > 0.5:
                findings.warn(
                    own.name, "the data's window reaches into its next trial. Shorten it."
                )
        matrix, guessed, origins = _to_montage(info.ch_names, like.ch_names)
        steps += [*_filter_and_rate(info, like), *origins]
        X = matrix @ trials.X
        trials = replace(
            trials,
            X=resample_trials(X, info.sfreq, like.sfreq, n_times),
            info=replace(info, ch_names=like.ch_names, sfreq=like.sfreq, guessed=guessed),
            onset=onset,
            # Their numbers are those of another speller's grid.
            stimulus=None,
            character=None,
        )
        converted.append(trials[np.flatnonzero(np.isfinite(X).all(axis=(1, 2)))])
        if n_lost := len(trials) - len(converted[-1]):
            findings.warn(trials.name, f"{n_lost} trial(s) with NaN or infinity are left out.")
    findings.warnings += [(_STEP, step) for step in steps]
    return converted, findings


def _below_nyquist(band: tuple[float, float] | None, sfreq: float) -> tuple[float, float] | None:
    if band is None or band[1] < sfreq / 2:
        return band
    if band[0] >= _HIGHEST_SHARE_OF_RATE * sfreq:
        raise EegtlError(f"A rate of {sfreq:g} Hz holds nothing of {band[0]:g}-{band[1]:g} Hz.")
    return band[0], _HIGHEST_SHARE_OF_RATE * sfreq


def _check_length(cut: Recording, window: tuple[float, float]) -> None:
    start, stored = cut.tmin or 0.0, cut.signal.shape[-1]
    first, n_times = window_samples((window[0] - start, window[1] - start), cut.sfreq)
    fills = cut.tmin is None and 0 <= stored - n_times <= 1
    if not fills and (first < 0 or first + n_times > stored):
        raise EegtlError(
            f"Its trials came already cut, from {start:g} to {start + stored / cut.sfreq:g} s, and "
            f"the data's window needs {window[0]:g} to {window[1]:g} s. Set data.window to fit."
        )


def _filter_and_rate(own: TrialInfo, like: TrialInfo) -> Iterator[str]:
    band = "not filtered" if own.band is None else "filtered to {:g}-{:g} Hz".format(*own.band)
    yield band + (", as the data states no band" if like.band is None else "")
    if own.sfreq != like.sfreq:
        yield f"resampled from {own.sfreq:g} to {like.sfreq:g} Hz"


def _to_montage(
    own: tuple[str, ...], wanted: tuple[str, ...]
) -> tuple[FloatArray, tuple[str, ...], list[str]]:
    """Return the matrix to the wanted channels, those to leave out, and what is done in words."""
    unnamed = [names == numbered_names(len(names)) for names in (own, wanted)]
    if any(unnamed) and own != wanted:
        raise EegtlError(
            f"Its {len(own)} channels cannot be matched with the data's {len(wanted)}, as "
            f"{'its own' if unnamed[0] else 'these'} have no names. Give them 10-05 names in the "
            "files or with `columns`, or use source_data with a pipeline that needs no shared "
            "channels, such as tsa."
        )
    if all(unnamed):
        same = "channels without names are taken to be the same, in the same order"
        return derivation_matrix(own, wanted), (), [same]
    absent = [n for n, row in zip(wanted, find_channels(wanted, own), strict=True) if row is None]
    shared = tuple(name for name in wanted if name not in absent)
    given = tuple(name for name in wanted if name in shared or electrodes(name)) or wanted
    try:
        rows = derivation_matrix(own, given)
    except EegtlError:
        if len(shared) < 2:
            raise
        given, rows = shared, derivation_matrix(own, shared)
    # What cannot even be interpolated gets the mean, which no model will read.
    by_name = dict(zip(given, rows, strict=True))
    matrix = np.array([by_name.get(name, rows.mean(axis=0)) for name in wanted])
    weak = guesses(own, given) if absent else []
    weak = weak if len(weak) > _FEW_GUESSES * len(given) else []
    guessed = tuple(name for name in wanted if name in weak or name not in given)
    if guessed == wanted:
        raise EegtlError(
            f"None of its channels ({listing(own)}) lies near one of the data's "
            f"({listing(wanted)}), so it has nothing to lend."
        )
    origins = {
        "as recorded": shared,
        f"computed from its {len(own)} channels": [name for name in absent if name not in guessed],
        "left out of its model, as its channels cannot give them": guessed,
    }
    return matrix, guessed, [f"{listing(names)} {how}" for how, names in origins.items() if names]


def _with_classes_of(
    info: TrialInfo, sessions: Sequence[Trials], findings: Findings
) -> list[Trials]:
    """Keep the trials of the classes of `info`, in the sessions that have them all."""
    _check_classes(list(dict.fromkeys(c for s in sessions for c in s.info.classes)), info)
    kept = []
    for trials in sessions:
        classes = trials.info.classes
        if info.paradigm == "p300" and len(classes) == 2:
            y = trials.labels
        else:
            y = np.array([_class_in(info, name) for name in classes], np.int64)[trials.labels]
        trials = replace(trials, y=y, info=info)
        trials = trials if (y >= 0).all() else trials[np.flatnonzero(y >= 0)]
        if trials.class_counts().all():
            kept.append(trials)
        else:
            findings.warn(f"{info.dataset}, {trials.name}", "lacks a class, and is not borrowed.")
    if not kept:
        raise EegtlError(f"None of its sessions holds all of {listing(info.classes)}.")
    return kept


def _check_classes(classes: Sequence[str], like: TrialInfo) -> None:
    held = {_class_in(like, name) for name in classes}
    lacking = [name for index, name in enumerate(like.classes) if index not in held]
    # Whatever two P300 classes are called, the second is the target.
    if lacking and not (like.paradigm == "p300" and len(classes) == 2):
        shared = len(like.classes) - len(lacking) > 1
        raise EegtlError(
            f"It lacks the class{'es' * (len(lacking) > 1)} {listing(lacking)}; it has "
            f"{listing(classes)}. If these are other names for the same, map them with `events`."
            + " Otherwise keep to the shared classes with data.events."
            * shared
        )


def _class_in(info: TrialInfo, name: str) -> int:
    """The position of the class that means the same, as `Left` and `left_hand` do, or -1."""

    def meaning(name: str) -> object:
        frequency = class_frequencies([name]) if info.paradigm == "ssvep" else ()
        return frequency or usual_class(name, info.paradigm) or loose(name)

    meanings = list(map(meaning, info.classes))
    return meanings.index(meaning(name)) if meaning(name) in meanings else -1
