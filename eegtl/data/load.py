"""Load a dataset: its subjects one by one, through the cache."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from eegtl.data.alerts import collected_warnings, from_reading, warn_of_data
from eegtl.data.cache import Entry, cache_path, cached
from eegtl.data.checks import finish_dataset, make_dataset
from eegtl.data.inputs import load_recording
from eegtl.data.loud_trials import note_loud_trials
from eegtl.data.names import select_names
from eegtl.data.recording import Findings, Recording, Subject
from eegtl.data.sessions import make_sessions
from eegtl.data.settings import DataSettings, resolve_settings
from eegtl.data.trials import Trials

__all__ = ["load_dataset", "load_recording", "load_with_findings", "make_dataset", "read_dataset"]

logger = logging.getLogger(__name__)

# A source completes the settings with what it knows, and lists its subjects.
Source = Callable[[DataSettings, Findings], tuple[DataSettings, list[Subject]]]
Maker = Callable[[str, Iterator[Recording], DataSettings], Entry]


def read_dataset(path: Path | str, **settings: Any) -> list[Trials]:
    """Read a dataset folder as a run would, and log what looks wrong.

    Parameters
    ----------
    path : path
        A folder of recordings; docs/data.md says how it tells which file is whose.
    **settings
        `data.*` keys such as `subjects`, `events`, `window` or `band`. They overrule the folder's
        dataset.yaml.

    Returns
    -------
    list of Trials
        One for each session of each subject, in natural order, with one shared `info`.

    Examples
    --------
    >>> sessions = eegtl.read_dataset("recordings", subjects=[1, 2], band=[8, 30])
    >>> X, y = sessions[0].X, sessions[0].y
    """
    return load_dataset(resolve_settings({"source": "files", **settings, "path": path}))


def load_dataset(settings: DataSettings) -> list[Trials]:
    """Return one `Trials` per session of each subject, in natural order, and log any warnings.

    All share one `info`, are labelled, and hold finite values only.
    """
    dataset, findings = load_with_findings(settings)
    findings.log()
    return dataset


def load_with_findings(settings: DataSettings) -> tuple[list[Trials], Findings]:
    """Return the dataset, and what was seen while loading it."""
    findings = Findings()
    completed, subjects = list_subjects(settings, findings)
    dataset = load_subjects(subjects, completed, findings, sessions=settings.sessions)
    dataset = finish_dataset(dataset, completed, findings)
    note_loud_trials(dataset, settings.reject, findings)
    return dataset, findings


def list_subjects(settings: DataSettings, findings: Findings) -> tuple[DataSettings, list[Subject]]:
    """Return the settings, completed by their source, and the wanted subjects, still unread."""
    source: Source = import_module(f"eegtl.data.sources.{settings.source}").list_subjects
    settings, subjects = source(settings, findings)
    wanted = select_names("subject", settings.subjects, [subject.name for subject in subjects])
    return settings, [subject for subject in subjects if subject.name in wanted]


def load_subjects(
    subjects: Sequence[Subject],
    settings: DataSettings,
    findings: Findings,
    *,
    sessions: Sequence[str] | None,
    make: Maker = make_sessions,
    made_for: tuple[object, ...] = (),
) -> list[Trials]:
    """Return the subjects' `sessions`, reading one subject at a time, or from the cache.

    `made_for` is whatever else the result of `make` depends on.
    """

    just_read = set()

    def build(subject: Subject) -> Entry:
        if settings.source != "simulated":
            logger.info("Reading subject %s of %s", subject.name, settings.name)
        with collected_warnings() as logged:
            made, found = make(subject.name, subject.read(), settings)
        just_read.add(subject.name)
        return made, replace(found, logged=logged)

    shared_key = replace(settings, subjects=None, n_subjects=0, reject=False)
    dataset = []
    for subject in subjects:
        path = cache_path(shared_key, subject.name, subject.identity, *made_for)
        made, found = cached(path, partial(build, subject))
        if subject.name not in just_read:
            for message in found.logged:
                warn_of_data(message)
        from_reading.update(dict.fromkeys(made, found.warnings))
        dataset += made
        findings.add(found)
    if not dataset:
        return []
    kept = select_names("session", sessions, [trials.session for trials in dataset])
    return [trials for trials in dataset if trials.session in kept]
