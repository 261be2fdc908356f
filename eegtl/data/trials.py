"""The trials of one domain: one session of one subject."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.alerts import from_reading
from eegtl.data.files import arrays, mne_files
from eegtl.data.info import Paradigm, TrialInfo
from eegtl.data.names import as_text
from eegtl.data.order import follows_class, interleaved
from eegtl.data.paradigms import class_order
from eegtl.data.preprocess import cut_trials, no_trials
from eegtl.data.recording import Findings, Recording, naming
from eegtl.data.settings import DataSettings, keyword_settings
from eegtl.digest import digest
from eegtl.errors import EegtlError

__all__ = ["Paradigm", "TrialInfo", "Trials", "by_subject", "classes_present"]

_PER_TRIAL = ("X", "y", "onset", "stimulus", "character")


@dataclass(frozen=True, kw_only=True, eq=False)
class Trials:
    """The trials of one session of one subject, in recorded order. Never changed in place.

    Parameters
    ----------
    X : float32 array, shape (n_trials, n_chans, n_times)
        Microvolts.
    y : array, shape (n_trials,), or None
        Indices into `info.classes`; None where labels are unknown or withheld.
    info : TrialInfo
        The classes, channels, rate, paradigm and preprocessing.
    subject, session : str
        Whose trials these are, and from which sitting.
    onset : array, shape (n_trials,), or None
        Each trial's first sample in its session, at `info.sfreq`. A later run counts on from 10 s
        after the last trial of the run before. None for data that came already cut.
    stimulus, character : arrays, shape (n_trials,), or None
        For a speller: the flashed row (from 1) or column (after the rows), and the position in
        the spelled text of the character that the flash belongs to.

    Examples
    --------
    >>> X = np.random.default_rng(0).standard_normal((48, 3, 100))
    >>> trials = Trials.from_arrays(X, ["left", "right"] * 24, sfreq=100, subject="S1")
    >>> trials[:24].X.shape, trials.info.classes
    ((24, 3, 100), ('left', 'right'))
    """

    X: FloatArray
    y: IntArray | None
    info: TrialInfo
    subject: str
    session: str = "1"
    onset: IntArray | None = None
    stimulus: IntArray | None = None
    character: IntArray | None = None

    @staticmethod
    def from_arrays(
        X: Any,
        y: Any = None,
        *,
        sfreq: float,
        subject: object,
        session: object = "1",
        ch_names: Sequence[str] | None = None,
        stimulus: Any = None,
        character: Any = None,
        **settings: Any,
    ) -> "Trials":
        """Make one session's trials from an array.

        Parameters
        ----------
        X : array, shape (n_trials, n_chans, n_times)
            Without a `unit`, the amplitude tells volts from microvolts.
        y : array, shape (n_trials,), optional
            Labels of any type.
        sfreq : float
            The sampling rate in Hz.
        subject, session : str or int
            Whose trials these are, and from which sitting.
        ch_names : list of str, optional
            Channels whose names say that they are not EEG stay out.
        stimulus, character : arrays, shape (n_trials,), optional
            For a speller.
        **settings
            `data.*` keys such as `paradigm`, `name`, `unit`, `band`, `frequencies` or `grid`.
            Nothing is filtered unless `band` is given.

        Returns
        -------
        Trials
        """
        variables = {"X": X, "y": y, "sfreq": sfreq, "ch_names": ch_names}
        variables |= {"stimulus": stimulus, "character": character}
        parsed = keyword_settings(settings)
        return _session(arrays.from_variables(variables, parsed), subject, session, parsed)

    @staticmethod
    def from_epochs(
        epochs: Any, y: Any = None, *, subject: object, session: object = "1", **settings: Any
    ) -> "Trials":
        """Make one session's trials from the good EEG channels of `mne.Epochs`.

        Parameters
        ----------
        epochs : mne.Epochs
            One session. The names of its events are the labels.
        y : array, shape (n_trials,), optional
            Labels; by default the names of the events.
        subject, session : str or int
            Whose trials these are, and from which sitting.
        **settings
            As in `from_arrays`.

        Returns
        -------
        Trials
        """
        if not mne_files.is_epochs(epochs):
            raise EegtlError(f"Expected mne.Epochs, not {type(epochs).__name__}.")
        recording, parsed = mne_files.from_epochs(epochs), keyword_settings(settings)
        if y is not None:
            mne_files.check_labels(epochs, np.size(y))
            variables = {"X": recording.signal, "y": y, "sfreq": recording.sfreq}
            markers = arrays.from_variables(variables, keyword_settings({})).markers
            recording = replace(recording, markers=markers)
        return _session(recording, subject, session, parsed)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, index: slice | IntArray) -> Self:
        fields = {name: getattr(self, name) for name in _PER_TRIAL}
        return replace(self, **{k: v[index] for k, v in fields.items() if v is not None})

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    @property
    def labels(self) -> IntArray:
        """`y`, for code that cannot do without it."""
        if self.y is None:
            raise EegtlError(f"The trials of {self.name} have no labels, and labels are needed.")
        return self.y

    @property
    def name(self) -> str:
        return f"subject {self.subject}, session {self.session}"

    @cached_property
    def digest(self) -> str:
        """A hash of the signal, the labels and everything that describes them."""
        fields = [getattr(self, name) for name in _PER_TRIAL]
        # No result depends on tmin, and stored runs know their data by a hash without it.
        return digest(replace(self.info, tmin=None), self.subject, self.session, fields)

    def unlabelled(self) -> Self:
        """Withhold the labels.

        Returns
        -------
        Trials
            The same signal, with `y` None.
        """
        return replace(self, y=None)

    def with_info(self, info: TrialInfo) -> Self:
        """Describe the same trials by another `info`.

        Parameters
        ----------
        info : TrialInfo
            Takes the place of the present one.

        Returns
        -------
        Trials
            With `y` numbered by the classes of `info`, and -1 for any other class.
        """
        if self.y is None:
            return replace(self, info=info)
        index = {name: position for position, name in enumerate(info.classes)}
        numbers = np.array([index.get(name, -1) for name in self.info.classes], dtype=np.int64)
        return replace(self, info=info, y=numbers[self.y])

    def class_counts(self) -> IntArray:
        """Count the trials of each class.

        Returns
        -------
        array, shape (n_classes,)
            In the order of `info.classes`.
        """
        return np.bincount(self.labels, minlength=len(self.info.classes))


def by_subject(dataset: Sequence[Trials]) -> dict[str, list[Trials]]:
    subjects: dict[str, list[Trials]] = {}
    for trials in dataset:
        subjects.setdefault(trials.subject, []).append(trials)
    return subjects


def classes_present(parts: Sequence[Trials]) -> tuple[str, ...]:
    """Return the classes that have trials, in the paradigm's order."""
    counts: Counter[str] = Counter()
    for part in parts:
        if part.y is not None:
            counts.update(dict(zip(part.info.classes, part.class_counts().tolist(), strict=True)))
    return class_order(+counts, parts[0].info.paradigm)


def in_mixed_order(trials: Trials, findings: Findings) -> Trials:
    """Interleave the classes of a session that is sorted by class, and say so."""
    if trials.y is None or not follows_class(trials.y):
        return trials
    findings.warn(
        trials.name,
        "the trials are stored sorted by class, and have been interleaved (data.interleave). Their "
        "true order is unknown, so scores that depend on the order are estimates.",
    )
    return replace(trials[interleaved(trials.y, trials.name)], onset=None)


def _session(
    recording: Recording, subject: object, session: object, settings: DataSettings
) -> Trials:
    subject, session, findings = as_text(subject), as_text(session), Findings()
    recording = replace(recording, name=f"subject {subject}, session {session}", session=session)
    with naming(recording.name):
        fields = cut_trials(recording, settings, findings)
    if fields is None:
        raise no_trials(settings, findings)
    trials = Trials(subject=subject, **fields)
    if settings.interleave:
        trials = in_mixed_order(trials, findings)
    findings.log()
    trials = trials.with_info(trials.info.with_classes(classes_present([trials])))
    from_reading[trials] = findings.warnings
    return trials
