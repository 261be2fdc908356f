"""Whatever MNE reads, continuous or epoched."""

import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.channels import find_channels, other_types
from eegtl.data.files.arrays import read_mat
from eegtl.data.files.clock import gap_note
from eegtl.data.files.columns import is_bookkeeping
from eegtl.data.files.events import Events, bad_spans, most_fitting, trigger_steps
from eegtl.data.files.paths import suffix
from eegtl.data.names import as_text
from eegtl.data.pieces import raw_signal
from eegtl.data.recording import Recording, check_channel_count, check_memory
from eegtl.data.settings import DataSettings
from eegtl.errors import EegtlError

_TRIGGER = re.compile(r"^(?:eeg )?(?:trig|trg|status|sti(?![a-z])|stim|mark|event)", re.IGNORECASE)
# How EEGLAB, MNE and BrainVision mark where a recording was paused, cut or joined.
_SPLICE = re.compile(r"(?:edge )?boundary$|new segment/", re.IGNORECASE)
_SUMS_OF_LINES = ("STI101", "STI 014")


def read_with_mne(path: Path, settings: DataSettings) -> Recording:
    """Read a file, and refuse one that MNE would read only in part."""
    import mne

    record_starts = _edf_record_starts(path) if suffix(path) in (".edf", ".bdf") else None
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        stored = _open(path)
        if isinstance(stored, mne.BaseEpochs):
            check_memory(8 * len(stored.events) * len(stored.ch_names) * len(stored.times))
            recording = from_epochs(stored)
            if suffix(path) == ".set":
                recording = replace(recording, markers=_locking_events(path) or recording.markers)
        else:
            recording = _with_splices(from_raw(stored), stored)
            if record_starts is not None:
                recording = _with_pauses(recording, record_starts, path)
                caught.clear()  # MNE has cut the annotations at the length without the pauses
            recording = _with_best_markers(recording, stored, settings, path)
    messages = "\n".join(str(warning.message) for warning in caught)
    n_lost = sum(map(int, re.findall(r"Omitted (\d+) annotation", messages)))
    # BrainVision's header does not give the length: lost markers or a part of a sample tell.
    cut_short = suffix(path) == ".vhdr" and (n_lost > 1 or _ends_within_a_sample(path, stored))
    if "Invalid tag" in messages or cut_short:
        lost = f": {n_lost} markers lie beyond its end" if n_lost else ""
        raise EegtlError(f"The recording is truncated{lost}.")
    if n_lost:
        note = f"{n_lost} marker(s) lie beyond the recording's end."
        return replace(recording, notes=(*recording.notes, note))
    return recording


def from_raw(raw: Any) -> Recording:
    """Return an `mne.io.Raw` as a recording whose markers are its annotations."""
    check_channel_count(len(raw.ch_names))
    onsets = np.rint(raw.annotations.onset * raw.info["sfreq"]).astype(np.int64)
    onsets -= int(raw.first_samp)
    stops = onsets + np.rint(raw.annotations.duration * raw.info["sfreq"]).astype(np.int64)
    markers = tuple(_as_written(str(text)).strip() for text in raw.annotations.description)
    return Recording(
        signal=raw_signal(raw),
        markers=markers,
        samples=onsets,
        bad_spans=bad_spans(markers, onsets, stops),
        first_sample=int(raw.first_samp),
        **_description(raw),
    )


def _as_written(text: str) -> str:
    """MNE reads a FIF's text as Latin-1, even where it had to be written as UTF-8."""
    try:
        return text.encode("latin-1").decode("utf-8")
    except UnicodeError:
        return text


def is_epochs(value: object) -> bool:
    """Tell whether `value` is `mne.Epochs`, without importing MNE to ask."""
    return hasattr(value, "event_id")


def from_epochs(epochs: Any) -> Recording:
    """Return `mne.Epochs` as a recording; a speller's fields come from their metadata."""
    signal = epochs.get_data(copy=False, verbose="error")  # first, as it may drop rejected epochs
    names = {code: name for name, code in epochs.event_id.items()}
    metadata = {} if epochs.metadata is None else epochs.metadata
    speller = {
        name: metadata[name].to_numpy(np.int64)
        for name in ("stimulus", "character")
        if name in metadata and metadata[name].dtype.kind in "iu"
    }
    return Recording(
        signal=signal,
        markers=tuple(str(names[code]) for code in epochs.events[:, 2]),
        tmin=float(epochs.tmin),
        **speller,
        **_description(epochs),
    )


def check_labels(epochs: Any, n_labels: int) -> None:
    """Raise unless there is a label for each of the epochs that MNE has kept."""
    n_epochs = len(epochs.events)
    if n_labels == n_epochs:
        return
    message = f"There are {n_labels} labels for {n_epochs} epochs."
    if n_dropped := len(epochs.drop_log) - n_epochs:
        message += f" MNE dropped or ignored {n_dropped} epoch(s): pass y[epochs.selection]."
    raise EegtlError(f"{message} Without y, the names of the events are the labels.")


def _description(stored: Any) -> dict[str, Any]:
    return {
        "unit": "V",
        "sfreq": float(stored.info["sfreq"]),
        "ch_names": tuple(map(str, stored.ch_names)),
        "other_channels": other_types(stored),
        "bad_channels": tuple(stored.info["bads"]),
    }


def _open(path: Path) -> Any:
    import mne

    kind = suffix(path)
    if kind in (".edf", ".bdf"):
        # As a stimulus channel, MNE would round a stored 0.9999 down to 0.
        try:
            return mne.io.read_raw(path, stim_channel=None)
        except Exception:  # annotations are often in a Windows code page
            return mne.io.read_raw(path, stim_channel=None, encoding="latin1")
    # Asked to choose between two readers, MNE hides why both failed.
    if kind == ".cnt":
        return _open_cnt(path)
    if kind == ".dat":
        return mne.io.read_raw_curry(path)
    if re.search(r"[-_]epo\.fif", path.name, re.IGNORECASE):
        return mne.read_epochs(path, preload=False)
    try:
        return mne.io.read_raw(path)
    except (TypeError, ValueError) as error:
        if kind == ".set" and "trials" in str(error):
            return mne.read_epochs_eeglab(path)
        if kind.startswith(".fif") and mne.what(path) == "epochs":
            return mne.read_epochs(path, preload=False)
        raise


def _open_cnt(path: Path) -> Any:
    """Open an ANT or Neuroscan file. The latter's header often lacks its length and word size."""
    import mne

    with path.open("rb") as file:
        header = file.read(900)
        if header.startswith((b"RIFF", b"RF64")):
            return mne.io.read_raw_ant(path)
        n_chans, end = (int.from_bytes(header[a:b], "little") for a, b in ((370, 372), (886, 890)))
        start = file.seek(900 + 75 * n_chans)
        if path.stat().st_size < min(end, 2e9):
            raise EegtlError("The file is truncated: its table of events lies beyond its end.")
        n_frames = min(max(end - start, 0) // (4 * n_chans), 5000)
        words = np.frombuffer(file.read(4 * n_chans * n_frames), "<i2").reshape(-1, n_chans, 2)
    try:
        return mne.io.read_raw_cnt(path)
    except RuntimeError:
        # The upper half of a 32-bit sample hardly moves.
        low, high = np.mean(np.abs(np.diff(words.astype(int), axis=0)) > 1, axis=(0, 1))
        size = "int32" if high < low / 4 else "int16"
        return mne.io.read_raw_cnt(path, data_format=size, recompute_n_samples=True)


def _locking_events(path: Path) -> tuple[str, ...]:
    """Return the event at time zero of each EEGLAB epoch; MNE joins all of an epoch's events."""
    stored = {name.removeprefix("EEG."): value for name, value in read_mat(path).items()}
    epochs = zip(
        stored.get("epoch.eventtype", []), stored.get("epoch.eventlatency", []), strict=False
    )
    return tuple(
        as_text(np.ravel(np.array(types, dtype=object))[np.abs(np.ravel(latencies)).argmin()])
        for types, latencies in epochs
    )


def _ends_within_a_sample(header: Path, raw: Any) -> bool:
    n_bytes = Path(raw.filenames[0]).stat().st_size
    is_binary = b"DataFormat=BINARY" in header.read_bytes()
    return is_binary and n_bytes % (2 * len(raw.ch_names)) != 0


def _edf_record_starts(path: Path) -> FloatArray | None:
    """Refuse a file shorter than its header says. If it has pauses, return its records' times."""
    with path.open("rb") as file:
        header = file.read(256).replace(b"\0", b" ")
        n_records, seconds = int(header[236:244]), float(header[244:252].replace(b",", b"."))
        n_signals = int(header[252:256])
        file.seek(256 + 216 * n_signals)
        per_record = sum(int(file.read(8).strip(b" \0")) for _ in range(n_signals))
        record = per_record * (3 if header[0] == 255 else 2)
        start = 256 * (n_signals + 1)
        expected, size = start + n_records * record, path.stat().st_size
        if size < expected:
            raise EegtlError(
                f"The file is truncated: its header promises {expected:,} bytes, and it has "
                f"{size:,}."
            )
        if header[195:197] != b"+D" or n_records < 2:
            return None
        file.seek(start)
        records = (file.read(record) for _ in range(n_records))
        starts = np.array([float(re.findall(rb"\+([\d.]+)\x14\x14", r)[0]) for r in records])
    return starts - starts[0] if np.diff(starts).max() > seconds + 0.01 else None


def _with_pauses(recording: Recording, record_starts: FloatArray, path: Path) -> Recording:
    """Place the annotations of an EDF+D file, whose pauses MNE closes up."""
    import mne

    per_record = recording.signal.shape[1] // len(record_starts)
    times = (record_starts[:, None] + np.arange(per_record) / recording.sfreq).ravel()
    after = 1 + np.flatnonzero(np.diff(times) > 1 / recording.sfreq + 0.01)
    gaps = np.column_stack([after, after])
    recording = replace(recording, times=times, gaps=gaps)
    try:
        annotations = mne.read_annotations(path)
    except Exception:  # as in `_open`
        annotations = mne.read_annotations(path, encoding="latin1")
    markers = tuple(str(text).strip() for text in annotations.description)
    samples = recording.rows_at(annotations.onset)
    stops = recording.rows_at(annotations.onset + annotations.duration)
    return replace(
        recording,
        markers=markers,
        samples=samples,
        bad_spans=bad_spans(markers, samples, stops),
        notes=(gap_note(times, gaps, 1 / recording.sfreq),),
    )


def _with_splices(recording: Recording, raw: Any) -> Recording:
    spliced = [bool(_SPLICE.match(marker)) for marker in recording.markers or ()]
    # EEGLAB puts a boundary halfway between two samples.
    places = np.ceil(raw.annotations.onset[spliced] * recording.sfreq - 0.25) - raw.first_samp
    after = np.unique(places[(places > 0) & (places < raw.n_times)]).astype(np.int64)
    if not len(after):
        return recording
    note = f"it was paused, cut or joined {len(after)} time(s). Trials across that are left out."
    return replace(recording, gaps=np.column_stack([after, after]), notes=(note,))


def _with_best_markers(
    recording: Recording, raw: Any, settings: DataSettings, path: Path
) -> Recording:
    """Choose between the annotations and the stimulus channels."""
    assert recording.samples is not None
    names, types = recording.ch_names, raw.get_channel_types()
    named = find_channels([settings.marker_column], names)[0] if settings.marker_column else None
    rows = [row for row, name in enumerate(names) if types[row] == "stim" or _TRIGGER.match(name)]
    rows.sort(key=lambda row: names[row] not in _SUMS_OF_LINES)
    candidates: list[Events] = [(recording.markers or (), recording.samples)]
    if named is not None:
        rows, candidates = [named], []
    pulses: dict[str, IntArray] = {}
    for row in rows:
        for channel in _readings(recording.signal[row], names[row], path):
            codes, samples = trigger_steps(channel, recording.sfreq)
            candidates.append((tuple(map(str, codes)), samples))
            pulses.setdefault(names[row], samples)
    if len(pulses) > 1:
        # Some amplifiers give each kind of event a channel of its own.
        by_name = tuple(name for name, samples in pulses.items() for _ in samples)
        candidates.append((by_name, np.concatenate(list(pulses.values()))))
    markers, samples = most_fitting(candidates, settings)
    others = (*recording.other_channels, *pulses)
    if suffix(path) in (".edf", ".bdf", ".gdf"):  # they call every channel EEG
        pairs = zip(names, recording.signal, strict=True)
        others += tuple(name for name, values in pairs if is_bookkeeping(name, values))
    return replace(recording, markers=markers, samples=samples, other_channels=others)


def _readings(channel: FloatArray, name: str, path: Path) -> list[IntArray]:
    """Return what a trigger channel's codes may be, the likelier reading first."""
    import mne

    channel = np.nan_to_num(channel)
    # A trigger channel stored in "microvolts" has been scaled to volts like any other.
    channel = channel * (1e6 if np.abs(channel).max() < 0.5 else 1)
    readings: list[IntArray] = [np.rint(channel).astype(np.int64)]
    if suffix(path) != ".bdf":
        return readings
    if np.abs(channel - readings[0]).max() > 1e-3:
        # The header scales the status like EEG, and its bits are in the stored numbers.
        stored = mne.io.read_raw(path, stim_channel=[name], encoding="latin1").get_data([name])
        readings.insert(0, stored[0].astype(np.int64))
    # Above 16 bits lies the amplifier's state, and input pins that are not wired stay high.
    return [codes & 0xFFFF & ~(np.bitwise_and.reduce(codes) & 0xFF00) for codes in readings]
