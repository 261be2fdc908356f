"""Any MOABB dataset, by the name of its class."""

import json
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from os import environ
from typing import Any

from eegtl.atomic import write_whole
from eegtl.data.cache import cache_path
from eegtl.data.files.mne_files import from_raw
from eegtl.data.markers import match_markers
from eegtl.data.names import natural_key
from eegtl.data.paradigms import cue_time
from eegtl.data.recording import Findings, Recording, Subject
from eegtl.data.settings import AUTO, DataSettings
from eegtl.data.sources.download import fetch_subject
from eegtl.digest import digest
from eegtl.errors import EegtlError, check_choice, unknown_name

_PARADIGMS = {"imagery": "mi", "p300": "p300", "ssvep": "ssvep"}
_HANDS = ["left_hand", "right_hand"]
# Their files hold the trials class by class, and MOABB joins them in that order.
_STORED_BY_CLASS = ("Cho2017", "Nakanishi2015", "Wang2016", "Liu2020BETA", "Dong2023")
# Raise this whenever the same download and settings would give other trials.
_REVISION = 1


def list_subjects(settings: DataSettings, findings: Findings) -> tuple[DataSettings, list[Subject]]:
    """Return the settings, completed with the dataset's own, and its subjects."""
    facts = _facts(settings)
    paradigm: Any = settings.paradigm
    if paradigm == AUTO:
        paradigm = _PARADIGMS.get(facts["paradigm"])
    if paradigm is None:
        raise EegtlError(
            f"{settings.name} is a {facts['paradigm']} dataset. To load it anyway, choose the "
            "nearest of mi, p300 and ssvep as data.paradigm."
        )
    markers = facts["markers"]
    for marker in settings.events or ():
        if not match_markers(markers, {marker: marker}):
            raise unknown_name(f"marker of {settings.name}", marker, markers)
    classes = _HANDS if set(_HANDS) <= set(markers) else markers
    _warn_of_early_window(settings, facts["interval"], findings)
    if settings.interleave is None and settings.name in _STORED_BY_CLASS:
        settings = replace(settings, interleave=True)
    settings = replace(
        settings,
        paradigm=paradigm,
        events=settings.events or {name: name for name in classes},
        window=tuple(facts["interval"]) if settings.window == AUTO else settings.window,
        sessions=None,  # MOABB reads them all at once, so all are cached
    )
    identity = version("moabb"), environ.get("MNE_DATA"), _REVISION
    subjects = facts["subjects"]
    return settings, [Subject(str(s), partial(_read, settings, s), identity) for s in subjects]


def _warn_of_early_window(
    settings: DataSettings, interval: list[float], findings: Findings
) -> None:
    cue = cue_time(interval[0])
    if isinstance(settings.window, tuple) and cue > 0 and settings.window[0] <= cue - 1.5:
        findings.warn(
            settings.name,
            f"data.window starts at {settings.window[0]:g} s, long before the task. It counts from "
            f"the marker, and this dataset's task lasts from {interval[0]:g} to {interval[1]:g} s.",
        )


def known_markers(settings: DataSettings) -> list[str]:
    """Return the markers of the dataset, which are also the names of its classes."""
    return _facts(settings)["markers"]


def _facts(settings: DataSettings) -> dict[str, Any]:
    """Describe the dataset, from the cache if possible: importing MOABB takes seconds."""
    path = cache_path(settings.name, settings.options, version("moabb")).with_suffix(".json")
    with suppress(OSError, ValueError, TypeError):
        facts, checksum = json.loads(path.read_bytes())
        if digest(facts) == checksum:
            return facts
    dataset = _dataset(settings)
    facts = {
        "paradigm": dataset.paradigm,
        "markers": list(dataset.event_id),
        "interval": [float(edge) for edge in dataset.interval],
        "subjects": [s if isinstance(s, str) else int(s) for s in dataset.subject_list],
    }
    with suppress(OSError):
        write_whole(path, json.dumps([facts, digest(facts)]))
    return facts


def check_name(name: str, kind: str, others: Iterable[str]) -> None:
    """Raise unless MOABB has a dataset of that name; `others` are what else may have been meant."""
    try:
        _facts(DataSettings(source="moabb", name=name))
    except EegtlError:
        check_choice(kind, name, [*others, *sorted(_classes())])


def _classes() -> dict[str, Any]:
    from moabb import datasets

    return {
        name: value
        for name, value in vars(datasets).items()
        if isinstance(value, type) and issubclass(value, datasets.base.BaseDataset)
    }


def _dataset(settings: DataSettings) -> Any:
    classes = _classes()
    check_choice("MOABB dataset", settings.name, sorted(classes))
    try:
        return classes[settings.name](**settings.options or {})
    except (TypeError, ValueError) as error:
        raise EegtlError(f"data.options does not suit {settings.name}: {error}") from error


def _read(settings: DataSettings, subject: int | str) -> Iterator[Recording]:
    dataset = _dataset(settings)
    sessions = fetch_subject(dataset, subject, settings.path)
    # Some loaders give these in the order of the file system.
    for session in sorted(sessions, key=natural_key):
        runs = sessions[session]
        for run in sorted(runs, key=natural_key):
            recording = from_raw(runs.pop(run))
            if not match_markers(recording.markers or (), settings.events or {}):
                continue  # a run of other classes
            assert recording.samples is not None
            # MOABB moves each annotation from its marker to the start of the dataset's interval.
            shift = int(dataset.interval[0] * recording.sfreq)
            yield replace(
                recording,
                name=f"subject {subject}, session {session}, run {run}",
                session=session,
                samples=recording.samples - shift,
            )
