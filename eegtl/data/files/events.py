"""Events: from a file of their own, or from the steps of a stimulus channel."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.files.paths import suffix
from eegtl.data.files.table import Cells, clean_cell, column_name, is_missing, is_number, read_cells
from eegtl.data.files.trial_tables import mostly_among
from eegtl.data.markers import json_values, marker_parts, match_markers, match_usual_markers
from eegtl.data.names import as_text, listing
from eegtl.data.recording import Recording
from eegtl.data.settings import DataSettings
from eegtl.errors import EegtlError, check_choice

# Markers, and the sample of each.
Events = tuple[tuple[str, ...], IntArray]

MARKER_COLUMNS = (
    *("trial_type", "trialtype", "marker", "label", "class", "condition", "event", "event_type"),
    *("description", "value", "code", "event_id", "trigger", "stim_type", "type"),
)
_ALIASES = dict.fromkeys(
    ("onsets", "onset_s", "onset_sec", "onset_seconds", "onset_time", "time", "time_s"), "onset"
) | {"time_ms": "onset_ms", "samples": "sample", "onset_sample": "sample"}
_ALIASES |= dict.fromkeys(("timestamps", "time_stamp", "steady_timestamp"), "timestamp")
_ONSET_COLUMNS = ("onset", "onset_ms", "sample", "timestamp")
_SETTLING_SECONDS = 0.002


def steps(values: np.ndarray, idle: object) -> IntArray:
    """Return where a channel changes to a value other than `idle`."""
    changed = np.concatenate([[True], values[1:] != values[:-1]])
    return np.flatnonzero(changed & (values != idle))


def trigger_steps(codes: np.ndarray, sfreq: float) -> tuple[np.ndarray, IntArray]:
    """Return a trigger channel's codes other than zero, and where each starts.

    The lines of a parallel port do not switch together, so 3 may show as 1 for a moment. Such a
    glimpse beside a lasting code is no marker, if its own code lasts elsewhere.
    """
    starts = steps(codes, idle=None)
    values, lengths = codes[starts], np.diff(starts, append=len(codes))
    brief = lengths <= max(1, round(_SETTLING_SECONDS * sfreq))
    lasting = np.pad(~brief & (values != 0), 1)
    around = np.pad(values, 1)
    glimpse = brief & (values != 0) & (around[:-2] != around[2:]) & np.isin(values, values[~brief])
    rising, falling = glimpse & lasting[2:], glimpse & lasting[:-2]
    starts[1:][rising[:-1]] = starts[:-1][rising[:-1]]
    kept = (values != 0) & ~rising & ~falling
    return values[kept], starts[kept]


def column_events(
    cells: np.ndarray, sfreq: float, settings: DataSettings, trial_starts: IntArray | None = None
) -> Events:
    """A marker starts where its value does, whether it fills one row or the whole trial.

    If values start at `trial_starts`, each of those rows starts its value anew.
    """
    import pandas as pd

    codes, values = pd.factorize(cells)
    texts = [clean_cell(as_text(value)) for value in values]
    texts = [re.sub(r"^(-?\d+)[.,]0+$", r"\1", text) for text in texts]
    texts = ["" if is_missing(text) else text for text in texts] + [""]
    counts = Counter[str]()
    for text, count in zip(texts, np.bincount(codes % len(texts)), strict=False):
        counts[text] += count
    # Zero means no marker, unless empty cells do or it is given a class.
    if counts["0"] > counts[""] and "0" not in (settings.events or ()):
        texts = ["" if text == "0" else text for text in texts]
    names, numbers = np.unique(texts, return_inverse=True)  # the empty text comes first
    column = numbers[codes]
    if all(is_number(text) for text in names[1:]):
        found, rows = trigger_steps(column, sfreq)
    else:
        rows = steps(column, idle=0)
        found = column[rows]
    before = names[np.where(rows > 0, column[rows - 1], 0)].tolist()
    if trial_starts is not None and len(trial_starts) and mostly_among(rows, trial_starts):
        rows = np.union1d(rows, trial_starts[column[trial_starts] != 0])
        found, before = column[rows], []
    return _taken_apart((tuple(names[found].tolist()), rows), settings, before)


def most_fitting(candidates: Sequence[Events], settings: DataSettings) -> Events:
    """Choose between a file's sets of markers: the first that holds the most classes.

    Only one is used, as they often record the same events twice. If none holds a class, all are
    returned, so that the message can list them.
    """
    candidates = [_taken_apart(events, settings) for events in candidates]
    counts = [count_classes(markers, settings) for markers, _ in candidates]
    if any(counts):
        return candidates[counts.index(max(counts))]
    samples = np.concatenate([np.zeros(0, np.int64), *(samples for _, samples in candidates)])
    return tuple(marker for markers, _ in candidates for marker in markers), samples


def count_classes(markers: Sequence[str], settings: DataSettings) -> int:
    """Return how many classes these markers start trials of."""
    return len(set(_classes(set(markers), settings).values()))


def _classes(markers: set[str], settings: DataSettings) -> dict[str, str]:
    if settings.events is not None:
        return match_markers(markers, settings.events)
    return match_usual_markers(markers, settings.paradigm, settings.frequencies or ())


def _taken_apart(events: Events, settings: DataSettings, before: Sequence[str] = ()) -> Events:
    """Split the cells that hold a class among several markers.

    `before` has the cell above each, whose markers go on and do not start anew.
    """
    markers, samples = events
    parts = {marker: marker_parts(marker) for marker in {*markers, *before}}
    inner = {marker: json_values(marker) for marker in parts}
    known = _classes({*parts, *chain(*parts.values(), *inner.values())}, settings)
    for marker, own in parts.items():
        named = [value for value in inner[marker] if value in known]
        if named and marker not in (settings.events or ()):
            parts[marker] = named
        elif marker in known or not known.keys() & set(own):
            parts[marker] = [marker]
    pairs = [
        (part, position)
        for position, marker in enumerate(markers)
        for part in parts[marker]
        if not (before and part in parts[before[position]])
    ]
    return tuple(part for part, _ in pairs), samples[[position for _, position in pairs]]


def bad_spans(names: Sequence[str], starts: IntArray, stops: IntArray) -> IntArray:
    """Return the spans of the annotations whose names start with "bad", as MNE's do."""
    bad = np.array([name.lower().startswith("bad") for name in names], dtype=bool)
    return np.column_stack([starts, stops])[bad]


def read_events(path: Path, recording: Recording, settings: DataSettings) -> Recording:
    """Return the recording with the markers of an events table or of MNE's events file."""
    if suffix(path) in (".fif", ".fif.gz", ".eve"):
        recording = _from_mne_file(path, recording)
    else:
        table = read_cells(path, _ALIASES, _ONSET_COLUMNS)
        recording = _from_table(table, recording, settings)
    assert recording.samples is not None
    n_samples = recording.signal.shape[-1]
    if 2 * np.sum(recording.samples >= n_samples) > len(recording.samples):
        raise EegtlError(
            f"Most events lie beyond the end of {recording.name}, which lasts "
            f"{n_samples / recording.sfreq:g} s; the last is at "
            f"{recording.samples.max() / recording.sfreq:g} s. Onsets must be in seconds, or in a "
            "column called onset_ms or sample; or else the recording is truncated."
        )
    return recording


def _from_mne_file(path: Path, recording: Recording) -> Recording:
    import mne

    try:
        events = mne.read_events(path, verbose="error").astype(np.int64)
    except Exception as error:  # MNE raises every kind of error on a damaged file
        raise EegtlError(f"Not an MNE events file, or a truncated one ({error}).") from error
    markers = tuple(map(str, events[:, 2]))
    return replace(recording, markers=markers, samples=events[:, 0] - recording.first_sample)


def _from_table(table: Cells, recording: Recording, settings: DataSettings) -> Recording:
    column = next(name for name in _ONSET_COLUMNS if name in table.columns)
    onsets = np.array(table.numbers(column, 1e12 if column == "sample" else 4e18), dtype=np.float64)
    if column == "sample" and np.any(onsets % 1 > 0):
        raise EegtlError("The column sample must hold whole numbers, with no thousands mark.")
    timed = np.flatnonzero(~np.isnan(onsets))
    notes = recording.notes
    if len(timed) < len(onsets):
        notes += (f"{len(onsets) - len(timed)} event(s) without an onset are left out.",)

    samples = np.nan_to_num(onsets).astype(np.int64)
    if column != "sample":
        samples[timed] = recording.rows_at(_seconds(onsets[timed], column, recording))

    candidates, spans = [], [] if recording.bad_spans is None else [recording.bad_spans]
    for name in _marker_columns(table, settings):
        cells = table.columns[name]
        rows = [row for row in timed if not is_missing(cells[row])]
        candidates.append((tuple(cells[row] for row in rows), np.array(rows, dtype=np.int64)))
        if settings.reject_by_annotation and "duration" in table.columns:
            seconds = np.nan_to_num(np.array(table.numbers("duration"), dtype=np.float64))
            stops = samples + np.rint(seconds * recording.sfreq).astype(np.int64)
            spans.append(bad_spans(candidates[-1][0], samples[rows], stops[rows]))
    markers, chosen = most_fitting(candidates, settings)
    return replace(
        recording,
        markers=markers,
        samples=samples[chosen],
        bad_spans=np.vstack(spans) if spans else None,
        stimulus=_speller_column(table, "stimulus", chosen) if settings.grid else None,
        character=_speller_column(table, "character", chosen) if settings.grid else None,
        notes=notes,
    )


def _seconds(onsets: FloatArray, column: str, recording: Recording) -> FloatArray:
    """Return onsets as seconds from the first sample, even if they are on the recording's clock."""
    plain = onsets / (1000 if column == "onset_ms" else 1)
    if recording.origin is not None and recording.times is not None:
        length = recording.times[-1]
        # Only a clock that starts far from zero leaves no doubt of what is meant, or of the unit.
        scales = (1, 1e3, 1e6, 1e9) if recording.origin > 2 * length else ()
        for scale in scales or (1,) * (column == "timestamp"):
            seconds = onsets / scale - recording.origin
            fits = 2 * np.sum((seconds > -1) & (seconds <= length)) > len(seconds)
            if fits and (column == "timestamp" or np.median(plain) > length):
                return seconds
    if column == "timestamp":
        raise EegtlError(
            f"The timestamps do not lie within the clock of {recording.name}, or it has none. If "
            "they are seconds from its first sample, call the column onset."
        )
    return np.clip(plain, -1e12, 1e12)


def _marker_columns(table: Cells, settings: DataSettings) -> list[str]:
    if settings.marker_column is not None:
        check_choice("column", column_name(settings.marker_column), table.columns)
        return [column_name(settings.marker_column)]
    others = [n for n in table.columns if n not in (*_ONSET_COLUMNS, "duration")]
    names = [name for name in MARKER_COLUMNS if name in table.columns]
    if not names and len(others) != 1:
        raise EegtlError(
            f"Expected the markers in a column called trial_type or value, and found "
            f"{listing(table.columns)}. Name the column in data.marker_column."
        )
    return names or others


def _speller_column(table: Cells, name: str, rows: IntArray) -> IntArray | None:
    if name not in table.columns:
        return None
    return np.array([number or 0 for number in table.numbers(name)], dtype=np.int64)[rows]
