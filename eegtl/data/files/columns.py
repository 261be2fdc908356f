"""A recording from columns, each of which may be EEG, markers, a clock or mere bookkeeping."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.channels import eeg_channels, is_electrode
from eegtl.data.files import trial_tables
from eegtl.data.files.clock import Timing, counted_slots, in_seconds, read_clock, unix_seconds
from eegtl.data.files.events import (
    MARKER_COLUMNS,
    Events,
    column_events,
    count_classes,
    most_fitting,
)
from eegtl.data.files.table import column_name
from eegtl.data.names import listing
from eegtl.data.paradigms import WINDOWS
from eegtl.data.recording import MICROVOLTS, Recording, check_channel_count, too_short
from eegtl.data.settings import AUTO, DataSettings
from eegtl.data.signal import window_samples
from eegtl.errors import EegtlError

_MARKER = re.compile(r"mark|trig|stim|event|label|annot|^elements$|^target$|^y$")
# These hold the markers on some amplifiers, and the device's state on others.
_STATUS = re.compile(r"^status$|^sti(?![a-z])|^digital_?(in\w*)?$")
_TIME = re.compile(r"time|clock|^t$|^t_m?s$|^m?s$|^sec(ond)?s$|^ts$")
_COUNTER = re.compile(r"index|count|sample|seq|pack|^$")
_BLOCK, _N_BLOCKS = 4000, 5
_MOST_CATEGORIES = 100


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers as float64, or text as objects; NaN where a cell is empty. The name may be empty."""

    name: str
    values: np.ndarray
    unit: str | None = None

    @property
    def numeric(self) -> bool:
        return self.values.dtype.kind == "f"


def given_names(n_columns: int, settings: DataSettings) -> list[str]:
    """Return the names of `data.columns`, and empty ones for the other columns."""
    named = settings.columns or {}
    if max(named) > n_columns:
        raise EegtlError(f"data.columns names column {max(named)}, and there are {n_columns}.")
    return [named.get(number, "") for number in range(1, n_columns + 1)]


def holds_markers(name: str, settings: DataSettings) -> bool:
    """Tell by its name whether a column holds markers."""
    name = column_name(name)
    if settings.marker_column is not None:
        return name == column_name(settings.marker_column)
    named = name in MARKER_COLUMNS or _MARKER.search(name) or _STATUS.search(name)
    return bool(named) and not re.search("index|time|date|duration", name)


def from_columns(
    columns: Sequence[Column],
    settings: DataSettings,
    sfreq: float | None,
    *,
    stamps: FloatArray | None = None,
) -> Recording:
    """Sort the columns by their names and values, and return their recording.

    Parameters
    ----------
    sfreq : float or None
        The rate, if it is stated.
    stamps : array, shape (n_rows,), optional
        Seconds, for a format that keeps its clock apart from the columns.
    """
    import pandas as pd

    check_channel_count(len(columns))
    marking = [column for column in columns if holds_markers(column.name, settings)]
    marking.sort(key=lambda column: bool(_STATUS.search(column_name(column.name))))
    others = [column for column in columns if column not in marking]
    numeric = [column for column in others if column.name and column.numeric]
    eeg = _eeg_columns(numeric, settings)
    if not numeric:
        raise EegtlError(f"No column holds a signal. Found: {listing(c.name for c in columns)}.")

    # Some apps give a marker a row of its own, between two samples.
    filled = [pd.notna(column.values) for column in marking]
    is_sample = np.ones(len(columns[0].values), bool)
    if eeg and filled and not any(each.all() for each in filled):
        marked = np.flatnonzero(np.any(filled, axis=0))
        is_sample[marked] = ~np.all([np.isnan(column.values[marked]) for column in eeg], axis=0)
    kept = slice(None) if is_sample.all() else is_sample
    if not is_sample.any():
        raise EegtlError("No row holds a sample.")

    rest = [Column(c.name, c.values[kept], c.unit) for c in others if c not in eeg]
    rest, starts = _trial_starts(rest)
    stamps = _clock(rest, guess=sfreq is None) if stamps is None else stamps[kept]
    timing = read_clock(stamps, _slots(rest, int(is_sample.sum())), sfreq)

    def events(candidates: Sequence[Column]) -> Events:
        first_rows = np.flatnonzero(is_sample)[starts.rows]
        found = [column_events(c.values, timing.sfreq, settings, first_rows) for c in candidates]
        sample_at = np.cumsum(is_sample) - is_sample
        return most_fitting([(names, sample_at[at]) for names, at in found], settings)

    markers, rows = events(marking)
    if settings.marker_column is None and not count_classes(markers, settings):
        markers, rows = events([*marking, *filter(_is_category, others)])
    if stamps is not None and len(starts.restarts):
        rows, timing = _with_restarts(rows, timing, starts, int(is_sample.sum()), settings)
    notes = timing.notes
    if not marking and settings.marker_column:
        notes += (
            f"no column {settings.marker_column!r} among {listing(c.name for c in columns)}.",
        )
    units = {column.unit for column in eeg if column.unit}
    signal = np.array([column.values[kept] for column in numeric])
    if len(units) > 1:
        signal *= [[MICROVOLTS[column.unit or "uV"]] for column in numeric]
    eeg_names = {column.name for column in eeg}
    return Recording(
        signal=signal,
        unit="uV" if len(units) > 1 else next(iter(units), None),
        sfreq=timing.sfreq,
        ch_names=tuple(column.name for column in numeric),
        other_channels=tuple(column.name for column in numeric if column.name not in eeg_names),
        markers=markers,
        samples=rows,
        times=timing.times,
        origin=timing.origin,
        gaps=timing.gaps,
        notes=notes,
    )


@dataclass(frozen=True, eq=False)
class _Starts:
    """The rows where trials start, those where the clock does, and a trial's rows before 0 s."""

    rows: IntArray
    restarts: IntArray
    baseline: int


def _trial_starts(columns: Sequence[Column]) -> tuple[list[Column], _Starts]:
    """Find a table's trials. The columns come back with clocks that no longer start anew."""
    rows: IntArray = np.zeros(0, np.int64)
    restarted = rows
    baseline, steady = 0, list(columns)
    for position, column in enumerate(columns):
        if trial_tables.numbers_trials(column.name):
            rows = np.union1d(rows, trial_tables.changes(column.values))
        elif column.numeric and is_clock(column.name):
            clock = trial_tables.filled(column.values)
            if len(found := trial_tables.restarts(clock)):
                restarted, baseline = found, trial_tables.rows_before_zero(clock, found)
                steady[position] = Column(column.name, trial_tables.running_on(clock, found))
    return steady, _Starts(np.union1d(rows, restarted), restarted, baseline)


def _with_restarts(
    rows: IntArray, timing: Timing, starts: _Starts, n_rows: int, settings: DataSettings
) -> tuple[IntArray, Timing]:
    """Keep windows from reaching across a restart, and move each trial's marker to its time 0."""
    assert timing.times is not None and timing.gaps is not None  # noqa: PT018
    gaps = np.column_stack([starts.restarts, starts.restarts])
    notes = timing.notes
    if len(rows) and trial_tables.mostly_among(rows, starts.restarts):
        rows = rows + starts.baseline
        longest = np.diff([0, *starts.restarts, n_rows]).max() - starts.baseline
        window = WINDOWS[settings.paradigm] if settings.window == AUTO else settings.window
        if window and sum(window_samples(window, timing.sfreq)) > longest:
            notes = (too_short("table's trials", longest / timing.sfreq, window), *notes)
    else:
        notes += (f"its clock starts anew {len(gaps)} time(s). Trials across that are left out.",)
    return rows, replace(timing, gaps=np.vstack([timing.gaps, gaps]), notes=notes)


def _is_category(column: Column) -> bool:
    """Tell whether a column holds a few words, which may be classes whatever it is called."""
    import pandas as pd

    is_text = bool(column.name) and not column.numeric
    return is_text and 0 < len(pd.factorize(column.values)[1]) <= _MOST_CATEGORIES


def is_clock(name: str) -> bool:
    """Tell by its name whether a column holds times."""
    return bool(_TIME.search(column_name(name)))


def is_bookkeeping(name: str, values: FloatArray) -> bool:
    """Tell whether a channel that is named after no electrode counts or flags something."""
    return not is_electrode(name) and _kind(values) == "other"


def _eeg_columns(columns: Sequence[Column], settings: DataSettings) -> list[Column]:
    """A scalp position, or a name that the user gave, is EEG whatever its values."""
    kinds = {
        column: "signal" if is_electrode(column.name) or settings.columns else _kind(column.values)
        for column in columns
        if eeg_channels([column.name]) and not is_clock(column.name)
    }

    def family(column: Column) -> str:
        return re.sub(r"\d", "", column.name)

    # Among `ch1` to `ch8`, one that stands still is a dead electrode.
    families = {family(column) for column, kind in kinds.items() if kind == "signal"}
    likely = [
        column
        for column, kind in kinds.items()
        if kind == "signal" or (kind == "still" and family(column) in families)
    ]
    names = eeg_channels([column.name for column in likely])
    return [column for column in likely if column.name in names]


def _kind(values: FloatArray) -> str:
    """Return "signal", "still", or "other" for what counts, flags or is updated now and then."""
    if len(values) > _BLOCK * _N_BLOCKS:
        starts = np.linspace(0, len(values) - _BLOCK, _N_BLOCKS).astype(int)
        values = values[(starts[:, None] + np.arange(_BLOCK)).ravel()]
    finite = values[np.isfinite(values)]
    levels, counts = np.unique(finite, return_counts=True)
    if len(levels) <= 1 or (counts.max() > 0.98 * len(finite) and levels[counts.argmax()] != 0):
        return "still"
    steps = np.diff(finite)
    moves = steps != 0
    one_way = abs(np.mean(np.sign(steps[moves]))) > 0.8
    held = moves.mean() < 0.2 and np.sum(moves[1:] & moves[:-1]) < 0.3 * moves.sum()
    sparse = np.sum(np.isfinite(np.diff(values))) < 0.5 * len(finite)
    few = len(levels) <= min(8, len(finite) / 10)
    dates = unix_seconds(finite) is not None
    return "other" if one_way or held or sparse or few or dates else "signal"


def _clock(columns: Sequence[Column], guess: bool) -> FloatArray | None:
    """Return the seconds of the first column that is a clock by its name or by its values.

    With `guess`, any column that rises by even fractions will do.
    """
    # Numbers first: dates take far longer to read.
    for column in sorted(columns, key=lambda each: not each.numeric):
        name = column_name(column.name)
        if not column.numeric:
            stamps = _dates(column.values)
        elif (stamps := unix_seconds(column.values)) is not None:
            stamps = stamps if np.nanmax(stamps) > np.nanmin(stamps) else None
        elif _TIME.search(name):
            # Steps of one count samples, unless the name says that they are milliseconds.
            counts = (
                not name.endswith("ms")
                and np.sum(np.diff(column.values) == 1) > len(column.values) / 2
            )
            stamps = None if counts else in_seconds(column.values)
        else:
            continue
        if stamps is not None:
            return stamps
    for column in columns if guess else ():
        ticks = np.diff(column.values) if column.numeric else np.zeros(0)
        tick = np.median(ticks) if len(ticks) else 0
        if 0 < tick < 0.05 and np.mean(np.abs(ticks / tick - 1) < 0.3) > 0.9:
            return column.values
    return None


def _dates(texts: np.ndarray) -> FloatArray | None:
    import pandas as pd

    if not re.search(r"\d:\d\d:\d\d", str(texts[len(texts) // 2])):
        return None
    # The time of day is enough, and reads the same in every country.
    parts = pd.Series(texts).astype(str).str.extract(r"(\d\d?):(\d\d):(\d\d(?:[.,]\d+)?)")
    parts[2] = parts[2].str.replace(",", ".")
    return parts.to_numpy(np.float64) @ [3600, 60, 1]


def _slots(columns: Sequence[Column], n_rows: int) -> np.ndarray:
    for column in columns:
        name = column_name(column.name)
        counts = column.numeric and _COUNTER.search(name) and unix_seconds(column.values) is None
        if counts and (slots := counted_slots(column.values)) is not None and slots[-1] >= n_rows:
            return slots
    return np.arange(n_rows)
