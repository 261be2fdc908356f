"""From the flashes of a row-and-column speller to characters, accuracy and bit rate."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from math import log2
from typing import Self

import numpy as np
from scipy.special import logit, logsumexp, softmax

from eegtl.arrays import FloatArray, IntArray
from eegtl.data.trials import Trials
from eegtl.errors import EegtlError

# The timing of BCI Competition III, dataset II, as in Kilani et al. (2024), equation 6.
FLASH_SECONDS = 0.175
PAUSE_SECONDS = 2.5

# Keeps the log-odds of a probability of exactly 0 or 1 finite.
_LEAST_PROBABILITY = 1e-7

WANTED_ACCURACY = 0.95
# How far a person's target flashes may score above the others, in standard deviations (d').
_SEPARATIONS = np.linspace(0, 4, 17)[1:]
# What a character's evidence on that separation still counts one character later.
_MEMORY = 0.9
# How far the levels of rows and columns scatter, as a share of the separation: flashes beside the
# target draw a response too. Without it, the speller is wrong more often than it expects.
_DISTRACTION = 0.2
# Fewer scores say too little of their own spread, and two or three items would seem sure at once.
_LEAST_FLASHES_OF_ITEMS = 12


def information_transfer_rate(accuracy: float, n_symbols: int, seconds: float) -> float:
    """Return Wolpaw's rate in bit/min for one selection every `seconds`; 0 up to chance level."""
    if accuracy <= 1 / n_symbols:
        return 0.0
    bits = log2(n_symbols) + accuracy * log2(accuracy)
    if accuracy < 1:
        bits += (1 - accuracy) * log2((1 - accuracy) / (n_symbols - 1))
    return bits * 60 / seconds


def spell(trials: Trials, target_probability: FloatArray) -> str:
    """Return the text that all flashes point to, with `?` where a row or column never flashed."""
    grid = trials.info.grid
    if not is_speller(trials):
        raise EegtlError(
            f"The trials of {trials.name} are not a speller's: spelling needs data.grid, and each "
            "trial's stimulus and character."
        )
    text = ""
    for character in _characters(trials, target_probability):
        if character.complete_repetitions:
            row, column = character.best_cell()
            text += grid[row][column]
        else:
            text += "?"
    return text


def speller_scores(test: Trials, target_probability: FloatArray) -> list[dict[str, float]]:
    """Return `repetitions`, `character_accuracy` and `itr` for each number of repetitions.

    A character counts up to the number of times that all of its rows and columns flashed, and
    not at all unless its labels mark one row and one column. Other data than a speller's give
    an empty list.
    """
    if not is_speller(test):
        return []
    hits: dict[int, list[bool]] = {}
    for character in _characters(test, target_probability):
        if truth := character.marked_cell(test.labels[character.trials] == 1):
            for repetitions in range(1, character.complete_repetitions + 1):
                hits.setdefault(repetitions, []).append(character.best_cell(repetitions) == truth)

    scores = []
    for repetitions, correct in hits.items():
        accuracy = float(np.mean(correct))
        itr = _rate(test, accuracy, repetitions)
        scores.append({"repetitions": repetitions, "character_accuracy": accuracy, "itr": itr})
    return scores


@dataclass(frozen=True)
class Spelled:
    """A decided character.

    Attributes
    ----------
    character : int
        Its position in the text, as in `Trials.character`.
    symbol : str
        `?` if a row or column never got a score.
    repetitions : float
        The flashes that it took, divided by the number of rows and columns.
    confidence : float
        The probability that the symbol is right. Below the wanted accuracy, the flashes ran out.
    """

    character: int
    symbol: str
    repetitions: float
    confidence: float


class Speller:
    """Decides each character after the first repetition that makes it sure enough.

    A classifier's probabilities are often too sure, or too timid, for a new person, so neither
    the scale nor the offset of their log-odds is trusted. What counts is how well they correlate
    with the flashes of each symbol. How well this person's targets stand out is learnt from the
    characters so far, without labels.

    Parameters
    ----------
    grid : tuple of str
        The rows of symbols.
    accuracy : float
        The wanted share of right characters: the probability at which one is decided.

    Examples
    --------
    >>> speller = Speller(decoder.info.grid, accuracy=0.95)
    >>> for character, stimulus, probability in flashes:
    ...     for spelled in speller.add(character, stimulus, probability):
    ...         print(spelled.symbol)
    """

    def __init__(self, grid: tuple[str, ...], accuracy: float = WANTED_ACCURACY) -> None:
        check_accuracy(accuracy)
        self._accuracy = accuracy
        self._symbols: Sequence[str] = "".join(grid)
        # Shape (n_stimuli, n_symbols): whether that flash lights that symbol.
        stimuli = np.eye(_n_stimuli(grid))
        self._lit = np.transpose([stimuli[r] + stimuli[len(grid) + c] for r, c in _cells(grid)])
        self._log_prior = np.zeros(len(_SEPARATIONS))
        self._least_flashes = 0
        self._character: int | None = None
        self._flashes: list[tuple[int, float]] = []

    @classmethod
    def of_items(cls, items: Sequence[str], accuracy: float = WANTED_ACCURACY) -> Self:
        """Return one that chooses among items which flash one at a time, counted from 1."""
        speller = cls(("?" * len(items),), accuracy)
        speller._symbols, speller._lit = tuple(items), np.eye(len(items))
        speller._least_flashes = _LEAST_FLASHES_OF_ITEMS
        return speller

    def is_decided(self, character: int) -> bool:
        """Whether a speller that stops would no longer flash for this character."""
        return character == self._character and not self._flashes

    def add(self, character: int, stimulus: int, probability: float) -> list[Spelled]:
        """Take one flash, and return the characters that it decides.

        Parameters
        ----------
        character, stimulus : int
            As in `Trials`. A new character ends the one before, sure or not. Further flashes of
            a decided one are ignored.
        probability : float
            That the flash was a target; NaN for a flash that could not be decoded.

        Returns
        -------
        list of Spelled
        """
        _check_stimuli(np.array([stimulus]), len(self._lit), "The flashes")
        if self.is_decided(character):
            return []
        spelled = [] if character == self._character else self.finish()
        self._character = int(character)
        self._flashes.append((int(stimulus) - 1, float(_log_odds(probability))))
        if len(self._flashes) % len(self._lit) == 0 and len(self._flashes) >= self._least_flashes:
            evidence = self._evidence()
            if evidence is not None and _posterior(evidence).max() >= self._accuracy:
                spelled += self.finish()
        return spelled

    def finish(self) -> list[Spelled]:
        """Decide the character under way, if there is one, as no more flashes will come."""
        if self._character is None or not self._flashes:
            return []
        evidence, repetitions = self._evidence(), len(self._flashes) / len(self._lit)
        self._flashes = []
        if evidence is None:
            return [Spelled(self._character, "?", repetitions, 0.0)]
        learnt = logsumexp(evidence, axis=1)
        self._log_prior = _MEMORY * (learnt - learnt.max())
        posterior = _posterior(evidence)
        symbol = self._symbols[int(posterior.argmax())]
        return [Spelled(self._character, symbol, repetitions, float(posterior.max()))]

    def _evidence(self) -> FloatArray | None:
        """Return log-probabilities up to a constant, shape (n_separations, n_symbols).

        Scores are Gaussian, and higher by the separation where the flash lit the symbol. Each row
        and column also has a level of its own, which repetitions do not average away. The mean
        is integrated out, and the spread is the one that fits best.
        """
        flashes = np.array(self._flashes)
        stimuli, scores = flashes[~np.isnan(flashes[:, 1])].T
        stimuli, lit, separations = stimuli.astype(int), self._lit, _SEPARATIONS[:, None]
        counts = np.bincount(stimuli, minlength=len(lit))
        if not counts.all():
            return None
        means = np.bincount(stimuli, scores) / counts
        within = np.sum((scores - means[stimuli]) ** 2)
        # The precision of each stimulus's mean score, shape (n_separations, n_stimuli).
        weights = 1 / (1 / counts + (_DISTRACTION * separations) ** 2)
        total = weights.sum(axis=1, keepdims=True)
        means = means - weights @ means[:, None] / total
        norm = np.sqrt(within + np.sum(weights * means**2, axis=1, keepdims=True)) + 1e-9
        match, freedom = separations * (weights * means) @ lit / norm, len(scores) - 1
        scale = (match + np.sqrt(match**2 + 4 * freedom)) / 2
        fit = freedom * np.log(scale / norm) - scale**2 / 2 + match * scale
        energy = separations**2 * (weights @ lit - (weights @ lit) ** 2 / total)
        volume = np.log(weights).sum(axis=1, keepdims=True) - np.log(total)
        return self._log_prior[:, None] + fit + (volume - energy) / 2


def check_accuracy(accuracy: object) -> None:
    """Raise unless `accuracy` can be the wanted accuracy of a speller."""
    if not (isinstance(accuracy, float) and 0 < accuracy < 1):
        raise EegtlError(
            f"The speller's accuracy must lie between 0 and 1, such as 0.95, not {accuracy!r}."
        )


def stopping_scores(
    test: Trials, target_probability: Callable[[int], float], accuracy: float = WANTED_ACCURACY
) -> dict[str, float]:
    """Score the speller that stops when it is sure.

    Parameters
    ----------
    test : Trials
    target_probability : callable
        From a trial's position to its probability. It is asked, in order, only for the flashes
        that would have been shown, so that an adaptive method learns from no others.
    accuracy : float

    Returns
    -------
    dict
        `stop_wanted`, `stop_accuracy`, `stop_repetitions` and `stop_itr`, over the characters
        that `speller_scores` counts. Empty if there are none.
    """
    if not is_speller(test):
        return {}
    grid, speller, spelled = test.info.grid, Speller(test.info.grid, accuracy), []
    symbols, hits = dict(zip(_cells(grid), "".join(grid), strict=True)), []
    for character in _characters(test, np.zeros(len(test))):
        for trial, stimulus in zip(character.trials, character.stimulus, strict=True):
            if not speller.is_decided(character.position):
                spelled += speller.add(character.position, stimulus + 1, target_probability(trial))
        spelled += speller.finish()
        truth = character.marked_cell(test.labels[character.trials] == 1)
        if truth and character.complete_repetitions:
            hits.append((spelled[-1].symbol == symbols.get(truth), spelled[-1].repetitions))
    if not hits:
        return {}
    right, repetitions = np.mean(hits, axis=0).tolist()
    return {
        "stop_wanted": accuracy,
        "stop_accuracy": right,
        "stop_repetitions": repetitions,
        "stop_itr": _rate(test, right, repetitions),
    }


def _posterior(evidence: FloatArray) -> FloatArray:
    return softmax(evidence).sum(axis=0)


def _rate(trials: Trials, accuracy: float, repetitions: float) -> float:
    grid = trials.info.grid
    seconds = PAUSE_SECONDS + repetitions * _flash_seconds(trials) * _n_stimuli(grid)
    return information_transfer_rate(accuracy, sum(map(len, grid)), seconds)


@dataclass(frozen=True, eq=False)
class _Character:
    """The flashes of one character; `stimulus` counts rows, then columns, from 0."""

    grid: tuple[str, ...]
    position: int
    trials: IntArray
    stimulus: IntArray
    log_odds: FloatArray

    @property
    def complete_repetitions(self) -> int:
        return int(np.bincount(self.stimulus, minlength=_n_stimuli(self.grid)).min())

    def best_cell(self, repetitions: int | None = None) -> tuple[int, int]:
        # The mean, not the sum: a row that lost a flash must not gain or lose by it.
        evidence = [
            self.log_odds[self.stimulus == stimulus][:repetitions].mean()
            for stimulus in range(_n_stimuli(self.grid))
        ]
        rows, columns = np.split(evidence, [len(self.grid)])
        return max(_cells(self.grid), key=lambda cell: rows[cell[0]] + columns[cell[1]])

    def marked_cell(self, is_target: np.ndarray) -> tuple[int, int] | None:
        marked = np.unique(self.stimulus[is_target])
        if len(marked) == 2 and marked[0] < len(self.grid) <= marked[1]:
            return int(marked[0]), int(marked[1]) - len(self.grid)
        return None


def is_speller(trials: Trials) -> bool:
    """Whether the trials have a grid, and each its stimulus and character."""
    return bool(trials.info.grid) and trials.stimulus is not None and trials.character is not None


def _n_stimuli(grid: tuple[str, ...]) -> int:
    return len(grid) + max(map(len, grid))


def _cells(grid: tuple[str, ...]) -> list[tuple[int, int]]:
    return [(row, column) for row, symbols in enumerate(grid) for column in range(len(symbols))]


def _check_stimuli(stimulus: IntArray, n_stimuli: int, whose: str) -> None:
    if len(outside := stimulus[(stimulus < 1) | (stimulus > n_stimuli)]):
        raise EegtlError(
            f"{whose} have stimulus {outside[0]}, but the rows and columns of data.grid run from "
            f"1 to {n_stimuli}."
        )


def _log_odds(probability: FloatArray | float) -> FloatArray:
    return logit(np.clip(probability, _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY))


def _characters(trials: Trials, target_probability: FloatArray) -> Iterator[_Character]:
    grid, stimulus = trials.info.grid, np.asarray(trials.stimulus, dtype=int)
    probability = np.asarray(target_probability, dtype=float)
    if probability.shape != (len(trials),) or not np.isfinite(probability).all():
        raise EegtlError(f"Spelling needs one finite probability for each of {len(trials)} trials.")
    _check_stimuli(stimulus, _n_stimuli(grid), f"The trials of {trials.name}")
    log_odds = _log_odds(probability)
    for position in np.unique(np.asarray(trials.character)):
        index = np.flatnonzero(trials.character == position)
        yield _Character(grid, int(position), index, stimulus[index] - 1, log_odds[index])


def _flash_seconds(trials: Trials) -> float:
    """Return the time from one flash to the next: the recording's, if it tells."""
    if trials.onset is None:
        return FLASH_SECONDS
    steps = np.diff(trials.onset)[np.diff(np.asarray(trials.character)) == 0]
    return float(np.median(steps)) / trials.info.sfreq if len(steps) else FLASH_SECONDS
