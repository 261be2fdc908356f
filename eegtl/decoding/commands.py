"""From the decisions of sliding windows to commands, which are rare while the user rests."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from eegtl.arrays import FloatArray
from eegtl.errors import EegtlError, check_number

IDLE = "idle"
REST_SECONDS = 60.0
# Classes that stand for doing nothing.
_NO_COMMAND = ("rest", IDLE)
_LEAST_PROBABILITY = 1e-12
# Seconds after which a window's evidence has faded to 1/e.
_MEMORY = 1.0
# Seconds that the user has to come to rest.
_SETTLING = 2.0
_LEAST_WINDOWS_OF_REST = 5
# The degrees of freedom of the evidence at rest. They allow for artefacts, and for a spread that
# is known from a short stretch only. scripts/live_commands.py says how they were set.
_FREEDOM = 12.0
# Seconds over which a class's usual log-odds are followed upward.
_DRIFT_SECONDS = 30.0


class Commands:
    """Adds up each class's evidence, and sends a command when that passes a threshold.

    The first windows must be of rest. They give each class's usual log-odds m, and from then on
    its evidence is e <- a e + (1 - a) (log-odds - m), in units of its standard deviation at rest.
    No label is used. A decoder's answers drift, so m gives way to the median of the last half
    minute while that is higher. It never falls, or one command would make the others easier.

    A short rest holds too few excursions to count them, so the threshold comes from a model. A
    Gaussian series whose neighbours correlate by r rises through zero arccos(r) / 2 pi times a
    step, and through u fewer times by exp(-u^2 / 2), which is Rice's formula. Here Student's
    heavier tail (1 + u^2 / n)^(-n / 2) takes the place of that factor.

    Parameters
    ----------
    classes : sequence of str
        One that is called `rest` or `idle` is never a command.
    every, window : float
        The seconds between two windows, and in one.
    rate : float
        The false commands that are wanted in a minute of rest.
    rest : float
        The seconds of rest that set the threshold.
    pause : float, optional
        The seconds without evidence after a command; by default until the windows are new.

    Attributes
    ----------
    threshold : float
        Infinite until the rest is over.
    n_sent : int
    """

    def __init__(
        self,
        classes: Sequence[str],
        every: float,
        window: float,
        rate: float,
        rest: float = REST_SECONDS,
        pause: float | None = None,
    ) -> None:
        pause = window if pause is None else pause
        check_number("--commands", rate)
        check_number("--rest", rest)
        check_number("--pause", pause, zero=True)
        if rest < (shortest := _LEAST_WINDOWS_OF_REST * max(window, every)):
            raise EegtlError(f"--rest must be at least {shortest:g} s for these windows.")
        if rate * (pause + every) >= 60:
            raise EegtlError(
                f"With a pause of {pause:g} s, there cannot be {rate:g} commands a minute. "
                "--commands takes the false commands that you can bear, such as 1."
            )
        self._columns = [i for i, name in enumerate(classes) if name.lower() not in _NO_COMMAND]
        self._names = [classes[column] for column in self._columns]
        # No command can come during a pause, so the other windows may have more.
        self._per_window = every / (60 / rate - pause)
        self._every, self._kept = every, math.exp(-every / _MEMORY)
        self._n_rest, self._n_pause = math.ceil(rest / every), math.ceil(pause / every)
        self._n_ignored = math.ceil((window + _SETTLING) / every)
        self._rest: list[FloatArray] = []
        self._recent: deque[FloatArray] = deque(maxlen=math.ceil(_DRIFT_SECONDS / every))
        self._usual, self._spread = np.zeros(len(self._names)), np.ones(len(self._names))
        self._evidence: FloatArray = np.zeros(len(self._names))
        self.threshold, self.n_sent = math.inf, 0

    @property
    def resting(self) -> bool:
        """Whether the next window must still be one of rest."""
        return self.threshold == math.inf

    @property
    def rest_left(self) -> float:
        """The seconds until the rest is over."""
        return (self._n_ignored + self._n_rest - len(self._rest)) * self._every

    def shares(self) -> dict[str, float]:
        """Return how far each command has come toward the threshold, from 0 to 1."""
        shares = np.clip(self._evidence / self.threshold, 0, 1)
        return dict(zip(self._names, shares.tolist(), strict=True))

    def add(self, probabilities: FloatArray) -> str:
        """Take the next window's probabilities, or NaN, and return a class or `idle`."""
        likely = probabilities[self._columns].astype(float)
        log_odds = logit(np.clip(likely, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))
        decided = not np.isnan(log_odds).any()
        if decided:
            self._recent.append(log_odds)
        if self._n_ignored or not decided:
            self._n_ignored = max(self._n_ignored - 1, 0)
            self._evidence[:] = 0
            return IDLE
        if self.resting:
            self._rest.append(log_odds)
            if len(self._rest) == self._n_rest:
                self._set_threshold(np.array(self._rest))
            return IDLE
        self._evidence = self._after(self._evidence, log_odds - self._present_level())
        if self._evidence.max() <= self.threshold:
            return IDLE
        command = self._names[self._evidence.argmax()]
        self._evidence[:], self._n_ignored = 0, self._n_pause
        self.n_sent += 1
        return command

    def _present_level(self) -> FloatArray:
        return np.maximum(self._usual, np.median(self._recent, axis=0))

    def _after(self, evidence: FloatArray, excess: FloatArray) -> FloatArray:
        return self._kept * evidence + (1 - self._kept) * excess / self._spread

    def _set_threshold(self, rest: FloatArray) -> None:
        self._usual = rest.mean(axis=0)
        history = [self._evidence]
        for log_odds in rest:
            history.append(self._after(history[-1], log_odds - self._usual))
        evidence = np.array(history[1:])
        if not np.all(evidence.std(axis=0) > 1e-9):
            raise EegtlError(
                "The decoder's probabilities did not vary during the rest, so they give no "
                "threshold. Calibrate it, or use another pipeline."
            )
        self._spread = evidence.std(axis=0)
        evidence /= self._spread
        correlation = 1 - np.mean(np.diff(evidence, axis=0) ** 2) / 2
        through_zero = len(self._names) * math.acos(max(correlation, -1)) / (2 * math.pi)
        # Rice's formula, solved for u. Below one deviation, nothing would tell rest from a command.
        rarer = through_zero / self._per_window
        self.threshold = math.sqrt(max(_FREEDOM * (rarer ** (2 / _FREEDOM) - 1), 1))
