"""Variables of .npz, .npy and .mat files, and arrays in memory: cut trials or continuous runs."""

import math
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from eegtl.arrays import IntArray
from eegtl.data.channels import numbered_names
from eegtl.data.files import trial_arrays
from eegtl.data.files.columns import Column, from_columns, given_names
from eegtl.data.files.events import Events, column_events, count_classes, most_fitting
from eegtl.data.files.paths import PLAIN_ARRAY_SUFFIX, suffix
from eegtl.data.names import as_text, listing
from eegtl.data.recording import PAUSE_SECONDS, Recording, check_channel_count, check_memory
from eegtl.data.settings import AUTO, AXES, FOUR_AXES, VARIABLES, DataSettings, parse_unit
from eegtl.errors import EegtlError, unknown_name

_OTHER_NAMES = {
    "X": ("data", "eeg", "epochs", "trials", "cnt"),
    "y": (
        "event.type",
        "labels",
        "label",
        "trig",
        "trigger",
        "triggers",
        "marker",
        "markers",
        "stim",
    ),
    "sfreq": ("fs", "srate", "sampling_rate", "sample_rate", "samplerate", "sampfreq", "sr"),
    "ch_names": ("channels", "channel_names", "clab", "chnames", "chanlocs.labels"),
    "unit": ("units",),
    "events": ("trial", "onset", "onsets", "pos", "latency"),
}
_CLOCKS = ("timestamps", "timestamp", "time_stamps")
_CLASSES = ("classes", "classname", "classnames", "class_names")
_FLAGS = ("artifacts", "artefacts", "artifact", "artefact")
_IDLE = re.compile(r"rest|idle|none|baseline|background", re.IGNORECASE)
_FEWEST_SAMPLES = 64


def read_arrays(path: Path, settings: DataSettings) -> Recording:
    """Read the variables that `settings.variables` names, or those with the usual names."""
    if suffix(path) == ".mat":
        return _from_mat(read_mat(path), settings)
    if suffix(path) == PLAIN_ARRAY_SUFFIX:
        check_memory(path.stat().st_size)
        with _without_pickles("X"):
            X = np.load(path, allow_pickle=False)
        return _recording({"X": X}, replace(settings, variables=None), base=0)
    with zipfile.ZipFile(path) as archive:
        check_memory(sum(member.file_size for member in archive.infolist()))
    with np.load(path, allow_pickle=False) as stored:
        return _recording(stored, settings, base=0)


def _from_mat(stored: dict[str, Any], settings: DataSettings) -> Recording:
    if fieldtrip := trial_arrays.fieldtrip_variables(stored):
        settings = replace(settings, variables=fieldtrip | (settings.variables or {}))
    runs = _runs(stored)
    with suppress(EegtlError):
        names = _variable_names(stored, settings)
        if trial_arrays.is_cell_of_trials(stored[names["X"]], stored.get(names.get("y", ""))):
            runs = [stored]
    recordings = [_recording(run, settings, base=1) for run in runs]
    if len(recordings) == 1:
        return recordings[0]
    return _joined([each for each in recordings if each.markers] or recordings)


def read_mat(path: Path) -> dict[str, Any]:
    """Return the variables of a MATLAB file of any version; a struct's are `struct.field`."""
    import pymatreader
    from scipy.io import whosmat

    # Before version 1.1, pymatreader cannot list the variables of a v7.3 file.
    shapes = [shape for _, shape, _ in getattr(pymatreader, "whosmat", whosmat)(path)]
    check_memory(8 * sum(map(math.prod, shapes)))
    return _flattened(pymatreader.read_mat(path))


def from_variables(variables: Mapping[str, Any], settings: DataSettings) -> Recording:
    """Check the variables of `VARIABLES` against each other, and return them as a recording."""
    X = np.asarray(variables["X"])
    if X.ndim != 3 or X.dtype.kind not in "fiu" or not X.size:
        raise EegtlError(
            "X must be real numbers in three dimensions (trials, channels, times), not "
            f"{X.dtype} of shape {X.shape}."
        )
    markers, ch_names = _texts(variables, "y"), _texts(variables, "ch_names")
    axes, notes = _axes(X.shape, markers, ch_names, settings.axes)
    X = X.transpose([axes.index(axis) for axis in AXES])
    sfreq = _number(variables, "sfreq")
    if sfreq is None and settings.sfreq is None:
        raise EegtlError("There is no sampling rate. Store it as sfreq, or set data.sfreq.")
    return Recording(
        signal=X,
        unit=_unit(variables, settings),
        sfreq=sfreq if sfreq is not None else settings.sfreq or 0,
        ch_names=ch_names or numbered_names(X.shape[1]),
        markers=markers,
        tmin=_number(variables, "tmin"),
        stimulus=_per_trial(variables, "stimulus", len(X)),
        character=_per_trial(variables, "character", len(X)),
        notes=notes,
    )


def _recording(stored: Mapping[str, Any], settings: DataSettings, base: int) -> Recording:
    """`base` is the number of the first sample: MATLAB counts from 1."""
    names = _variable_names(stored, settings)
    X = _member(stored, names.pop("X"))
    if not (isinstance(X, list) and all(np.ndim(trial) == 2 for trial in X)):
        X = np.asarray(X)
    continuous = _is_signal(X)
    if not continuous:
        names.pop("events", None)
    variables = {key: _member(stored, name) for key, name in names.items()} | {"X": X}

    def called(usual: Sequence[str]) -> Any:
        own = (name for name in stored if name.lower().split(".")[-1] in usual)
        return next((_member(stored, name) for name in own), None)

    if not continuous:
        times = called(["time"]) if isinstance(X, list) else None
        return _cut(variables, times, called(_FLAGS), settings)
    variables |= {"classes": called(_CLASSES), "clock": called(_CLOCKS), "flags": called(_FLAGS)}
    recording = _continuous(variables, settings, base)
    is_bnci = variables["flags"] is not None and names.get("events", "").endswith("trial")
    if is_bnci and recording.markers and settings.window == AUTO:
        note = (
            "in BNCI's files a marker is the start of the trial, often 2 or 3 s before the cue. "
            "The default window may miss the task: set data.window."
        )
        recording = replace(recording, notes=(*recording.notes, note))
    return recording


def _cut(variables: dict[str, Any], times: Any, flags: Any, settings: DataSettings) -> Recording:
    notes: list[str] = []
    if trial_arrays.is_cell_of_trials(variables["X"], variables.get("y")):
        variables, notes = trial_arrays.from_cells(variables, times)
    elif isinstance(variables["X"], list) and len(set(map(np.shape, variables["X"]))) > 1:
        raise EegtlError("X is a list of trials of several sizes, and y lacks a label for each.")
    elif np.ndim(variables["X"]) == len(FOUR_AXES):
        variables, notes = trial_arrays.from_blocks(variables, settings)
        settings = replace(settings, axes=AXES)
    recording = from_variables(variables, settings)
    flagged = _flagged(flags, np.arange(len(recording.signal)))
    return replace(recording, flagged=flagged, notes=(*notes, *recording.notes))


def _flagged(flags: Any, places: IntArray) -> IntArray | None:
    """Return the places of the trials that are artefacts, if there is a flag for each."""
    if isinstance(flags, np.ndarray) and flags.size == len(places) and np.isin(flags, (0, 1)).all():
        return places[flags.ravel() == 1]
    return None


def _continuous(variables: Mapping[str, Any], settings: DataSettings, base: int) -> Recording:
    X = variables["X"]
    axes = [axis for axis in settings.axes or () if axis != "trials"]
    X = X.T if (axes[0] == "times" if axes else X.shape[0] > X.shape[1]) else X
    check_channel_count(len(X))
    names: Sequence[str] = _texts(variables, "ch_names") or numbered_names(len(X))
    if settings.columns:
        names = given_names(len(X), settings)
    elif len(names) != len(X):
        raise EegtlError(f"There are {len(names)} channel names for {len(X)} channels.")
    unit, sfreq = _unit(variables, settings), _number(variables, "sfreq") or settings.sfreq
    columns = [
        Column(name, row.astype(np.float64), unit) for name, row in zip(names, X, strict=True)
    ]
    clock = np.ravel(variables["clock"])
    if len(clock) == X.shape[1] and clock.dtype.kind in "fiu":
        columns.append(Column("timestamp", clock.astype(np.float64)))
    recording = from_columns(columns, settings, sfreq)
    assert recording.samples is not None

    labels = np.squeeze([] if variables.get("y") is None else variables["y"])
    if labels.ndim == 2 and np.isin(labels, (0, 1)).all():  # a row for each class
        rows = labels if len(labels) < labels.shape[1] else labels.T
        labels = np.where(rows.any(axis=0), rows.argmax(axis=0) + 1, 0)
    labels = np.ravel(labels)
    if len(labels) == X.shape[1]:
        markers, samples = column_events(labels, recording.sfreq, settings)
    elif np.size(variables.get("events", ())):
        markers, samples = _listed_events(variables["events"], labels, recording, base)
    elif len(labels):
        raise EegtlError(
            f"X is continuous, with {X.shape[1]} samples, and y has {len(labels)} values. Give y a "
            "value for each sample, or name the positions, as in `variables: {events: pos}`."
        )
    else:
        return recording
    flagged = _flagged(variables["flags"], samples)
    candidates, notes = [(markers, samples)], recording.notes
    if (classes := _texts(variables, "classes")) and markers:
        named, is_sure = _class_numbers(classes, set(markers))
        renamed = tuple(named.get(marker, marker) for marker in markers)
        candidates.append((renamed, samples))
        if not is_sure and count_classes(renamed, settings) > count_classes(markers, settings):
            notes += (
                "the labels do not show how they count the names of the classes, and are read as "
                f"{listing(f'{code}: {name}' for code, name in named.items())}. If that is wrong, "
                "map the numbers in data.events.",
            )
    markers, samples = most_fitting(candidates, settings)
    return replace(recording, markers=markers, samples=samples, flagged=flagged, notes=notes)


def _class_numbers(classes: Sequence[str], labels: set[str]) -> tuple[dict[str, str], bool]:
    """Return the class of each label, counted from 1, from 0 or from -1, and if that is sure."""
    n_classes = len(classes)
    from_one, from_zero = list(range(1, n_classes + 1)), list(range(n_classes))
    if str(n_classes) in labels:
        numbers, is_sure = from_one, True
    elif "-1" in labels and n_classes == 2:
        numbers, is_sure = [-1, 1], True
    elif "-1" in labels and n_classes == 3 and labels <= {"-1", "0", "1"}:
        numbers, is_sure = [-1, 0, 1], True
    elif "0" in labels or _IDLE.fullmatch(classes[0]):  # a label for each sample hides its zeros
        numbers, is_sure = from_zero, str(n_classes - 1) in labels
    else:
        numbers, is_sure = from_one, False
    return dict(zip(map(str, numbers), classes, strict=True)), is_sure


def _listed_events(events: Any, labels: np.ndarray, recording: Recording, base: int) -> Events:
    """Read positions beside their labels, or rows from a position to a code, as MNE's are."""
    positions = np.atleast_1d(np.asarray(events, dtype=np.float64))
    if positions.size == len(labels):
        positions = positions.ravel()
    if positions.ndim == 2:
        table = positions if positions.shape[1] in (2, 3) else positions.T
        positions, labels = table[:, 0], labels if len(labels) else table[:, -1]
    if positions.ndim != 1 or len(positions) != len(labels) or not np.isfinite(positions).all():
        raise EegtlError(
            f"Expected a position and a label (y) for each event, and found events of shape "
            f"{np.shape(events)} and {len(labels)} labels."
        )
    # Samples could not all lie as early as seconds do.
    in_seconds = positions.max() <= recording.signal.shape[1] / recording.sfreq
    samples = recording.rows_at(positions) if in_seconds else np.rint(positions) - base
    return tuple(map(as_text, labels)), samples.astype(np.int64)


def _runs(stored: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the variables of each run, where a file holds a list of structs as BNCI's do."""
    for name, value in stored.items():
        if isinstance(value, list) and value and all(isinstance(v, Mapping) for v in value):
            runs = [_flattened(run, f"{name}.") for run in value]
            if all(any(map(_is_signal, run.values())) for run in runs):
                return [{k: v for k, v in stored.items() if k != name} | run for run in runs]
        # An array of structs arrives as one struct of lists.
        if "." in name and isinstance(value, list) and value and all(map(_is_signal, value)):
            struct = name.rpartition(".")[0] + "."
            own = {k: v for k, v in stored.items() if k.startswith(struct) and isinstance(v, list)}
            own = {k: v for k, v in own.items() if len(v) == len(value)}
            return [stored | {k: v[run] for k, v in own.items()} for run in range(len(value))]
    return [stored]


def _is_signal(value: object) -> bool:
    if not isinstance(value, np.ndarray):
        return False
    return value.ndim == 2 and value.dtype.kind in "fiu" and max(value.shape) >= _FEWEST_SAMPLES


def _joined(runs: Sequence[Recording]) -> Recording:
    """Return continuous runs as one recording, with a pause between each two."""
    first = runs[0]
    if not all(
        r.continuous and (r.ch_names, r.sfreq) == (first.ch_names, first.sfreq) for r in runs
    ):
        raise EegtlError("The file's runs must be continuous, with the same channels and rate.")
    lengths = [run.signal.shape[1] for run in runs]
    starts = np.cumsum([0, *lengths[:-1]])
    pauses = np.repeat(np.arange(len(runs)), lengths) * 2 * PAUSE_SECONDS
    own_gaps = [run.gaps + s for run, s in zip(runs, starts, strict=True) if run.gaps is not None]
    flagged = [r.flagged + s for r, s in zip(runs, starts, strict=True) if r.flagged is not None]
    return replace(
        first,
        flagged=np.concatenate(flagged) if flagged else None,
        signal=np.hstack([run.signal for run in runs]),
        markers=tuple(marker for run in runs for marker in run.markers or ()),
        samples=np.concatenate([run.samples + s for run, s in zip(runs, starts, strict=True)]),
        times=np.arange(sum(lengths)) / first.sfreq + pauses,
        gaps=np.vstack([np.column_stack([starts[1:], starts[1:]]), *own_gaps]),
        notes=tuple(note for run in runs for note in run.notes),
    )


def _unit(variables: Mapping[str, Any], settings: DataSettings) -> str | None:
    units = None if settings.unit else _texts(variables, "unit")
    return parse_unit(units[0]) if units else None


def _flattened(struct: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in struct.items():
        if isinstance(value, Mapping):
            flat |= _flattened(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            flat[prefix + name] = value
    return flat


def _variable_names(stored: Mapping[str, Any], settings: DataSettings) -> dict[str, str]:
    names = dict(settings.variables or {})
    for name in names.values():
        if name not in stored:
            raise unknown_name("variable", name, stored)
    for key in (key for key in VARIABLES if key not in names):
        # g.tec calls the signal y.
        if key == "y" and "X" not in names and "y" in stored and _is_signal(_member(stored, "y")):
            names["X"] = "y"
        for usual in (key.lower(), *_OTHER_NAMES.get(key, ())):
            free = [name for name in stored if name not in names.values()]
            found = [n for n in free if f".{n.lower()}".endswith(f".{usual}")]
            found = [key] if key in free else found
            # The signal's struct and the markers' may each state the rate.
            if len(found) == 1 or (key == "sfreq" and len({str(stored[n]) for n in found}) == 1):
                names[key] = found[0]
                break
    if "X" not in names:
        raise EegtlError(
            f"Expected the signal in a variable called X, and found {listing(stored)}. Give the "
            "file's own names, as in `variables: {X: data, y: labels}`."
        )
    return names


def _member(stored: Mapping[str, Any], name: str) -> Any:
    with _without_pickles(name):
        return stored[name]


@contextmanager
def _without_pickles(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise EegtlError(
            f"{name} holds pickled Python objects, which can run code and are never opened. Save "
            f"it as numbers or text, as in np.asarray({name}, dtype=str)."
        ) from error


def _texts(variables: Mapping[str, Any], key: str) -> tuple[str, ...] | None:
    if variables.get(key) is None:
        return None
    values = np.asarray(variables[key])
    if values.size != max(values.shape, default=1):
        raise EegtlError(f"{key} must be a flat list, and has shape {values.shape}.")
    return tuple(as_text(value) for value in values.ravel())


def _number(variables: Mapping[str, Any], key: str) -> float | None:
    texts = _texts(variables, key)
    if texts is None:
        return None
    try:
        (number,) = {float(text) for text in texts}
    except ValueError:
        raise EegtlError(f"{key} must be one number, not {listing(texts, 5)}.") from None
    return number


def _per_trial(variables: Mapping[str, Any], key: str, n_trials: int) -> IntArray | None:
    if variables.get(key) is None:
        return None
    values = np.ravel(variables[key])
    if values.dtype.kind not in "fiu" or len(values) != n_trials or not np.all(values % 1 == 0):
        raise EegtlError(
            f"{key} must hold a whole number for each of the {n_trials} trials, and holds "
            f"{len(values)} values of type {values.dtype}."
        )
    return values.astype(np.int64)


def _axes(
    shape: tuple[int, ...],
    markers: tuple[str, ...] | None,
    ch_names: tuple[str, ...] | None,
    given: tuple[str, ...] | None,
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the order of X's axes, and any doubt about it."""
    if given is not None and len(given) != len(AXES):
        raise EegtlError(f"X has three axes, and data.axes names {listing(given)}.")
    known = {"trials": markers, "channels": ch_names}
    sizes = {axis: len(values) for axis, values in known.items() if values is not None}
    fitting = [
        axes
        for axes in permutations(AXES)
        if all(shape[axes.index(axis)] == size for axis, size in sizes.items())
    ]
    if given is None and AXES in fitting and ch_names is None and shape[1] > shape[2]:
        return AXES, ("there are more channels than samples. If that is wrong, set data.axes.",)
    if (given or AXES) in fitting:
        return given or AXES, ()
    if given is None and len(fitting) == 1:
        return fitting[0], (f"going by their sizes, the axes of X are {listing(fitting[0])}.",)
    counts = [
        f"{sizes[a]} {what}"
        for a, what in (("trials", "labels"), ("channels", "channel names"))
        if a in sizes
    ]
    raise EegtlError(
        f"X has shape {shape}, which as ({listing(given or AXES)}) does not fit "
        f"{' and '.join(counts)}. If the axes are in another order, set data.axes."
    )
