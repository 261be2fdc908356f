"""The one way in: arrays, Epochs and one person's files as `Trials`."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.channels import find_channels, match_channels, numbered_names
from eegtl.data.files import paths
from eegtl.data.files.mne_files import from_epochs, is_epochs
from eegtl.data.files.read import read_recording
from eegtl.data.flashes import UNLABELLED_FLASH
from eegtl.data.markers import match_markers
from eegtl.data.names import as_text, listing
from eegtl.data.paradigms import SPELLER_GRID, cue_time, usual_class
from eegtl.data.preprocess import no_trials, rescale_onset, unit_factor
from eegtl.data.quality import zero_rows
from eegtl.data.recording import MICROVOLTS, Recording, naming
from eegtl.data.screen import StuckChannels
from eegtl.data.sessions import make_sessions
from eegtl.data.settings import DataSettings, file_settings, parse_settings
from eegtl.data.signal import resample_trials, window_samples
from eegtl.data.trials import TrialInfo, Trials
from eegtl.errors import EegtlError, unknown_name

_UNKNOWN = "(unlabelled)"
# The share of its channels that a decoder can estimate from the others.
MOST_LOST = 1 / 3


def as_trials(
    X: Any,
    y: Any = None,
    *,
    ch_names: Sequence[str] | None = None,
    sfreq: float | None = None,
    like: TrialInfo | None = None,
    n_times: int | None = None,
    amplitude: float | None = None,
    **settings: Any,
) -> Trials:
    """Return an array, Epochs or `Trials` as `Trials` in microvolts.

    Parameters
    ----------
    X : array of shape (n_trials, n_chans, n_times), mne.Epochs or Trials
    y : array, shape (n_trials,), optional
        Labels. With `like`, they name its classes, and without them the result has none.
    ch_names, sfreq
        Of an array. With `like`, they default to its own.
    like : TrialInfo, optional
        The training data, whose channels, rate, classes and span of time the result gets.
        A few of its channels may be missing or marked as bad, and come out as NaN.
    n_times, amplitude : optional
        With `like`, the length of the training trials and their typical standard deviation.
    **settings
        Without `like`, the keywords of `Trials.from_arrays`.

    Returns
    -------
    Trials
    """
    if like is not None:
        trials = _matched(X, ch_names, sfreq, like, n_times, amplitude)
        return trials if y is None else replace(trials, y=class_indices(y, like, len(trials)))
    if isinstance(X, Trials):
        return X if y is None else replace(X, y=class_indices(y, X.info, len(X)))
    settings = {"subject": "new"} | settings
    if is_epochs(X):
        return Trials.from_epochs(X, y, **settings)
    if sfreq is None:
        raise EegtlError("Arrays do not say their rate: pass sfreq, or use Epochs.")
    return Trials.from_arrays(X, y, sfreq=sfreq, ch_names=ch_names, **settings)


def own_labels(trials: Any) -> list[str] | None:
    """Return the labels that `Trials` or Epochs carry."""
    if isinstance(trials, Trials):
        known = trials.y is not None and (trials.y >= 0).all()
        return [trials.info.classes[index] for index in trials.labels] if known else None
    if is_epochs(trials):
        names = {code: name for name, code in trials.event_id.items()}
        return [names[code] for code in trials.events[:, 2]]
    return None


def class_indices(labels: Any, info: TrialInfo, n_trials: int) -> IntArray:
    """Read labels as class names, else as the training data's markers, else as class indices."""
    texts = [as_text(label) for label in np.ravel(labels).tolist()]
    if len(texts) != n_trials:
        raise EegtlError(f"{len(texts)} labels for {n_trials} trials.")
    readings = (
        match_markers(texts, dict(zip(info.classes, info.classes, strict=True))),
        match_markers(texts, info.events),
        {str(index): name for index, name in enumerate(info.classes)},
    )
    for reading in readings:
        if set(texts) <= set(reading):
            return np.array([info.classes.index(reading[text]) for text in texts], dtype=np.int64)
    raise unknown_name("label", next(t for t in texts if t not in readings[0]), info.classes)


def class_named(name: str, info: TrialInfo) -> str:
    """Return the class that `name` means, as `left` means `left_hand`."""
    own = {each: each for each in info.classes}
    if matched := match_markers([name], own):
        return matched[as_text(name)]
    usual = usual_class(name, info.paradigm, info.frequencies)
    for each in info.classes:
        if usual is not None and usual == usual_class(each, info.paradigm, info.frequencies):
            return each
    raise unknown_name("class", name, info.classes)


def known_markers(info: TrialInfo, events: object = None) -> dict[str, str]:
    """Return the class of each marker that starts a trial in a new recording.

    `events`, as in `data.events`, replaces the training data's markers, whose codes may mean
    something else here. Class names always count.
    """
    given = parse_settings({"events": events}).get("events")
    if given is None:
        return info.markers
    classes = {marker: class_named(label, info) for marker, label in given.items()}
    # A class that is called `1` must not also claim the marker `01`.
    names = [name for name in info.classes if not match_markers([name], classes)]
    return {name: name for name in names} | classes


def in_microvolts(X: FloatArray, stated_unit: str | None, amplitude: float | None) -> FloatArray:
    """Rescale, with a warning, what is taken as microvolts and is a million times off.

    `amplitude` is that of the training data, which may have been just as far off.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        spread = X[..., :: 1 + X.shape[-1] // 64].std(axis=-1)
    spread = np.sort(spread[spread > 0])
    factor = unit_factor(spread[len(spread) // 2], stated_unit) if len(spread) else 1
    if factor == 1 or (amplitude is not None and unit_factor(amplitude, stated_unit) == factor):
        return X
    held = "volts" if factor > 1 else "microvolts where volts are expected"
    warnings.warn(
        f"Going by their amplitude, the trials hold {held}; they are rescaled to microvolts.",
        stacklevel=6,
    )
    return X * np.float32(factor)


def channel_rows(wanted: Sequence[str], available: Sequence[str]) -> list[int | None]:
    """Return the position of each of a decoder's channels, or None. Raise if too many lack one."""
    rows = find_channels(wanted, available)
    if rows.count(None) > MOST_LOST * len(rows):
        try:
            match_channels(wanted, available)
        except EegtlError as error:
            raise EegtlError(f"{error} A decoder can do without a third at most.") from None
    return rows


def take_rows(signal: FloatArray, rows: Sequence[int | None]) -> FloatArray:
    """Return a copy of these channels (the last axis but one), with NaN for None."""
    taken = signal[..., [row or 0 for row in rows], :]
    if None in rows:
        taken = taken.astype(np.result_type(taken, np.float32))
        taken[..., [row is None for row in rows], :] = np.nan
    return taken


def load_recording(
    path: Path | str,
    info: TrialInfo,
    events_file: Path | str | None = None,
    unlabelled_marker: object = None,
    reading: Mapping[str, Any] | None = None,
) -> Trials:
    """Load a file, or a folder of one person's runs in natural order, as `info` says.

    Trials with NaN stay in place. A channel that is missing or bad is NaN, and one that is flat or
    railed in a trial is zero there. `y` is None if no trial has a label, and -1 for the trials of
    `unlabelled_marker`.

    Parameters
    ----------
    reading : mapping
        `unit`, `sfreq`, `marker_column`, `variables` or `axes`, for a file that needs them. By
        default, those of a dataset.yaml in the file's folder or up to two above it. `events`
        says what this recording's markers mean.
    """
    path = Path(path).expanduser().absolute()
    files = _runs(path, events_file)
    folder = files[0][0].parent
    # A decoder estimates bad channels in any case.
    reading = {
        k: v for k, v in (reading or {}).items() if (k, v) != ("bad_channels", "interpolate")
    }
    markers = known_markers(info, reading.pop("events", None))
    if info.paradigm == "p300":
        markers[UNLABELLED_FLASH] = _UNKNOWN
    if unlabelled_marker is not None:
        markers[as_text(unlabelled_marker)] = _UNKNOWN
    settings = DataSettings(
        source="files",
        name=path.name,
        path=folder,
        paradigm=info.paradigm,
        events=markers,
        window=info.window,
        band=info.band,
        causal=info.causal,
        resample=info.sfreq,
        channels=info.ch_names,
        grid=info.grid,
        **file_settings(folder, reading),
    )

    def read() -> Iterator[Recording]:
        for file, events in files:
            recording = read_recording(file, settings, events)
            if info.window is None and recording.signal.ndim == 2:
                raise EegtlError(
                    "The decoder was trained on trials that came already cut, so it does not know "
                    "where a trial lies. Give it trials that are cut and filtered in the same way."
                )
            yield _named(recording, info)

    sessions, findings = make_sessions(path.name, read(), settings, partial(_blanked, like=info))
    if not sessions:
        raise no_trials(settings, findings)
    if info.paradigm == "mi" and info.window and cue_time(info.window[0]):
        findings.warn(
            path.name,
            f"its trials are cut from {info.window[0]:g} s after each marker. If the markers mark "
            "the cue, that is too late: fit the decoder with like=THIS_RECORDING.",
        )
    findings.log()
    (trials,) = sessions
    labelled = trials.y is not None and trials.info.classes != (_UNKNOWN,)
    with naming(path):
        matched = as_trials(trials, like=info)
    if trials.info.start is None:
        matched = replace(matched, info=replace(info, tmin=None))
    return replace(matched, y=trials.with_info(info).y if labelled else None)


def read_runs(
    path: Path | str, events_file: Path | str | None, reading: Mapping[str, Any]
) -> Iterator[Recording]:
    """Yield what `load_recording` reads as it is stored, with all of its markers."""
    files = _runs(Path(path).expanduser().absolute(), events_file)
    folder = files[0][0].parent
    # Any grid makes the readers keep a speller's stimulus and character.
    settings = DataSettings(
        source="files", path=folder, events={}, grid=SPELLER_GRID, **file_settings(folder, reading)
    )
    return (read_recording(file, settings, events) for file, events in files)


def _runs(path: Path, events_file: Path | str | None) -> list[tuple[Path, Path | None]]:
    """Return each recording with its events file."""
    events = None if events_file is None else Path(events_file).expanduser()
    for file in filter(None, (path, events)):
        if not file.exists():
            raise EegtlError(f"{file} does not exist.")
    files = _recordings(path)
    if events is not None and len(files) > 1:
        raise EegtlError(f"An events file goes with one recording, and {path} has {len(files)}.")
    return [(file, events or paths.events_beside(file)) for file in files]


def _recordings(path: Path) -> list[Path]:
    if not path.is_dir() or paths.suffix(path) == ".mff":
        return [path]
    # Beside other recordings, text files are notes and results.
    plain_arrays = (paths.PLAIN_ARRAY_SUFFIX,)
    for kinds in (paths.MNE_SUFFIXES, paths.ARRAY_SUFFIXES, paths.TEXT_SUFFIXES, plain_arrays):
        if files := [file for file in paths.walk(path, 3) if paths.suffix(file) in kinds]:
            return files
    raise EegtlError(f"{path} holds no recordings ({', '.join(paths.RECORDING_SUFFIXES)}).")


def _named(recording: Recording, info: TrialInfo) -> Recording:
    """Take channels without names to be the decoder's, if there are as many."""
    if recording.ch_names == numbered_names(len(info.ch_names)) != info.ch_names:
        note = "the channels have no names, and are taken to be the decoder's, in its order."
        return replace(recording, ch_names=info.ch_names, notes=(*recording.notes, note))
    with naming(recording.name):
        channel_rows(info.ch_names, recording.ch_names)
    return recording


def _blanked(run: Trials, recording: Recording, like: TrialInfo) -> Trials:
    """Return the run with all channels of `like`: zero where a stream would find them stuck."""
    X = run.X  # just cut, so it may be changed
    if run.info.ch_names != like.ch_names:
        X = take_rows(X, find_channels(like.ch_names, run.info.ch_names))
    if run.onset is not None:
        signal, sfreq = recording.signal, recording.sfreq
        rows = find_channels(like.ch_names, recording.ch_names)
        zeros = zero_rows(signal, [row for row in rows if row is not None])
        edges = rescale_onset(run.onset + np.array([[0], [X.shape[2]]]), run.info.sfreq, sfreq)
        for position, row in enumerate(rows):
            if row is not None:
                channel = np.where(zeros, np.nan, signal[[row]])
                stuck = np.flatnonzero(StuckChannels(1, sfreq, like.band)(channel))
                before, after = np.searchsorted(stuck, edges)
                X[after > before, position] = 0
    return replace(run, X=X, info=replace(run.info, ch_names=like.ch_names))


def _matched(
    given: Any,
    ch_names: Sequence[str] | None,
    sfreq: float | None,
    like: TrialInfo,
    n_times: int | None,
    amplitude: float | None,
) -> Trials:
    if n_times is None and like.window:
        n_times = window_samples(like.window, like.sfreq)[1]
    if isinstance(given, Trials):
        own = given.info
        X = _picked(given.X, own.ch_names, (), like)
        X = _in_time(X, own.start, own.sfreq, like, n_times)
        onset = given.onset if own.sfreq == like.sfreq else None
        return replace(given, X=X, y=None, info=like, onset=onset)
    unit = stimulus = character = None
    if is_epochs(given):
        epochs = from_epochs(given)
        X = _picked(epochs.signal, epochs.ch_names, epochs.bad_channels, like) * MICROVOLTS["V"]
        X = _in_time(X, epochs.tmin, epochs.sfreq, like, n_times)
        unit, stimulus, character = epochs.unit, epochs.stimulus, epochs.character
    else:
        X = _picked(_numeric(given), ch_names, (), like)
        X = _in_time(X, None, sfreq or like.sfreq, like, n_times)
    X = in_microvolts(X, unit, amplitude)
    return Trials(X=X, y=None, info=like, subject="new", stimulus=stimulus, character=character)


def _numeric(trials: Any) -> FloatArray:
    X = np.empty(0) if hasattr(trials, "ch_names") else np.asarray(trials)
    if X.ndim not in (2, 3) or X.dtype.kind not in "iuf":
        raise EegtlError(
            "Trials must be MNE Epochs or numbers of shape (n_trials, n_chans, n_times), "
            f"not {type(trials).__name__}{f' of shape {X.shape}' if X.size else ''}."
        )
    return X[None] if X.ndim == 2 else X


def _picked(
    X: FloatArray, ch_names: Sequence[str] | None, bad: Sequence[str], like: TrialInfo
) -> FloatArray:
    """Return the channels of `like`, with NaN for those that are missing or marked as bad."""
    wanted = like.ch_names
    if ch_names is None:
        if X.shape[1] != len(wanted):
            raise EegtlError(
                f"The trials have {X.shape[1]} channels, and the decoder needs {len(wanted)}: "
                f"{', '.join(wanted)}. Pass ch_names to match them by name."
            )
        return X
    if len(ch_names) != X.shape[1]:
        raise EegtlError(f"{len(ch_names)} channel names for {X.shape[1]} channels.")
    if tuple(ch_names) == wanted and not bad:
        return X
    rows = channel_rows(wanted, ch_names)
    good = [None if row is None or ch_names[row] in bad else row for row in rows]
    if good.count(None) <= MOST_LOST * len(good):
        return take_rows(X, good)
    warnings.warn(
        f"Channels {listing(bad)} are marked as bad, and used all the same: they are too many to "
        "estimate.",
        stacklevel=6,
    )
    return take_rows(X, rows)


def _in_time(
    X: FloatArray, tmin: float | None, sfreq: float, like: TrialInfo, n_times: int | None
) -> FloatArray:
    """Return the span of time and the rate of `like`, from trials that start at `tmin`."""
    ratio = sfreq / like.sfreq
    # MNE and MOABB include a window's last sample, and resampling may cost one at either end.
    slack = max(1, ratio)
    if tmin is not None and like.start is not None:
        first = round(like.start * sfreq) - round(tmin * sfreq)
        length = X.shape[2] - first if n_times is None else round(n_times * ratio)
        if like.window:
            length = window_samples(like.window, sfreq)[1]
        if first < -1 or not 0 < length <= X.shape[2] - first + slack:
            raise EegtlError(
                f"The trials run from {tmin:g} to {tmin + X.shape[2] / sfreq:g} s, and the decoder "
                f"needs {like.start:g} to {like.start + length / sfreq:g} s after the marker. Set "
                "tmin and tmax."
            )
        X = X[..., max(first, 0) :][..., :length]
    if n_times is None:
        return resample_trials(X, sfreq, like.sfreq)
    if abs(X.shape[2] - n_times * ratio) > slack:
        raise EegtlError(
            f"The trials have {X.shape[2]} samples at {sfreq:g} Hz, and the decoder needs "
            f"{n_times / like.sfreq:g} s: {n_times * ratio:.0f} samples. For another rate, pass "
            "sfreq."
        )
    return resample_trials(X[..., : round(n_times * ratio)], sfreq, like.sfreq, n_times)
