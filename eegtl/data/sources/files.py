"""A folder of recordings."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from eegtl.data.files.layout import Run, find_runs, runs_of_file
from eegtl.data.files.paths import bids_sidecar, events_beside, identity, markers_beside
from eegtl.data.files.read import read_recording
from eegtl.data.markers import match_usual_markers
from eegtl.data.names import select_names
from eegtl.data.paradigms import WINDOWS
from eegtl.data.recording import Findings, Recording, Subject, too_short
from eegtl.data.settings import AUTO, DataSettings
from eegtl.data.signal import window_samples
from eegtl.errors import EegtlError

Reader = Callable[[Run, DataSettings], Iterator[Recording]]


def list_subjects(settings: DataSettings, findings: Findings) -> tuple[DataSettings, list[Subject]]:
    """Return the settings and the folder's subjects."""
    if settings.file is None:
        runs = find_runs(settings.folder, settings.pattern, findings)
    else:
        runs = runs_of_file(settings.file, settings.folder, settings.pattern)
    runs = [replace(run, events=run.events or events_beside(run.path)) for run in runs]
    if (labels := {run.label for run in runs if run.label}) and settings.events is None:
        usual = match_usual_markers(labels, settings.paradigm, settings.frequencies or ())
        settings = replace(
            settings, events={name: usual.get(name, name) for name in sorted(labels)}
        )
    return settings, group_runs(runs, settings, _read)


def group_runs(runs: Sequence[Run], settings: DataSettings, reader: Reader) -> list[Subject]:
    """Return the subjects that have runs in the wanted sessions."""

    def read(own: list[Run]) -> Iterator[Recording]:
        for run in own:
            yield from reader(run, settings)

    sessions = select_names("session", settings.sessions, [run.session for run in runs])
    by_subject: dict[str, list[Run]] = {}
    for run in runs:
        if run.session in sessions:
            by_subject.setdefault(run.subject, []).append(run)
    return [
        Subject(name, partial(read, own), [_identity(run) for run in own])
        for name, own in by_subject.items()
    ]


def _identity(run: Run) -> object:
    files = (run.path, run.events or markers_beside(run.path), bids_sidecar(run.path, "channels"))
    return run.session, run.label, [identity(file) for file in files]


def _read(run: Run, settings: DataSettings) -> Iterator[Recording]:
    recording = replace(read_recording(run.path, settings, run.events), session=run.session)
    yield recording if run.label is None else _of_one_class(recording, run.label, settings)


def _of_one_class(recording: Recording, label: str, settings: DataSettings) -> Recording:
    """Give all trials the file's label; a continuous recording is cut into one after another."""
    note = (
        "each file is one class, and pieces of one recording are not independent trials: whatever "
        "else differs between the files is learnt too, so trust only scores across subjects or "
        "sessions. As the first trials are of one class, calibrate with stratify=true."
    )
    recording = replace(recording, notes=(*recording.notes, note))
    if not recording.continuous:
        return replace(recording, markers=(label,) * len(recording.signal))
    window = WINDOWS[settings.paradigm] if settings.window == AUTO else settings.window
    if window is None:
        raise EegtlError(f"{recording.name} needs the length of a trial, as in data.window=[0,4].")
    start, length = window_samples(window, recording.sfreq)
    last = recording.signal.shape[1] - start - length
    samples = np.arange(max(-start, 0), last + 1, max(length, 1))
    if not len(samples):
        seconds = recording.signal.shape[1] / recording.sfreq
        recording = replace(recording, notes=(too_short("files", seconds, window),))
    markers = (label,) * len(samples)
    return replace(recording, markers=markers, samples=samples, stimulus=None, character=None)
