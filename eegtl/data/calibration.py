"""Which of a session's trials calibrate."""

import numpy as np

from eegtl.arrays import IntArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError


def check_amount(amount: object) -> None:
    number = amount if isinstance(amount, int | float) and not isinstance(amount, bool) else -1
    if not (0 <= number < 1 or (number >= 1 and number % 1 == 0)):
        raise EegtlError(
            f"calibration must be a number of trials or a fraction below 1, not {amount!r}."
        )


def count(trials: Trials, amount: float) -> int:
    """Turn a number of trials, or a fraction of the session, into a number of trials."""
    return int(amount) if amount >= 1 else max(round(amount * len(trials)), int(amount > 0))


def first_trials(trials: Trials, amount: float) -> int:
    """Return how many trials calibrate from the start; of a speller, whole characters."""
    wanted = count(trials, amount)
    if trials.character is None or not 0 < wanted < len(trials):
        return wanted
    ends = np.append(np.flatnonzero(np.diff(trials.character)) + 1, len(trials))
    return int(ends[max(int(np.searchsorted(ends, wanted, side="right")) - 1, 0)])


def stratified_order(trials: Trials, seed: int, split: int) -> IntArray:
    """Shuffle the trials so that every prefix holds the classes in proportion."""
    # Seeded by the session's name, so that its draw does not depend on what else is loaded.
    random = np.random.default_rng([seed, split, *trials.name.encode()])
    position = np.empty(len(trials))
    for label in np.unique(trials.labels):
        members = random.permutation(np.flatnonzero(trials.labels == label))
        position[members] = np.arange(len(members)) / len(members)
    return np.argsort(position, kind="stable")
