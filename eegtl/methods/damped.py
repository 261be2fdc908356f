"""Any method, shielded from bursts of noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.loudness import CEILING, LOUD, Loudness
from eegtl.data.trials import Trials
from eegtl.methods.base import Access, Method, PlannedTraining, throwaway, without_learning
from eegtl.methods.wrapper import Wrapper
from eegtl.training.workspace import Workspace

# In a stream, the usual signal is that of the latest trials, which last this long together.
# Loudness that lasts half as long becomes the usual signal.
_MEMORY_SECONDS = 60.0
_REFITS_PER_MEMORY = 4
# Fewer trials cannot outvote a loud one, so the sources' amplitude judges them too.
_FEWEST_TRIALS = 3


@dataclass(kw_only=True, eq=False)
class Damped(Wrapper):
    """Scale down the stretches of signal that have over twice the person's usual amplitude.

    Each source session is its own measure, and the target has its calibration. A trial that reaches
    five times the usual amplitude is *loud*. It is answered, but nothing learns from it, in the
    calibration or later. In a pipeline's settings this is `damp: true`.

    Parameters
    ----------
    method : Method
        It gets the damped trials.

    Examples
    --------
    >>> method = Damped(method=eegtl.TangentClassifier(alignment="ea"))
    """

    stored_fields = (
        *("source_power_", "n_left_out_"),
        *("loudness_", "latest_", "n_unfitted_", "loud_run_", "before_"),
    )

    @property
    def target_access(self) -> Access:
        return super().target_access | Access.CALIBRATION_UNLABELLED

    def planned_trainings(self, sources: Sequence[Trials]) -> list[PlannedTraining]:
        planned = super().planned_trainings(sources)
        return [replace(training, key=("damped", training.key)) for training in planned]

    def fit(self, sources: Sequence[Trials], workspace: Workspace) -> None:
        powers = [float(np.median(_powers(source.X))) for source in sources]
        self.source_power_ = max(powers, default=np.inf)
        damped = [_damped_by_itself(source) for source in sources]
        super().fit(damped, replace(workspace, kind=workspace.kind or "damped"))

    def calibrate(self, trials: Trials) -> None:
        self.loudness_ = Loudness.fit(trials.X, trials.info.sfreq)
        X, loud = self.loudness_.damp(trials.X)
        kept = np.flatnonzero(~_dispensable(loud, trials))
        super().calibrate(replace(trials, X=X)[kept])
        self.n_left_out_ = len(trials) - len(kept)
        remembered = kept[-_memory(trials) :] if self.target_access.streams else kept[:0]
        self.latest_, self.n_unfitted_ = trials.X[remembered], 0
        self.loud_run_: list[FloatArray] = []
        self.before_: tuple[Method, Loudness, FloatArray] | None = None
        self._loud = np.zeros(0, bool)

    def predict_proba(self, trials: Trials) -> FloatArray:
        if self.target_access.streams:
            return np.concatenate([self._follow(trials[i : i + 1]) for i in range(len(trials))])
        if self.loudness_.whitener.any():
            X, loud = self.loudness_.damp(trials.X)
        else:
            alone = [self._damp_early(trial, trials.info.sfreq) for trial in trials.X[:, None]]
            X, loud = map(np.concatenate, zip(*alone, strict=True))
        self._loud = np.append(self.loud_trials(), loud)
        return self.method.predict_proba(replace(trials, X=X))

    def loud_trials(self) -> np.ndarray:
        return getattr(self, "_loud", np.zeros(0, bool))

    def diagnostics(self) -> dict[str, float | str]:
        return {**super().diagnostics(), "loud_calibration_trials": self.n_left_out_}

    def _follow(self, trial: Trials) -> FloatArray:
        """Answer the stream's next trial, and learn from it unless it is loud."""
        self._return_if_calm(trial)
        if len(self.latest_) < _FEWEST_TRIALS:
            X, loud = self._damp_early(trial.X, trial.info.sfreq)
        else:
            X, loud = self.loudness_.damp(trial.X)
        self._loud = np.append(self.loud_trials(), loud)
        if loud[0]:
            answer = without_learning(self.method, replace(trial, X=X))
            self._endure(trial)
            return answer
        self.loud_run_ = []
        self.latest_ = np.concatenate([self.latest_, trial.X])[-_memory(trial) :]
        self.n_unfitted_ += 1
        if self.n_unfitted_ * _REFITS_PER_MEMORY >= len(self.latest_):
            self._refit(trial.info.sfreq)
        return self.method.predict_proba(replace(trial, X=X))

    def _endure(self, trial: Trials) -> None:
        """Take loudness that lasts, as another gain does, for the usual signal from now on."""
        self.loud_run_.append(trial.X[0].copy())
        if len(self.loud_run_) < _memory(trial) / 2:
            return
        if self.before_ is None and len(self.latest_) >= _FEWEST_TRIALS:
            self.before_ = throwaway(self.method), self.loudness_, self.latest_
        self.latest_, self.loud_run_ = np.stack(self.loud_run_), []
        self._refit(trial.info.sfreq)

    def _return_if_calm(self, trial: Trials) -> None:
        """Once the signal is as it was before lasting loudness, forget all that came between."""
        if self.before_ is None:
            return
        _, loudness, _ = self.before_
        if np.median(loudness.of(trial.X)) <= CEILING:
            (self.method, self.loudness_, self.latest_), self.before_ = self.before_, None

    def _refit(self, sfreq: float) -> None:
        self.loudness_, self.n_unfitted_ = Loudness.fit(self.latest_, sfreq), 0

    def _damp_early(self, X: FloatArray, sfreq: float) -> tuple[FloatArray, np.ndarray]:
        """Damp one trial of a person whom we do not know yet, by its own quieter half."""
        X, loud = Loudness.fit(X, sfreq).damp(X)
        return X, loud | (_powers(X) > LOUD * self.source_power_)


def _dispensable(loud: np.ndarray, trials: Trials) -> np.ndarray:
    """Return the loud trials, except those of a class that would lose more than half of its own."""
    classes = np.zeros(len(trials), int) if trials.y is None else trials.y
    dropped = loud.copy()
    for label in np.unique(classes):
        if loud[classes == label].mean() > 0.5:
            dropped[classes == label] = False
    return dropped


def _damped_by_itself(session: Trials) -> Trials:
    X, _ = Loudness.fit(session.X, session.info.sfreq).damp(session.X)
    return session if X is session.X else replace(session, X=X)


def _memory(trials: Trials) -> int:
    seconds = trials.X.shape[2] / trials.info.sfreq
    return max(ceil(_MEMORY_SECONDS / seconds), 2 * _FEWEST_TRIALS)


def _powers(X: FloatArray) -> FloatArray:
    return X.var(axis=2).mean(axis=1)
