"""How much later than the sources' a person's responses follow their markers."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_softmax

from eegtl.arrays import FloatArray

# In seconds. The step is short against a time bin, and an average over delays fills the gaps.
_STEP = 0.02
# Beforehand, half of the people share the sources' equipment. The others' delays spread this far.
_SAME_EQUIPMENT = 0.5
_SPREAD = 0.1
# A delay that is less probable than this is given up, which saves its share of the work.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Delays:
    """A probability distribution over delays.

    Attributes
    ----------
    seconds : array, shape (n_delays,)
        Positive where the person's responses come later than the sources'.
    means : array, shape (n_delays, n_subjects, n_classes, n_chans, n_bins)
        The sources' class means, had they been recorded with each delay.
    probabilities : array, shape (n_delays,)
    """

    seconds: FloatArray
    means: FloatArray
    probabilities: FloatArray

    @classmethod
    def prior(cls, seconds: FloatArray, means: FloatArray) -> Self:
        """Return what is believed before any trial of the person."""
        bell = np.exp(-((seconds / _SPREAD) ** 2) / 2)
        probabilities = _SAME_EQUIPMENT * (seconds == 0) + (1 - _SAME_EQUIPMENT) * bell / bell.sum()
        return cls(seconds, means, probabilities)

    @property
    def mean(self) -> float:
        return float(self.probabilities @ self.seconds)

    @property
    def deviation(self) -> float:
        return float(np.sqrt(self.probabilities @ (self.seconds - self.mean) ** 2))

    def given(self, log_likelihoods: FloatArray) -> Self:
        """Apply Bayes' rule."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.probabilities) + log_likelihoods
        return replace(self, probabilities=np.exp(log_softmax(logs)))

    def plausible(self) -> Self:
        """Return the distribution without the delays that the trials have ruled out."""
        kept = self.probabilities > _NEGLIGIBLE
        probabilities = self.probabilities[kept]
        return type(self)(self.seconds[kept], self.means[kept], probabilities / probabilities.sum())

    def distance_from_likeliest(self) -> FloatArray:
        return np.abs(self.seconds - self.seconds[self.probabilities.argmax()])


def candidate_shifts(max_delay: float, sfreq: float) -> tuple[int, ...]:
    """Return evenly spaced numbers of samples within `max_delay` seconds of 0, and 0 itself."""
    step = max(round(_STEP * sfreq), 1)
    n_steps = round(max_delay * sfreq) // step
    return tuple(range(-n_steps * step, n_steps * step + 1, step))


def delayed(responses: FloatArray, shift: int) -> FloatArray:
    """Return `responses`, shape (..., n_times), `shift` samples later. An edge's value is held."""
    n_times = responses.shape[-1]
    return responses[..., np.clip(np.arange(n_times) - shift, 0, n_times - 1)]


def with_unseen_bins_neutral(means: FloatArray, share: float, covariance: FloatArray) -> FloatArray:
    """Fill the bins that a delay has brought in from outside the window, so that LDA ignores them.

    LDA's weights C^-1 m are zero on the unseen bins u exactly if m_u = C_us C_ss^-1 m_s, where s
    are the seen ones. Any other guess would pass for a response, and could attract the delay.

    Parameters
    ----------
    means : array, shape (..., n_chans, n_bins)
    share : float
        The delay as a share of the window.
    covariance : array, shape (n_chans * n_bins, n_chans * n_bins)
    """
    n_chans, n_bins = means.shape[-2:]
    origins = (np.arange(n_bins) + 0.5) / n_bins - share
    seen = np.tile((origins >= 0) & (origins <= 1), n_chans)
    if seen.all():
        return means
    regression = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, ~seen)])
    rows = means.reshape(-1, n_chans * n_bins).copy()
    rows[:, ~seen] = rows[:, seen] @ regression
    return rows.reshape(means.shape)
