"""Any scikit-learn classifier of trials as a method."""

import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import softmax

from eegtl.alignment.signal import align
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError, check_choice
from eegtl.methods.aligned import AlignedMethod
from eegtl.methods.base import Access, check_classes
from eegtl.training.workspace import Workspace


@dataclass(kw_only=True, eq=False)
class Estimator(AlignedMethod):
    """A scikit-learn classifier of trials, such as CSP and LDA, as a pipeline.

    Parameters
    ----------
    estimator : classifier
        It gets arrays of shape (n_trials, n_chans, n_times), in microvolts unless they are
        aligned. A `random_state` of None becomes the run's seed, and the global generators of
        torch, NumPy and Python have that seed while it is fitted.
    alignment : "none", "ea" or "ra"
        Each source session is aligned by itself, and the target as `reference` says.
    reference : "calibration", "running" or "offline"
        The target's trials that align it: its first ones, all so far, or all.
    train_on : "sources", "calibration" or "both"
        Whose labelled trials the classifier learns from.
    block : int or None
        Sources, and an offline target, are aligned in blocks of this many trials.
    forgetting : float
        Of the running reference, per trial.
    seed : int

    Examples
    --------
    >>> csp_lda = make_pipeline(CSP(), LinearDiscriminantAnalysis())
    >>> eegtl.run(pipelines={"ea_csp": eegtl.Estimator(estimator=csp_lda, alignment="ea")})
    """

    estimator: Any
    alignment: str = "none"
    block: int | None = None
    train_on: str = "sources"

    stored_fields = ("sources_", "fitted_", "n_classes_", "noise_", "noise_answers_")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("value of train_on", self.train_on, ("sources", "calibration", "both"))
        if not is_classifier(self.estimator):
            raise EegtlError(
                f"estimator must be a scikit-learn classifier, not {self.estimator!r}."
            )

    @property
    def target_access(self) -> Access:
        if self.train_on == "sources":
            return super().target_access
        return super().target_access | Access.CALIBRATION_LABELLED

    @property
    def needs_sources(self) -> bool:
        return self.train_on != "calibration"

    def check(self, sources: Sequence[Trials], target: Trials) -> None:
        super().check([] if self.train_on == "calibration" else sources, target)
        self._check_calibration(target)

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        used = [] if self.train_on == "calibration" else sources
        aligned = [replace(s, X=align(s.X, self.alignment, self.block)) for s in used]
        if self.train_on == "sources":
            self._train(aligned)
        else:
            self.sources_ = aligned

    def calibrate(self, trials: Trials) -> None:
        self._check_calibration(trials)
        super().calibrate(trials)
        if self.train_on != "sources":
            block = self.block if self.reference == "offline" else None
            self._train([*self.sources_, replace(trials, X=align(trials.X, self.alignment, block))])

    def predict_proba(self, trials: Trials) -> FloatArray:
        return self._answers(self.aligned(trials))

    def quick_fit(self, sources: Sequence[Trials]) -> Self:
        """Fit a copy on one session: what a library's estimator holds shows only once it is fitted.

        Parameters
        ----------
        sources : list of Trials

        Returns
        -------
        Estimator
        """
        rehearsal = replace(self, train_on="sources")
        rehearsal.fit(sources[:1], Workspace())
        return rehearsal

    def check_restored(self) -> None:
        """A library's later version may read its own attributes differently."""
        if not hasattr(self, "fitted_"):
            return
        try:
            same = np.allclose(self._answers(self._noise()), self.noise_answers_, 0, 1e-4, True)
        except AttributeError:
            same = False
        if not same:
            raise EegtlError(
                "Its classifier does not answer as it did when it was saved. Install the versions "
                "that decoder.json lists under libraries, or fit it again."
            )

    def _check_calibration(self, trials: Trials) -> None:
        if self.train_on == "calibration":
            check_classes(trials, "calibration trials")

    def _train(self, domains: Sequence[Trials]) -> None:
        import mne
        from sklearn.base import clone

        had_torch = "torch" in sys.modules
        X = np.concatenate([domain.X for domain in domains], dtype=np.float64)
        estimator = clone(self.estimator)
        unseeded = [
            key
            for key, value in estimator.get_params().items()
            if key.endswith("random_state") and value is None
        ]
        estimator.set_params(**dict.fromkeys(unseeded, self.seed))
        try:
            with mne.use_log_level("warning"), _seeded(self.seed):
                estimator.fit(X, np.concatenate([domain.labels for domain in domains]))
        except ValueError as error:
            raise EegtlError(
                f"The classifier cannot learn from {len(X)} trials: {error}"
            ) from error
        if not had_torch and "torch" in sys.modules:
            self._train(domains)  # it imported torch as it learnt, too late to be seeded
            return
        self.fitted_, self.n_classes_ = estimator, len(domains[0].info.classes)
        self.noise_ = (float(X[:64].std()), X.shape[1], X.shape[2])
        self.noise_answers_ = self._answers(self._noise())

    def _noise(self) -> FloatArray:
        # The legacy generator, as NumPy promises that its stream never changes.
        scale, n_chans, n_times = self.noise_
        return scale * np.random.RandomState(0).randn(4, n_chans, n_times)

    def _answers(self, X: FloatArray) -> FloatArray:
        """Probabilities where the classifier has them, else the softmax of its margins."""
        fitted, X = self.fitted_, X.astype(np.float64)
        answers = np.zeros((len(X), self.n_classes_))
        seen = np.asarray(getattr(fitted, "classes_", range(self.n_classes_)), dtype=int)
        if hasattr(fitted, "predict_proba"):
            answers[:, seen] = fitted.predict_proba(X)
        elif hasattr(fitted, "decision_function"):
            margins = fitted.decision_function(X)
            answers[:, seen] = softmax(
                np.c_[0 * margins, margins] if margins.ndim == 1 else margins, 1
            )
        else:
            answers[np.arange(len(X)), np.asarray(fitted.predict(X), dtype=int)] = 1
        return answers


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed the global generators, from which skorch and others draw; then restore the caller's."""
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        random.seed(seed)
        restore.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
            restore.enter_context(torch.random.fork_rng(gpus))
            torch.manual_seed(seed)
        yield


def is_classifier(value: object) -> bool:
    """Whether `value` is an estimator that can be cloned, fitted and asked."""
    needs = ("get_params", "fit", "predict")
    return not isinstance(value, type) and all(hasattr(value, name) for name in needs)
