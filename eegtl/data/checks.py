"""What must hold for a whole dataset before anything is trained on it."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from eegtl.data.alerts import from_reading
from eegtl.data.audit import audit
from eegtl.data.channels import find_channels
from eegtl.data.names import listing, natural_key
from eegtl.data.paradigms import usual_class
from eegtl.data.preprocess import no_trials
from eegtl.data.recording import Findings
from eegtl.data.sessions import harmonise
from eegtl.data.settings import DataSettings, parse_settings
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, unknown_name


def make_dataset(sessions: Sequence[Trials], *, bad_channels: str = "drop") -> list[Trials]:
    """Bring sessions to the same classes, channels and rate, and check them as a load does."""
    settings = DataSettings(**parse_settings({"bad_channels": bad_channels}))
    findings = Findings()
    ordered = in_natural_order(sessions)
    for trials in ordered:
        findings.warnings += from_reading.get(trials, [])
    dataset = finish_dataset(ordered, settings, findings)
    findings.log()
    return dataset


def in_natural_order(sessions: Sequence[Trials]) -> list[Trials]:
    """Sort sessions that a user gave, or raise if they cannot be one dataset."""
    if (
        isinstance(sessions, Trials)
        or not sessions
        or not all(isinstance(s, Trials) for s in sessions)
    ):
        raise EegtlError("Expected a list of Trials, one for each session of each subject.")
    ordered = sorted(sessions, key=lambda t: (natural_key(t.subject), natural_key(t.session)))
    first = ordered[0]
    for before, trials in pairwise(ordered):
        if before.name == trials.name:
            raise EegtlError(f"There are two Trials of {trials.name}. Give each its own session.")
        if trials.info.paradigm != first.info.paradigm:
            raise EegtlError(
                f"The paradigm is {first.info.paradigm} for {first.name} and "
                f"{trials.info.paradigm} for {trials.name}."
            )
    return ordered


def finish_dataset(
    sessions: Sequence[Trials], settings: DataSettings, findings: Findings
) -> list[Trials]:
    """Harmonise the sessions, drop trials with NaN, and check the result."""
    if not sessions:
        raise no_trials(settings, findings)
    _check_channels_exist(sessions, settings, findings)
    dataset = harmonise(
        sessions,
        [trials.name for trials in sessions],
        findings,
        bad_channels=settings.bad_channels,
        channels=settings.channels,
    )
    dataset = [kept for trials in dataset if len(kept := _finite(trials, findings))]
    if not dataset:
        causes = " ".join(findings.messages()[:2])
        raise EegtlError(f"Every trial holds NaN or infinite values, or a gap. {causes}")
    _check_classes(dataset, settings, findings)
    for trials in dataset:
        _check_speller(trials)
    findings.add(audit(dataset))
    as_read = {trials.name: from_reading.get(trials, []) for trials in sessions}
    from_reading.update({trials: as_read[trials.name] for trials in dataset})
    return dataset


def _check_channels_exist(
    sessions: Sequence[Trials], settings: DataSettings, findings: Findings
) -> None:
    present = list(dict.fromkeys(name for trials in sessions for name in trials.info.ch_names))
    wanted = settings.channels or ()
    for name, index in zip(wanted, find_channels(wanted, present), strict=True):
        if index is None and settings.bad_channels == "drop":
            if find_channels([name], findings.left_out) != [None]:
                raise EegtlError(f"Channel {name} of data.channels is bad in every recording.")
            raise unknown_name("channel", name, dict.fromkeys(present + findings.left_out))


def _finite(trials: Trials, findings: Findings) -> Trials:
    finite = np.isfinite(trials.X).all(axis=(1, 2))
    if finite.all():
        return trials
    findings.warn(
        trials.name, f"{np.sum(~finite)} trial(s) with NaN, infinity or a gap are left out."
    )
    return trials[np.flatnonzero(finite)]


def _check_classes(dataset: Sequence[Trials], settings: DataSettings, findings: Findings) -> None:
    info = dataset[0].info
    for trials in dataset:
        if trials.y is None:
            raise EegtlError(
                f"The trials of {trials.name} have no labels (y), and a run needs them. If the "
                "variable has another name, give it in data.variables."
            )
    fewest = 1 if settings.file else 2  # one file of a dataset may well hold one class
    if len(info.classes) < fewest or (info.paradigm == "p300" and len(info.classes) > 2):
        needed = "exactly" if info.paradigm == "p300" else "at least"
        raise EegtlError(
            f"{info.dataset} needs {needed} two classes, and has {listing(info.classes)}. Map "
            f"markers to classes in data.events. Markers found: {findings.marker_counts()}."
        )
    if absent := sorted(set((settings.events or {}).values()) - set(info.classes)):
        findings.warn(info.dataset, f"no trial of class {listing(absent)} in any recording.")
    if info.paradigm != "p300" and all(usual_class(c, "p300") for c in info.classes):
        findings.warn(
            info.dataset, "the classes are those of an oddball task; set data.paradigm=p300."
        )
    unnamed = not any(usual_class(name, "p300") for name in info.classes)
    if info.paradigm == "p300" and unnamed and len(info.classes) == 2:
        findings.warn(info.dataset, f"class {info.classes[1]!r}, the rarer, is taken as target.")
    for trials in dataset:
        counts = zip(info.classes, trials.class_counts(), strict=True)
        if absent := [name for name, count in counts if not count]:
            findings.warn(trials.name, f"no trial of class {listing(absent)}.")


def _check_speller(trials: Trials) -> None:
    grid = trials.info.grid
    if grid and trials.stimulus is not None:
        n_stimuli = len(grid) + len(grid[0])
        if trials.stimulus.min() < 1 or trials.stimulus.max() > n_stimuli:
            raise EegtlError(
                f"The stimuli of {trials.name} run from {trials.stimulus.min()} to "
                f"{trials.stimulus.max()}, but those of data.grid run from 1 to {n_stimuli}."
            )
