"""A channel that a trial has lost, estimated from the others."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from eegtl.arrays import FloatArray
from eegtl.data.inputs import MOST_LOST
from eegtl.data.montage import interpolation_matrix
from eegtl.data.quality import DEAD_SHARE
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError

# Ratios of squared ranges: to the strongest channel, and to what the others lead one to expect.
_FLAT = 1e-12
_SATURATED = 1e4
# What the training data is worth, in trials of the new person.
_PRIOR_TRIALS = 0.1
_RIDGE = 1e-5
_TRIALS_PER_SOURCE = 64


@dataclass(frozen=True, eq=False)
class Repaired:
    """Trials, which of them can be decoded, and the channels (n_trials, n_chans) that they lost.

    Once they are decoded, `loud` tells which held an artefact.
    """

    X: FloatArray
    usable: np.ndarray
    lost: np.ndarray
    loud: np.ndarray


@dataclass(eq=False)
class ChannelRepair:
    """Regresses lost channels on the others, by the covariance of trials that had them all.

    Attributes
    ----------
    trained : array, shape (n_chans, n_chans), or None
        The mean over the training trials. An older decoder lacks it. Until that has seen whole
        trials, it takes spherical splines for a missing channel, and leaves a flat one as it is.
    own : array, shape (n_chans, n_chans), or None
        The sum over the new person's trials.
    """

    trained: FloatArray | None = None
    own: FloatArray | None = None

    @classmethod
    def fit(cls, sources: Sequence[Trials]) -> Self:
        alike = (s.X for s in sources if s.info.ch_names == sources[0].info.ch_names)
        trials = (x for X in alike for x in X[:: 1 + len(X) // _TRIALS_PER_SOURCE])
        total = sum(map(_covariance, trials), np.zeros(()))
        return cls(total / np.trace(total))

    def __call__(self, X: FloatArray, ch_names: Sequence[str], *, learn: bool) -> Repaired:
        """Repair trials in their order. With `learn`, whole ones serve those after them.

        A channel is lost if it is flat, saturated or mostly NaN. A trial with any other NaN is
        not usable, nor is one that has lost too many channels.
        """
        mended, usable, lost = X, np.zeros(len(X), bool), np.zeros(X.shape[:2], bool)
        for index, trial in enumerate(X):
            known = self.own if self.trained is None else self.trained
            usual = np.ones(len(trial)) if known is None else known.diagonal()
            # A channel that has always been flat, as a reference is, is no loss.
            needed = usual > _FLAT * usual.max()
            with np.errstate(invalid="ignore", over="ignore"):
                power = np.ptp(trial, axis=1).astype(float) ** 2
            gone = self._gone(trial, power, usual, needed)
            lost[index] = gone & needed
            if lost[index].sum() > MOST_LOST * needed.sum():
                continue
            if known is None:
                gone = lost[index] = gone & ~np.isfinite(power)
            if not np.isfinite(power[~gone]).all():
                lost[index] = False  # the gap is to blame
                continue
            if gone.any():
                if (weights := self._weights(gone, ch_names)) is None:
                    continue
                mended = X.copy() if mended is X else mended
                mended[index, gone] = weights @ trial[~gone]
            elif learn:
                self.own = _covariance(trial) + (0 if self.own is None else self.own)
            usable[index] = True
        return Repaired(mended, usable, lost, loud=np.zeros(len(X), bool))

    def _gone(
        self, trial: FloatArray, power: FloatArray, usual: FloatArray, needed: np.ndarray
    ) -> np.ndarray:
        finite = np.isfinite(power)
        gone = needed & (power <= _FLAT * power.max(initial=0, where=finite))
        if not finite.all():
            gone |= np.isfinite(trial).mean(axis=1) < DEAD_SHARE
        if self.trained is not None and (live := needed & finite & ~gone).any():
            gain = power[live] / usual[live]
            gone[live] = gain > _SATURATED * np.sort(gain)[len(gain) // 2]
        return gone

    def _weights(self, gone: np.ndarray, ch_names: Sequence[str]) -> FloatArray | None:
        prior = None if self.trained is None else _PRIOR_TRIALS * self.trained
        if known := [each for each in (prior, self.own) if each is not None]:
            covariance = np.sum(known, axis=0)
            kept = covariance[~gone][:, ~gone]
            ridge = _RIDGE * kept.diagonal().mean() * np.eye(len(kept))
            return np.linalg.solve(kept + ridge, covariance[~gone][:, gone]).T
        available = tuple(np.array(ch_names)[~gone].tolist())
        try:
            return interpolation_matrix(available, tuple(ch_names))[gone]
        except EegtlError:
            return None


def _covariance(trial: FloatArray) -> FloatArray:
    """With a trace of 1, so that an artefact counts no more than any other trial."""
    products = (trial @ trial.T).astype(float)
    return products / (np.trace(products) or 1)
