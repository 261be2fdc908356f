"""Any adaptive method, kept from learning that a repeated command is the person's baseline."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import chdtrc, ndtri, softmax

from eegtl.alignment.spd import covariances, whitener
from eegtl.arrays import FloatArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError
from eegtl.methods.aligned import BASELINE_TRIALS
from eegtl.methods.base import Method, throwaway, without_learning
from eegtl.methods.wrapper import Wrapper

# At this z, the adapting method has lost about two thirds of its say.
_ALARM = 1.0
# With this much say after BASELINE_TRIALS or more, what it has learnt is accepted.
_ACCEPTED_TRUST = 0.75
# The most trials that describe the accepted past.
_REMEMBERED_TRIALS = 4 * BASELINE_TRIALS
# Within a session, the covariance's squared shift is commonly this many times what chance gives.
_COMMON_DRIFT = 4.0
_MEDIAN_OF_CHI_SQUARED = 0.455
_SMALLEST_PROBABILITY = 1e-9


@dataclass(frozen=True, eq=False)
class Tally:
    """The number, sum and sum of squares of some vectors."""

    n: float
    total: FloatArray
    squares: FloatArray

    @classmethod
    def of(cls, vectors: FloatArray) -> Self:
        return cls(len(vectors), vectors.sum(axis=0), np.square(vectors).sum(axis=0))

    @classmethod
    def empty(cls) -> Self:
        return cls.of(np.zeros(0))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.n + other.n, self.total + other.total, self.squares + other.squares)

    def worth_at_most(self, n: float) -> Self:
        share = n / max(self.n, n)
        return type(self)(share * self.n, share * self.total, share * self.squares)

    @property
    def mean(self) -> FloatArray:
        return self.total / self.n

    @property
    def variance(self) -> FloatArray:
        """Never zero, so that one can divide by it."""
        return np.maximum(self.squares / self.n - self.mean**2, 1e-12)


@dataclass(kw_only=True, eq=False)
class Guarded(Wrapper):
    """Fall back on a frozen twin while the stream's classes are not mixed as they were before.

    What adapts without labels takes the stream's average for the boundary between the classes. The
    twin is the method as the calibration left it, so its scores still show which class is repeated.
    With z from `surprise`, the answer is the weighted mean of both log probabilities, where the
    adapting method has the weight ``exp(-z^4)``. Once 24 trials have passed without suspicion, the
    adapting method becomes the new twin. Without a calibration, the first 24 trials serve as one.
    In a pipeline's settings this is `guard: true`.

    Parameters
    ----------
    method : Method
        With `stream_*` access.

    Examples
    --------
    >>> method = Guarded(method=eegtl.SharedNetwork(reference="running"))
    """

    stored_fields = (
        *("twin_", "whitener_", "trust_"),
        *("past_scores_", "past_signal_", "twin_scores_", "own_scores_", "signal_"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.target_access.streams:
            raise EegtlError(
                f"guard is for pipelines that learn from the stream, and {self.target_access} is "
                "this one's target access. Leave it out."
            )

    def source_networks(self) -> list[Any]:
        """The twin is replaced and never changed, so copies can share all of it."""
        twin = vars(self).get("twin_")
        return [] if twin is None else [twin]

    def calibrate(self, trials: Trials) -> None:
        super().calibrate(trials)
        self.twin_: Method | None = None
        self.whitener_: FloatArray | None = None
        self.trust_ = 1.0
        self.past_scores_ = self.past_signal_ = Tally.empty()
        self.twin_scores_ = self.own_scores_ = self.signal_ = Tally.empty()
        if len(trials) < 2 * len(trials.info.classes):
            return
        # At random, as any stride could fall in step with the order of the classes.
        chosen = np.random.default_rng(0).permutation(len(trials))[:_REMEMBERED_TRIALS]
        sample = trials.unlabelled()[chosen]
        answers = [without_learning(self.method, sample[i : i + 1]) for i in range(len(sample))]
        self.own_scores_ = Tally.of(_scores(np.concatenate(answers)))
        self.signal_ = Tally.of(self._signal(sample.X))
        self._accept()

    def predict_proba(self, trials: Trials) -> FloatArray:
        return np.concatenate([self._follow(trials[i : i + 1]) for i in range(len(trials))])

    def _follow(self, trial: Trials) -> FloatArray:
        """Answer the stream's next trial with the trust that the earlier ones have left."""
        own = _scores(self.method.predict_proba(trial))
        frozen = own if self.twin_ is None else _scores(without_learning(self.twin_, trial))
        answer = softmax(self.trust_ * own + (1 - self.trust_) * frozen, axis=1)

        self.own_scores_ += Tally.of(own)
        self.twin_scores_ += Tally.of(frozen)
        self.signal_ += Tally.of(self._signal(trial.X))
        if self.twin_ is not None:
            z = surprise(self.past_scores_, self.twin_scores_, self.past_signal_, self.signal_)
            self.trust_ = float(np.exp(-((z / _ALARM) ** 4)))
        if self.signal_.n >= BASELINE_TRIALS and self.trust_ >= _ACCEPTED_TRUST:
            self._accept()
        return answer

    def _accept(self) -> None:
        """Make the method as it is now the twin, and the trials since the last one the past."""
        self.twin_, self.trust_ = throwaway(self.method), 1.0
        self.past_scores_ = self.past_scores_.worth_at_most(_REMEMBERED_TRIALS) + self.own_scores_
        self.past_signal_ = self.signal_
        self.twin_scores_ = self.own_scores_ = self.signal_ = Tally.empty()

    def _signal(self, X: FloatArray) -> FloatArray:
        """Return the entries of each trial's covariance, in the first trials' whitened space."""
        covs = covariances(X)
        if self.whitener_ is None:
            self.whitener_ = whitener(covs.mean(axis=0))
        rows, columns = np.triu_indices(X.shape[1])
        return (self.whitener_ @ covs @ self.whitener_)[:, rows, columns]


def surprise(past_scores: Tally, scores: Tally, past_signal: Tally, signal: Tally) -> float:
    """Return how much the scores suggest a repeated class, as the z of a two-sided test.

    By chance, the squared shift of a mean over the variance is about ``1/n + 1/n_past``. Two signs
    that the shift is no class's doing make it count less, each by its square:

    - Drift moves most entries of the spatial covariance, and a class moves few. So their median
      shift is an empirical null. It counts once it exceeds what is common within a session.
    - Fewer classes make the scores vary less, and never more.

    References
    ----------
    Efron (2004). Large-scale simultaneous hypothesis testing: the choice of a null hypothesis.
    """
    chance = 1 / scores.n + 1 / min(past_scores.n, BASELINE_TRIALS)
    shifts, variances = _shifts_and_variances(past_signal, signal)
    drift = np.median(shifts / variances) / (chance * _MEDIAN_OF_CHI_SQUARED)
    widening = scores.variance.sum() / past_scores.variance.sum()
    doubt = max(drift / _COMMON_DRIFT, 1) * max(widening, 1)

    shifts, variances = _shifts_and_variances(past_scores, scores)
    n_free = len(shifts) - 1  # the scores of a trial sum to zero
    chi_squared = n_free * shifts.sum() / variances.sum() / (chance * doubt**2)
    p_value = max(chdtrc(n_free, chi_squared), _SMALLEST_PROBABILITY)
    return float(-ndtri(p_value / 2))


def _shifts_and_variances(before: Tally, after: Tally) -> tuple[FloatArray, FloatArray]:
    """Return each entry's squared difference of the means, and its pooled variance."""
    scatter = before.n * before.variance + after.n * after.variance
    return np.square(after.mean - before.mean), scatter / (before.n + after.n - 2)


def _scores(probabilities: FloatArray) -> FloatArray:
    logs = np.log(np.maximum(probabilities, _SMALLEST_PROBABILITY))
    return logs - logs.mean(axis=1, keepdims=True)
