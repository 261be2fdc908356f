"""Any pipeline as a scikit-learn classifier."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from eegtl.api.build import single_pipeline
from eegtl.api.pretrained import check_weights
from eegtl.arrays import FloatArray
from eegtl.data.inputs import as_trials
from eegtl.data.trials import Trials
from eegtl.decoding.decoder import Decoder
from eegtl.errors import EegtlError
from eegtl.evaluation.access import visible_calibration
from eegtl.methods.base import Access, Method


class TransferClassifier(ClassifierMixin, BaseEstimator):
    """A pipeline for scikit-learn, and for MOABB's `CrossSubjectEvaluation` in all its modes.

    Parameters
    ----------
    pipeline : str, Method or scikit-learn classifier of trials
        A pipeline's name, or an object, of which `fit` trains a copy.
    overrides : list of str, or dict
        Settings as on the command line, or as in ``{"trainer.max_epochs": 40}``.
    paradigm : "mi", "p300" or "ssvep"
        For P300, the label that sorts last is the target.
    sfreq, ch_names
        Of arrays, which are in microvolts or volts. Epochs bring their own. Channels that are not
        EEG stay out.
    classes : list of str, or None
        The names of the sorted labels, where these are numbers: MOABB passes 0, 1, ...
    frequencies : list of float, or None
        For SSVEP.

    Attributes
    ----------
    decoder_ : Decoder
    classes_ : array, shape (n_classes,)

    Examples
    --------
    >>> classifier = eegtl.TransferClassifier("ea_tangent", sfreq=250)
    >>> classifier.fit(X, y, subjects, X_target_unlabeled=X_new[:24]).predict(X_new[24:])
    """

    # The names under which MOABB offers the subjects and the target's calibration trials.
    __metadata_request__fit = dict.fromkeys(
        ("subjects", "X_target_unlabeled", "X_target_labeled", "y_target_labeled"), True
    )

    def __init__(
        self,
        pipeline: str | Method | BaseEstimator = "recommended",
        *,
        overrides: Sequence[str] | Mapping[str, Any] = (),
        paradigm: str = "mi",
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        classes: Sequence[str] | None = None,
        frequencies: Sequence[float] | None = None,
    ) -> None:
        self.pipeline = pipeline
        self.overrides = overrides
        self.paradigm = paradigm
        self.sfreq = sfreq
        self.ch_names = ch_names
        self.classes = classes
        self.frequencies = frequencies

    def fit(
        self,
        X: Any,
        y: Any,
        subjects: Any = None,
        X_target_unlabeled: Any = None,
        X_target_labeled: Any = None,
        y_target_labeled: Any = None,
    ) -> Self:
        """Train on one source per value of `subjects`, and calibrate on the target's trials.

        Parameters
        ----------
        X : array of shape (n_trials, n_chans, n_times), or mne.Epochs
        y, subjects : arrays, shape (n_trials,)
            Without `subjects`, all trials are one source.
        X_target_unlabeled, X_target_labeled, y_target_labeled : optional
            The target's calibration trials, given as `X` and `y` are.

        Returns
        -------
        TransferClassifier
        """
        if (X_target_labeled is None) != (y_target_labeled is None):
            raise EegtlError("X_target_labeled and y_target_labeled go together.")
        self.classes_ = np.unique(y)
        everyone = self._trials(X, np.searchsorted(self.classes_, y))
        owners = np.zeros(len(everyone), int) if subjects is None else np.asarray(subjects)
        if owners.shape != (len(everyone),):
            raise EegtlError(f"{owners.size} subjects for {len(everyone)} trials: give one each.")
        sources = [
            replace(everyone[np.flatnonzero(owners == owner)], subject=str(owner))
            for owner in np.unique(owners)
        ]
        pipeline = single_pipeline(self.pipeline, self.overrides, paradigm=self.paradigm)
        method = copy.deepcopy(pipeline.method)
        target = X_target_unlabeled if X_target_labeled is None else X_target_labeled
        labels = None
        if y_target_labeled is not None:
            names = dict(zip(self.classes_.tolist(), everyone.info.classes, strict=True))
            labels = [names.get(label, label) for label in np.asarray(y_target_labeled).tolist()]
        elif target is not None and Access(method.target_access).labelled:
            raise EegtlError(f"{pipeline.name} needs labelled target trials: X_target_labeled.")
        # Without a target, a source stands in for it, so that mistakes show before the training.
        calibration = sources[0]
        if target is not None:
            calibration = as_trials(
                target,
                labels if Access(method.target_access).labelled else None,
                ch_names=self._names_of(target),
                sfreq=self.sfreq,
                like=everyone.info,
                n_times=everyone.X.shape[2],
            )
        check_weights([method], sources[0])
        method.check(sources, visible_calibration(method, calibration))
        self.decoder_ = Decoder.fit(pipeline.name, method, sources)
        if target is not None:
            self.decoder_.calibrate(calibration)
        return self

    def predict_proba(self, X: Any) -> FloatArray:
        """Return each class's probability.

        An adaptive pipeline adapts within one call, and starts each from its calibration.

        Parameters
        ----------
        X : array of shape (n_trials, n_chans, n_times), or mne.Epochs

        Returns
        -------
        array, shape (n_trials, n_classes)
            In the order of `classes_`.
        """
        check_is_fitted(self)
        decoder = copy.deepcopy(self.decoder_)
        if not decoder.calibrated:
            _start_without_calibration(decoder)
        return decoder.predict_proba(X, ch_names=self._names_of(X), sfreq=self.sfreq)

    def predict(self, X: Any) -> np.ndarray:
        """Return the likeliest label of each trial.

        Parameters
        ----------
        X : array of shape (n_trials, n_chans, n_times), or mne.Epochs

        Returns
        -------
        array, shape (n_trials,)
        """
        probabilities = self.predict_proba(X)
        if np.isnan(probabilities).any():
            raise EegtlError("Some trials hold NaN or no signal. predict_proba shows which.")
        return self.classes_[probabilities.argmax(axis=1)]

    def _names_of(self, X: Any) -> Sequence[str] | None:
        """An array with fewer channels than `ch_names` holds just those that `fit` kept."""
        if self.ch_names is None or not isinstance(X, np.ndarray) or X.ndim < 2:
            return self.ch_names
        return self.ch_names if X.shape[-2] == len(self.ch_names) else None

    def _trials(self, X: Any, y: np.ndarray) -> Trials:
        names = tuple(map(str, self.classes_ if self.classes is None else self.classes))
        if len(names) != len(self.classes_):
            raise EegtlError(f"classes has {len(names)} names for {len(self.classes_)} labels.")
        trials = as_trials(X, ch_names=self.ch_names, sfreq=self.sfreq, paradigm=self.paradigm)
        if len(y) != len(trials) or not np.isfinite(trials.X).all():
            raise EegtlError("Training needs one label per trial, and trials without NaN.")
        info = replace(trials.info, classes=names, frequencies=tuple(self.frequencies or ()))
        return replace(trials, y=y, info=info)


def _start_without_calibration(decoder: Decoder) -> None:
    """Say how calibration trials reach a classifier, which scikit-learn's loops do not know."""
    shape = (0, len(decoder.info.ch_names), decoder.n_times)
    nothing = Trials(X=np.empty(shape, np.float32), y=None, info=decoder.info, subject="target")
    try:
        decoder.calibrate(nothing)
    except EegtlError as error:
        given = "X_target_unlabeled=X_first"
        if decoder.target_access.labelled:
            given = "X_target_labeled=X_first, y_target_labeled=y_first"
        raise EegtlError(
            f"{decoder.pipeline} must be calibrated first. Give the new person's first trials: "
            f"fit(X, y, subjects, {given}). cross_val_score cannot give each fold its own, so loop "
            "over the folds yourself, or use eegtl.run, or a pipeline that needs no calibration, "
            "such as ea_running."
        ) from error
