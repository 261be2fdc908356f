"""The life of every method (fit, calibrate, predict), and what it may ask of its data."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, ClassVar, TypeVar

import numpy as np

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError
from eegtl.training.aligned_sources import AlignedSource
from eegtl.training.workspace import Workspace

M = TypeVar("M", bound="Method")


class Access(StrEnum):
    """What a method may see of the target.

    `CALIBRATION_*` is the target's first trials. `STREAM_*` adds each test trial as it comes, and
    `ALL_*` all test trials at once. `*_LABELLED` adds the labels of the calibration trials only.
    `a | b` is the least access that includes both.
    """

    NONE = "none"
    CALIBRATION_UNLABELLED = "calibration_unlabelled"
    CALIBRATION_LABELLED = "calibration_labelled"
    STREAM_UNLABELLED = "stream_unlabelled"
    STREAM_LABELLED = "stream_labelled"
    ALL_UNLABELLED = "all_unlabelled"
    ALL_LABELLED = "all_labelled"

    @property
    def labelled(self) -> bool:
        return self.value.endswith("_labelled")

    @property
    def streams(self) -> bool:
        return self.value.startswith("stream_")

    @property
    def offline(self) -> bool:
        return self.value.startswith("all_")

    def __or__(self, other: str) -> Access:
        both = (self, Access(other))
        if both == (Access.NONE, Access.NONE):
            return Access.NONE
        reaches = [access.value.partition("_")[0] for access in both]
        furthest = max(reaches, key=("none", "calibration", "stream", "all").index)
        labels = "labelled" if any(access.labelled for access in both) else "unlabelled"
        return Access(f"{furthest}_{labels}")

    def visible(self, calibration: Trials) -> Trials:
        """Return what may be seen of the calibration trials.

        Parameters
        ----------
        calibration : Trials
            The target's calibration trials, with their labels.

        Returns
        -------
        Trials
            None of them, all without their labels, or all with them.
        """
        if self is Access.NONE:
            return calibration[:0].unlabelled()
        return calibration if self.labelled else calibration.unlabelled()


# What each kind of alignment reference must see of the target.
REFERENCE_ACCESS = {
    "calibration": Access.CALIBRATION_UNLABELLED,
    "running": Access.STREAM_UNLABELLED,
    "offline": Access.ALL_UNLABELLED,
}


@dataclass(frozen=True, kw_only=True)
class PlannedTraining:
    """Networks that a method will train on one set of sources.

    Attributes
    ----------
    key
        Equal for methods that share these networks.
    n_steps : int
        The most that they take together.
    sources : list of AlignedSource
        What they train on.
    per_target : bool
        They are trained anew for each target session.
    """

    key: Hashable
    n_steps: int
    sources: Sequence[AlignedSource] = ()
    per_target: bool = False


@dataclass(kw_only=True, eq=False)
class Method(ABC):
    """A transfer method.

    Settings are dataclass fields. What is learnt goes into attributes that end in `_`, which
    `stored_fields` lists. Both are saved with a decoder; attributes that start with `_` are not.

    Parameters
    ----------
    seed : int
        A run sets it from its own `seed`.

    Examples
    --------
    >>> @eegtl.register("class_shares")
    ... class ClassShares(eegtl.Method):
    ...     target_access = eegtl.Access.NONE
    ...
    ...     def fit(self, sources, workspace):
    ...         self.counts_ = sum(source.class_counts() for source in sources)
    ...
    ...     def predict_proba(self, trials):
    ...         return np.tile(self.counts_ / self.counts_.sum(), (len(trials), 1))
    """

    seed: int = 0

    stored_fields: ClassVar[tuple[str, ...]] = ()

    @property
    @abstractmethod
    def target_access(self) -> Access:
        """What the evaluator hands to `calibrate` and `predict_proba`."""

    @property
    def model_name(self) -> str:
        """The `model` column of the results."""
        return "none"

    @property
    def needs_sources(self) -> bool:
        """False for a method that learns from the target alone, and so runs on one person."""
        return True

    def check(self, sources: Sequence[Trials], target: Trials) -> None:  # noqa: B027
        """Raise `EegtlError` if the method cannot work on such data. Runs before any training.

        Parameters
        ----------
        sources : list of Trials
            One per source session, with labels.
        target : Trials
            What `calibrate` would be given.
        """

    @abstractmethod
    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        """Learn from the labelled source domains.

        Parameters
        ----------
        sources : list of Trials
            One per session. Do not change them in place.
        workspace : Workspace
            Where trained networks are kept for reuse.
        """

    def calibrate(self, trials: Trials) -> None:  # noqa: B027
        """Start on a new target, forgetting any earlier one.

        Parameters
        ----------
        trials : Trials
            They may be none, and have labels only if the access allows them.
        """

    @abstractmethod
    def predict_proba(self, trials: Trials) -> FloatArray:
        """Return class probabilities for unlabelled trials.

        With `stream_*` access the method may adapt, and must give the same answers however the
        trials are divided over calls. With `all_*` access it gets all remaining trials at once.
        Otherwise each trial's answer depends on that trial alone.

        Parameters
        ----------
        trials : Trials
            The target's trials.

        Returns
        -------
        array, shape (n_trials, n_classes)
            In the order of `trials.info.classes`.
        """

    def parts(self) -> list[Method]:
        """Return the methods that this one is made of, such as an ensemble's members.

        Returns
        -------
        list of Method
        """
        return []

    def planned_trainings(self, sources: Sequence[Trials]) -> list[PlannedTraining]:
        """Say which networks `fit` would train, for a run's forecast of its time and memory.

        Parameters
        ----------
        sources : list of Trials

        Returns
        -------
        list of PlannedTraining
            By default those of the parts.
        """
        return [training for part in self.parts() for training in part.planned_trainings(sources)]

    def borrowing_baseline(self) -> Method | None:
        """Return a method that hardly needs sources, to compete where all sources are borrowed.

        Returns
        -------
        Method or None
            Baselines and the papers' methods have none: they must stay what their names say.
        """
        return None

    def check_storable(self) -> None:  # noqa: B027
        """Raise `EegtlError` if no decoder can hold the method. Runs before any training."""

    def quick_fit(self, sources: Sequence[Trials]) -> Method | None:
        """Fit a copy on little data, where only that shows whether a decoder can hold the method.

        Parameters
        ----------
        sources : list of Trials

        Returns
        -------
        Method or None
        """
        return None

    def source_networks(self) -> list[Any]:
        """Return the networks that never change after `fit`, so that copies can share them.

        Returns
        -------
        list of Network
        """
        return []

    def active_networks(self) -> list[Any]:
        """Return the networks that now make the decisions, for a decoder to hand out.

        Returns
        -------
        list of Network
        """
        return []

    def loud_trials(self) -> np.ndarray:
        """Tell which of the trials that were answered since `calibrate` held an artefact.

        Returns
        -------
        boolean array, shape (n_answered,)
            Empty if the method does not look for artefacts. By default, what its parts found.
        """
        found = [part.loud_trials() for part in self.parts()]
        found = [loud for loud in found if len(loud)]
        return np.any(found, axis=0) if found else np.zeros(0, bool)

    def diagnostics(self) -> dict[str, float | str]:
        """Return facts about the current target, such as the chosen source, for diagnostics.csv.

        Returns
        -------
        dict
            Numbers or text, by name.
        """
        return {}

    def feature_sample(self) -> dict[str, FloatArray]:
        """Return a few hundred feature vectors for the report's t-SNE, or nothing.

        Returns
        -------
        dict of arrays, shape (n_vectors, n_features)
            The keys are `source_before`, `target_before`, `source_after` and `target_after`.
        """
        return {}


def with_parts(method: Method) -> Iterator[Method]:
    """Yield the method, its parts, and theirs."""
    yield method
    for part in method.parts():
        yield from with_parts(part)


def throwaway(method: M) -> M:
    """Copy all but the networks from the sources, which are slow to copy and never change."""
    shared = {}
    for part in with_parts(method):
        for network in part.source_networks():
            shared[id(network)] = network
    return copy.deepcopy(method, shared)


def without_learning(method: Method, trial: Trials) -> FloatArray:
    """Return an adaptive method's answer for one trial, and leave the method as it was."""
    return throwaway(method).predict_proba(trial)


def require_calibration(trials: Trials, purpose: str) -> None:
    if not len(trials):
        raise EegtlError(f"{purpose} needs at least one calibration trial.")


def check_layout(
    sources: Sequence[Trials], target: Trials, *, timing: bool = True, otherwise: str = ""
) -> None:
    """Raise unless the trials of all sources and of the target mean the same, entry by entry.

    Parameters
    ----------
    timing : bool
        True for a method that reads the signal: channels, rate and window must agree. False for
        one that reads covariances: channels and stimulation frequencies must.
    otherwise : str
        Pipelines that would allow the difference.
    """
    wanted = _layout(target, timing)
    for source in sources:
        if (found := _layout(source, timing)) != wanted:
            shared = "channels, rate and window" if timing else "channels"
            raise EegtlError(
                f"Sources and target must share their {shared}, but have {found} and {wanted}. "
                f"Set these alike for both{f', or use {otherwise}' if otherwise else ''}. "
                "Instead of source_data, extra_sources=[...] brings a dataset into this form."
            )


def check_classes(trials: Trials, role: str = "trials", *, of_each: int = 0) -> None:
    """Raise unless there are two classes to tell apart, and `of_each` trials of every class."""
    counts = trials.class_counts()
    if np.count_nonzero(counts) < 2 or counts.min() < of_each:
        wanted = f"every class, with at least {of_each} of each" if of_each else ""
        held = " and ".join(map("{} {}".format, counts, trials.info.classes))
        advice = " Raise `calibration`, or draw it from all classes with stratify=true."
        raise EegtlError(
            f"The {role} of {trials.name} must hold {wanted or 'at least two classes'}, and hold "
            f"{held}.{advice if 'calibration' in role else ''}"
        )


def check_erp(sources: Sequence[Trials], target: Trials) -> None:
    """Raise unless all trials are ERPs of one layout, and every source holds every class."""
    if target.info.paradigm != "p300":
        raise EegtlError(
            f"It classifies the waveforms of P300 data, and these are {target.info.paradigm} data. "
            "Use `recommended`, which every paradigm has."
        )
    check_layout(sources, target)
    for source in sources:
        check_classes(source, "source trials", of_each=1)


def _layout(trials: Trials, timing: bool) -> str:
    info = trials.info
    text = ", ".join(info.ch_names)
    if timing:
        return f"{text} x {trials.X.shape[2]} samples at {info.sfreq:.12g} Hz"
    flicker = ", ".join(f"{frequency:.12g}" for frequency in info.frequencies)
    return f"{text} with flicker at {flicker} Hz" if flicker else text


def balanced_accuracy(correct: np.ndarray, y: IntArray) -> FloatArray:
    """Return the share of correct answers, averaged over the classes that occur in `y`.

    Parameters
    ----------
    correct : boolean array, shape (..., n_trials)
    """
    return np.mean([correct[..., y == label].mean(axis=-1) for label in np.unique(y)], axis=0)
