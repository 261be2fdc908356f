"""Which cue to show when, for motor imagery."""

from collections.abc import Sequence

import numpy as np

from eegtl.errors import EegtlError, check_count, check_number

# All in seconds. The pause varies, so that the cue cannot be foreseen.
_READY = 5.0
_PAUSE = (2.5, 3.5)


def balanced_order(cues: Sequence[str], n_trials: int, random: np.random.Generator) -> list[str]:
    """Shuffle in blocks that hold each cue twice, so that a calibration is balanced too."""
    in_turn = np.resize(random.permutation(list(cues)), n_trials)
    size = 2 * len(cues)
    for start in range(0, n_trials, size):
        random.shuffle(in_turn[start : start + size])
    return in_turn.tolist()


class Prompter:
    """Shows each cue for `seconds`, with a pause after it. Its times are seconds of signal.

    Attributes
    ----------
    shown : str
        The cue that is on the screen; empty in a pause.
    n_begun : int
        The trials that have begun.
    """

    def __init__(
        self, cues: Sequence[str], n_trials: int, seconds: float, seed: int | None = None
    ) -> None:
        if len(set(cues)) < max(len(cues), 2) or not all(cues):
            raise EegtlError("--cue takes two or more different names, such as left_hand,feet.")
        check_count("--trials", n_trials, minimum=len(cues))
        check_number("--cue-seconds", seconds)
        self._random = np.random.default_rng(seed)
        self.order = balanced_order(cues, n_trials, self._random)
        self.shown, self.n_begun = "", 0
        self._seconds, self._due = seconds, _READY

    def advance(self, now: float) -> str | None:
        """Return the cue that begins now, if one does."""
        if now < self._due:
            return None
        if self.shown:
            self.shown, self._due = "", now + self._random.uniform(*_PAUSE)
            return None
        if self.n_begun == len(self.order):
            return None
        self.shown, self._due = self.order[self.n_begun], now + self._seconds
        self.n_begun += 1
        return self.shown

    def is_over(self, now: float) -> bool:
        """Whether the pause after the last cue has ended."""
        return self.n_begun == len(self.order) and not self.shown and now >= self._due
