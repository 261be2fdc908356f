"""From one recording to trials: channels, filter, window, rate and unit."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data import paradigms, quality
from eegtl.data.channels import (
    eeg_rows,
    find_channels,
    match_channels,
    standard_name,
    standard_names,
    without_shared_reference,
)
from eegtl.data.files.columns import is_clock
from eegtl.data.flashes import with_flashes
from eegtl.data.info import TrialInfo
from eegtl.data.markers import (
    Repeats,
    match_markers,
    match_usual_markers,
    near_misses,
    one_per_trial,
)
from eegtl.data.names import listing, natural_key
from eegtl.data.pieces import empty_array
from eegtl.data.recording import (
    BLANK_SECONDS,
    MICROVOLTS,
    PAUSE_SECONDS,
    WINDOW_TOO_LONG,
    Findings,
    Recording,
)
from eegtl.data.settings import AUTO, DataSettings
from eegtl.data.signal import band_pass, resample_trials, window_samples
from eegtl.errors import EegtlError

# A trial that holds fewer cycles of the band's lower edge is mostly filter transient.
_CYCLES_TO_FILTER = 4
_STUCK_TO_MENTION = 0.01
PLAUSIBLE_MICROVOLTS = (0.1, 1000.0)
# Beyond these, only a mix-up of volts and microvolts explains the amplitude.
_SURELY_VOLTS = 1e-3
_SURELY_MICROVOLTS = 3e5


def cut_trials(
    recording: Recording, settings: DataSettings, findings: Findings
) -> dict[str, Any] | None:
    """Return the fields of the recording's `Trials`, those with NaN included; None if it has none.

    The classes are those of this recording alone; `harmonise` makes them a dataset's.
    """
    recording = with_flashes(recording, settings)
    findings.add(Findings(markers=dict(Counter(recording.markers)), rates=[recording.sfreq]))
    for note in recording.notes:
        findings.warn(recording.name, note)
    events = _events(recording, settings)
    if mistyped := sorted(near_misses(recording.markers or (), events)):
        findings.warn(
            recording.name, f"ignored, though like a class's marker: {listing(mistyped)}."
        )
    chosen = _chosen_markers(recording, events)
    if not len(chosen):
        findings.left_out += recording.other_channels
        return None
    if not recording.continuous and (n_ignored := len(recording.signal) - len(chosen)):
        findings.warn(recording.name, f"{n_ignored} trial(s) of no known class are left out.")
    chosen = _without_flagged(recording, chosen, settings, findings)
    if not len(chosen):
        return None
    rows, ch_names, dead = _channels(recording, settings, findings)
    info = _info(recording, settings, events, ch_names)
    start, n_times = _span(recording, info.window)
    onset = None
    if recording.samples is not None:
        _warn_of_repeats(recording, chosen, info.paradigm, findings)
        onset = recording.samples[chosen] + start
        whole = (onset >= 0) & (onset + n_times <= recording.signal.shape[-1])
        if not whole.all():
            findings.warn(
                recording.name,
                f"{np.sum(~whole)} trial(s) cut off by the start or end of the recording are "
                "left out.",
            )
        if settings.reject_by_annotation:
            bad = whole & _overlap(onset, onset + n_times, recording.bad_spans)
            if bad.any():
                findings.warn(
                    recording.name, f"{bad.sum()} trial(s) annotated as bad are left out."
                )
            whole &= ~bad
        chosen, onset = chosen[whole], onset[whole]
        if not len(chosen):
            return None

    n_out = window_samples(info.window or (0, n_times / recording.sfreq), info.sfreq)[1]
    if min(n_out, n_times) < 2:
        raise EegtlError(f"A trial has {min(n_out, n_times)} sample(s). Check data.window.")
    X = empty_array((len(chosen), len(rows), n_out), np.float32)
    scale = MICROVOLTS[settings.unit or recording.unit or "uV"]
    lost, before = _lost_samples(recording, rows, findings)
    pauses = np.union1d(_pauses(recording), _after_blanks(recording, rows))
    # Channel by channel, so that no second copy of the whole signal is ever made.
    for position, row in enumerate(rows):
        signal: FloatArray = np.multiply(recording.signal[..., row, :], scale, dtype=np.float64)
        signal[..., lost] = np.where(before < 0, np.nan, signal[..., before])
        parts = np.split(signal, pauses, axis=-1)
        parts = [band_pass(part, info.band, recording.sfreq, causal=info.causal) for part in parts]
        signal = np.concatenate(parts, axis=-1) if len(pauses) else parts[0]
        cut = _cut(signal, chosen, onset, start, n_times)
        X[:, position] = resample_trials(cut, recording.sfreq, info.sfreq, n_out)
    if onset is not None:
        # A gap between the marker and its window shifts the trial just as well.
        first, stop = onset - max(start, 0), onset + max(n_times, 2 - start)
        X[_overlap(first, stop, recording.gaps)] = np.nan
    live = [position for position, row in enumerate(rows) if row not in dead]
    factor, warning = unit_correction(X[:200, live], recording.unit, settings.unit)
    X *= np.float32(factor)
    if warning:
        findings.warn(recording.name, warning)

    y = None
    if recording.markers is not None:
        index = {marker: info.classes.index(label) for marker, label in events.items()}
        y = np.array([index[recording.markers[i]] for i in chosen], dtype=np.int64)
    return {
        "X": X,
        "y": y,
        "info": info,
        "session": recording.session,
        "onset": None if onset is None else rescale_onset(onset, recording.sfreq, info.sfreq),
        "stimulus": None if recording.stimulus is None else recording.stimulus[chosen],
        "character": None if recording.character is None else recording.character[chosen],
    }


def no_trials(settings: DataSettings, findings: Findings) -> EegtlError:
    """Return the error for recordings in which no trial was found."""
    for where, what in findings.warnings:
        if what.startswith(WINDOW_TOO_LONG):
            return EegtlError(f"{where}: {what}")
    if any("cut off" in what for _, what in findings.warnings):
        return EegtlError(
            f"Every trial of {settings.name} reaches outside its recording. data.window and the "
            "onsets in events files are in seconds."
        )
    expected = (
        listing(settings.events, 40)
        if settings.events
        else paradigms.usual_classes(settings.paradigm)
    )
    others = [name for name in dict.fromkeys(findings.left_out) if not is_clock(name)]
    advice = ""
    if others:
        advice += f" data.marker_column can name one of the other columns: {listing(others, 20)}."
    if not findings.markers:
        advice += (
            " A file of events belongs beside its recording as NAME_events.csv, or in the column "
            "events of a recordings.csv."
        )
    return EegtlError(
        f"No marker in {settings.name} starts a trial. Expected: {expected}. Found: "
        f"{findings.marker_counts()}. Map markers to classes in data.events, as in "
        "`events: {T1: left_hand, T2: right_hand}` in dataset.yaml, and check data.paradigm."
        + advice
    )


def rescale_onset(onset: IntArray, sfreq: float, new_sfreq: float) -> IntArray:
    """Return sample positions at another rate."""
    return np.rint(onset * (new_sfreq / sfreq)).astype(np.int64)


def _overlap(starts: IntArray, stops: IntArray, spans: IntArray | None) -> np.ndarray:
    """Tell which stretches reach into one of the spans; an empty span lies between two samples."""
    if spans is None:
        return np.zeros(len(starts), bool)
    begun = np.searchsorted(np.sort(spans[:, 0]), stops)
    return begun > np.searchsorted(np.sort(spans[:, 1]), starts, side="right")


def _pauses(recording: Recording) -> IntArray:
    """Return the first sample after each gap that is too long to filter across."""
    if recording.gaps is None or recording.times is None:
        return np.zeros(0, np.int64)
    after = np.unique(recording.gaps[:, 0])
    return after[recording.times[after] - recording.times[after - 1] > PAUSE_SECONDS]


def _after_blanks(recording: Recording, rows: list[int]) -> IntArray:
    """Return the first sample after each long stretch of NaN, where a stream filters anew."""
    if not recording.continuous:
        return np.zeros(0, np.int64)
    blank = np.isnan(recording.signal[rows[0]])
    blank[blank] = np.isnan(recording.signal[:, blank][rows]).all(axis=0)
    starts, stops = np.flatnonzero(np.diff(blank, prepend=False, append=False)).reshape(-1, 2).T
    return stops[(stops - starts >= BLANK_SECONDS * recording.sfreq) & (stops < len(blank))]


def _lost_samples(
    recording: Recording, rows: list[int], findings: Findings
) -> tuple[IntArray, IntArray]:
    """Return the samples that are rows of zeros, and the sample that stands in for each, or -1."""
    lost, stand_ins = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
    if recording.continuous:
        starts, stops = quality.dropouts(recording.signal, rows)
        longest = quality.longest_bridge(recording.sfreq)
        for start, stop in zip(starts, stops, strict=True):
            lost.append(np.arange(start, stop))
            neighbour = start - 1 if start else stop
            stand_ins.append(np.full(stop - start, neighbour if stop - start <= longest else -1))
        if len(starts):
            more = f", as are {n_more} more" if (n_more := np.sum(stops - starts) - 1) else ""
            findings.warn(
                recording.name,
                f"row {starts[0]} is zero in every channel{more}. Short dropouts are bridged, and "
                "trials with longer ones are left out.",
            )
    return np.concatenate(lost), np.concatenate(stand_ins)


def _dead_channels(
    recording: Recording, rows: list[int], settings: DataSettings, findings: Findings
) -> list[int]:
    """Warn of channels that stand still, and return those that mostly do."""
    shares = quality.stuck_share(recording.signal, recording.sfreq, rows)
    scale = MICROVOLTS[settings.unit or recording.unit or "uV"]
    flat, stuck = [], []
    for row, share in zip(rows, shares, strict=True):
        if share < _STUCK_TO_MENTION:
            continue
        name = standard_name(recording.ch_names[row])
        if share <= 0.99:
            stuck.append(f"{name} {share:.0%}")
            continue
        level = abs(np.nanmedian(recording.signal[..., row, :])) * scale
        if PLAUSIBLE_MICROVOLTS[1] < level < 1e8:
            findings.warn(recording.name, f"{name} is at its rail. Check that electrode.")
        else:
            flat.append(name)
    if flat:
        findings.warn(recording.name, f"flat channel(s): {listing(flat)}.")
    if stuck:
        findings.warn(recording.name, f"railed or flat for part of the time: {listing(stuck)}.")
    return [row for row, share in zip(rows, shares, strict=True) if share > quality.DEAD_SHARE]


def _cut(
    signal: FloatArray, chosen: IntArray, onset: IntArray | None, start: int, n_times: int
) -> FloatArray:
    if onset is None:
        return signal[chosen, start : start + n_times]
    return signal[onset[:, None] + np.arange(n_times)]


def _events(recording: Recording, settings: DataSettings) -> dict[str, str]:
    markers = sorted(set(recording.markers or ()), key=natural_key)
    if settings.events is not None:
        return match_markers(markers, settings.events)
    usual = match_usual_markers(markers, settings.paradigm, settings.frequencies or ())
    if recording.continuous:
        return usual
    # Whoever cut the trials chose them: every label is a class.
    own = {marker: marker for marker in markers if marker not in ("", "nan", "None")}
    return own | (usual if settings.paradigm == "p300" else {})


def _chosen_markers(recording: Recording, events: dict[str, str]) -> IntArray:
    if recording.markers is None:
        return np.arange(len(recording.signal))
    chosen = [index for index, marker in enumerate(recording.markers) if marker in events]
    if recording.samples is None:
        return np.array(chosen, dtype=np.int64)
    # Events within a gap pile up before it. Their trials are spoilt, and clash with none.
    in_gap = set() if recording.gaps is None else set((recording.gaps[:, 0] - 1).tolist())
    lost = [index for index in chosen if recording.samples[index] in in_gap]
    chosen = [index for index in chosen if recording.samples[index] not in in_gap]
    labels = [events[recording.markers[index]] for index in chosen]
    kept, clashes = one_per_trial(recording.samples[chosen].tolist(), labels)
    if clashes:
        first, second = (chosen[position] for position in clashes[0])
        raise EegtlError(
            f"The markers {recording.markers[first]!r} and {recording.markers[second]!r} give two "
            f"classes to the trial at {recording.samples[second] / recording.sfreq:g} s. Name only "
            "the markers that start trials in data.events."
        )
    starting = [*lost, *(chosen[position] for position in kept)]
    return np.array(sorted(starting, key=recording.samples.__getitem__), dtype=np.int64)


def _without_flagged(
    recording: Recording, chosen: IntArray, settings: DataSettings, findings: Findings
) -> IntArray:
    """Count the trials that the file flags as artefacts, and leave them out if that is asked."""
    if recording.flagged is None:
        return chosen
    places = chosen if recording.samples is None else recording.samples[chosen]
    flagged = np.isin(places, recording.flagged)
    if not flagged.any():
        return chosen
    counted = f"{flagged.sum()} trial(s) flagged as artefacts"
    if settings.reject_by_annotation:
        findings.warn(recording.name, f"{counted} are left out.")
        return chosen[~flagged]
    findings.warn(recording.name, f"{counted} are kept. data.reject_by_annotation drops them.")
    return chosen


def _warn_of_repeats(run: Recording, chosen: IntArray, paradigm: str, findings: Findings) -> None:
    if run.markers is None or run.samples is None:
        return
    is_repeat = Repeats(paradigm, run.sfreq)
    # Events within a gap pile up before it, and only look like repeats.
    in_gap = np.zeros(0) if run.gaps is None else run.gaps[:, 0] - 1
    placed = chosen[~np.isin(run.samples[chosen], in_gap)]
    n_repeats = sum(is_repeat(run.markers[index], run.samples[index]) for index in placed)
    if n_repeats:
        findings.warn(
            run.name,
            f"{n_repeats} marker(s) repeat at once. Each starts a trial here, but not when live.",
        )


def _channels(
    recording: Recording, settings: DataSettings, findings: Findings
) -> tuple[list[int], tuple[str, ...], list[int]]:
    """Return the rows to use, their standard names, and the rows that are flat or railed."""
    stored = recording.ch_names
    if settings.channels is None:
        rows = eeg_rows(stored, recording.other_channels)
    else:
        rows = [row for row in find_channels(settings.channels, stored) if row is not None]
        if not rows:
            match_channels(settings.channels, stored)
    bad = [
        row
        for row in rows
        if stored[row] in recording.bad_channels
        or not np.isfinite(recording.signal[..., row, :]).any()
    ]
    if bad:
        names = [stored[row] for row in bad]
        findings.warn(recording.name, f"marked as bad, or NaN throughout: {listing(names)}.")
    rows = [row for row in rows if row not in bad]
    dead = _dead_channels(recording, rows, settings, findings) if rows else []
    if settings.bad_channels == "interpolate":
        rows = [row for row in rows if row not in dead]
    findings.left_out += [name for row, name in enumerate(stored) if row not in rows]
    if not rows:
        raise EegtlError(
            f"No usable EEG channel among {listing(stored, 64)}. Name them in data.channels."
        )
    # A name that is asked for with its reference keeps it.
    asked = settings.channels or ()
    bare = without_shared_reference(stored)
    as_asked = find_channels(asked, stored) != find_channels(asked, bare)
    spelt = stored if as_asked else bare
    return rows, tuple(standard_names([spelt[row] for row in rows])), dead


def _info(
    recording: Recording, settings: DataSettings, events: dict[str, str], ch_names: tuple[str, ...]
) -> TrialInfo:
    assert settings.paradigm != AUTO, "the source settles the paradigm"
    classes = tuple(sorted(set((settings.events or events).values()), key=natural_key))
    frequencies = settings.frequencies or paradigms.class_frequencies(classes)
    window = settings.window
    if window == AUTO:
        window = paradigms.WINDOWS[settings.paradigm] if recording.continuous else None
    info = TrialInfo(
        dataset=settings.name,
        paradigm=settings.paradigm,
        classes=classes,
        ch_names=ch_names,
        sfreq=settings.resample or float(recording.sfreq),
        window=window,
        tmin=None if window else recording.tmin,
        causal=settings.causal,
        events=settings.events or events,
        frequencies=frequencies if settings.paradigm == "ssvep" else (),
        grid=settings.grid or (),
        simulated=settings.source == "simulated",
    )
    if settings.band != AUTO:
        return replace(info, band=settings.band)
    # A band that followed the classes of each run would give those classes away.
    known = frequencies if settings.frequencies or settings.events else ()
    band = paradigms.default_band(info.paradigm, known, min(info.sfreq, recording.sfreq))
    n_cycles = band[0] * recording.signal.shape[-1] / recording.sfreq
    if band[0] < band[1] and (recording.continuous or n_cycles >= _CYCLES_TO_FILTER):
        return replace(info, band=band)
    return info


def _span(recording: Recording, window: tuple[float, float] | None) -> tuple[int, int]:
    """Return where a trial starts (from its marker, or in its stored trial) and its length."""
    stored = recording.signal.shape[-1]
    if window is None:
        if recording.continuous:
            raise EegtlError("A continuous recording needs a window, as in data.window=[0,4].")
        return 0, stored
    start, n_times = window_samples(window, recording.sfreq)
    if recording.continuous:
        return start, n_times
    if recording.tmin is None and 0 <= stored - n_times <= 1:
        return 0, n_times
    tmin = recording.tmin or 0.0
    start -= round(tmin * recording.sfreq)
    if start < 0 or start + n_times > stored:
        raise EegtlError(
            f"The window {window[0]:g} to {window[1]:g} s reaches outside the stored trials, which "
            f"span {tmin:g} to {tmin + stored / recording.sfreq:g} s."
        )
    return start, n_times


def unit_correction(
    X: FloatArray, file_unit: str | None, set_unit: str | None = None
) -> tuple[float, str | None]:
    """Return the factor that brings trials, taken so far as microvolts, to microvolts.

    A unit that the user has set is never overruled. Also returns a warning, or None.
    """
    with np.errstate(invalid="ignore"):
        spread = X.std(axis=-1, dtype=np.float64)
    spread = spread[spread > 0]
    if not spread.size:
        return 1.0, None
    amplitude = float(np.median(spread))
    if set_unit is None and (factor := unit_factor(amplitude, file_unit)) != 1:
        size = "small" if factor > 1 else "large"
        warning = f"the amplitude is a million times too {size} for the file's unit; rescaled."
        return factor, warning if file_unit else None
    low, high = PLAUSIBLE_MICROVOLTS
    if low <= amplitude <= high:
        return 1.0, None
    side = f"below {low:g}" if amplitude < low else f"above {high:g}"
    return 1.0, (
        f"the typical amplitude is {side} µV, which is implausible for EEG. If the unit is wrong, "
        "set data.unit; aligned pipelines do not depend on it."
    )


def unit_factor(amplitude: float, stated_unit: str | None) -> float:
    """Return 1e6 or 1e-6 for an amplitude that shows a mix-up of volts and microvolts, else 1."""
    if amplitude < _SURELY_VOLTS:
        return 1e6
    return 1e-6 if stated_unit and amplitude > _SURELY_MICROVOLTS else 1.0
