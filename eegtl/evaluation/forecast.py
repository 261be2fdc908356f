"""How long a run will take, from the steps that it plans and the pace of what it has done."""

import logging
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import partial
from statistics import median
from typing import NamedTuple, Self

from eegtl.data.trials import Trials
from eegtl.evaluation.protocols import Selection
from eegtl.methods.base import Method, PlannedTraining
from eegtl.progress import ROUTINE, Stepped, duration, listening, progress_bar

_LONG_SECONDS = 1800.0
# Before these, the pace is mostly that of warming up: of training, and of everything else.
_STEPPED_SECONDS, _SETTLED_SECONDS = 3.0, 30.0
_TICK_SECONDS = 0.5

logger = logging.getLogger(__name__)


class Started:
    """A piece of work has begun."""


class Ended(NamedTuple):
    """A piece of work is over; `failure` says what went wrong, if anything did."""

    seconds: float
    failure: str | None = None


@dataclass(frozen=True, kw_only=True)
class Piece:
    """A piece of work, as far as its duration goes.

    Attributes
    ----------
    trainings : dict
        The most steps of each network that it needs. Pieces that share a network share its key.
    kind
        Pieces of one kind take about as long as each other, apart from their trainings.
    n_jobs : int
        How many pieces run at once while this one does.
    """

    fold: str = ""
    trainings: Mapping[Hashable, int] = field(default_factory=dict)
    kind: Hashable = None
    n_jobs: int = 1


def planned_trainings(method: Method, sources: Sequence[Selection]) -> list[PlannedTraining]:
    """Ask the method what it will train. Trials are not copied for one that has no network."""
    if method.model_name == "none":
        return []
    return method.planned_trainings([source.trials() for source in sources])


def planned_steps(
    method: Method, sources: Sequence[Selection], n_targets: int = 1
) -> dict[Hashable, int]:
    """Return the most steps of each network that the method trains on these sources."""
    steps = {}
    for training in planned_trainings(method, sources):
        repeats = n_targets if training.per_target else 1
        steps[training.key] = repeats * training.n_steps
    return steps


class Forecast:
    """The time left, if the trainings to come stop as early as the finished ones did."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces, self.waiting = pieces, Counter((p.kind, p.n_jobs) for p in pieces)
        self.untrained = {k: n / p.n_jobs for p in pieces for k, n in p.trainings.items()}
        self.running: dict[int, tuple[float, Stepped]] = {}
        self.durations: dict[Hashable, list[float]] = defaultdict(list)
        self.stepped = Stepped(0, 0.0)
        self.finished_planned = self.finished_taken = 0.0

    def update(self, number: int, event: object, now: float) -> None:
        piece = self.pieces[number]
        if isinstance(event, Started):
            self.running[number] = now, Stepped(0, 0.0)
        elif isinstance(event, Stepped) and piece.trainings:
            since, own = self.running[number]
            self.running[number], self.stepped = (since, own.plus(event)), self.stepped.plus(event)
        elif isinstance(event, Ended):
            _, own = self.running.pop(number)
            self.durations[piece.kind].append(max(0, event.seconds - own.seconds))
            self.waiting[piece.kind, piece.n_jobs] -= 1
            planned = sum(self.untrained.pop(key, 0) for key in piece.trainings)
            if own.steps:  # else its networks were stored already
                self.finished_planned += planned
                self.finished_taken += own.steps / piece.n_jobs

    def training_left(self) -> float:
        taken = sum(own.steps / self.pieces[i].n_jobs for i, (_, own) in self.running.items())
        pace = self.stepped.seconds / max(self.stepped.steps, 1)
        share = self.finished_taken / self.finished_planned if self.finished_planned else 1
        planned = sum(self.untrained.values())
        # A training that outlasts the earlier ones may go on to its limit.
        expected = share * planned if share * planned > taken else planned
        return pace * max(0, expected - taken)

    def other_left(self, now: float) -> float:
        usual = {kind: median(seconds) for kind, seconds in self.durations.items()}
        unseen, spent = median(usual.values()) if usual else 0.0, 0.0
        for number, (since, _) in self.running.items():
            piece = self.pieces[number]
            if not piece.trainings:
                # The first of its kind takes at least as long as it has been running.
                spent += min(now - since, usual.setdefault(piece.kind, now - since)) / piece.n_jobs
        waiting = self.waiting.items()
        return max(0, sum(usual.get(k, unseen) * n / jobs for (k, jobs), n in waiting) - spent)


class Watch:
    """Follows the pieces' events: shows the bar or logs each fold, and announces a long run."""

    def __init__(self, pieces: Sequence[Piece], *, quick: bool) -> None:
        self.forecast, self.quick = Forecast(pieces), quick
        self.unfinished = Counter(piece.fold for piece in pieces if piece.fold)
        self.n_folds, self.started, self.announced = len(self.unfinished), time.monotonic(), False
        self._lock, self._over, self._closing = threading.Lock(), threading.Event(), ExitStack()
        self._clock = threading.Thread(target=self._tick, daemon=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._closing.close()

    def __call__(self, number: int, event: object) -> None:
        # Only now, when the workers exist: a process with a second thread cannot fork.
        if self._clock.ident is None:
            self._show = self._closing.enter_context(progress_bar())
            self._clock.start()
            self._closing.callback(self._clock.join)
        with self._lock:
            self.forecast.update(number, event, time.monotonic())
            fold = self.forecast.pieces[number].fold
            if isinstance(event, Ended):
                self.unfinished -= Counter([fold])
                if fold and fold not in self.unfinished:
                    logger.info(f"{self._status()[1]}.", extra=ROUTINE)

    def _tick(self) -> None:
        while not self._over.wait(_TICK_SECONDS):
            self.refresh()

    def refresh(self) -> None:
        with self._lock:
            self._show(*self._status())
            self._announce()

    def _status(self) -> tuple[float, str]:
        now, done = time.monotonic(), self.n_folds - len(self.unfinished)
        elapsed, left = now - self.started, self.forecast.training_left()
        left += self.forecast.other_left(now)
        folds = f"Fold {done}/{self.n_folds} done after" if self.n_folds else "Running for"
        text = f"{folds} {duration(elapsed)}"
        known = self.forecast.stepped.steps or self.forecast.durations
        if known and left >= 1:
            text += f", about {duration(left)} left"
        return elapsed / (elapsed + left + 1) if known else 0.0, text

    def _announce(self) -> None:
        now, forecast = time.monotonic(), self.forecast
        training = forecast.training_left() if forecast.stepped.seconds >= _STEPPED_SECONDS else 0
        other = forecast.other_left(now) if now - self.started >= _SETTLED_SECONDS else 0
        if self.announced or training + other < _LONG_SECONDS:
            return
        self.announced = True
        words = [f"This run will take about {duration(training + other)}."]
        if training > other and not forecast.finished_planned:
            words.append("Trainings that stop early will shorten it.")
        if training > other and not self.quick:
            words.append("For a much earlier result, add trainer=quick.")
        words.append("After Ctrl-C, the same command keeps what is finished.")
        logger.warning(" ".join(words))


@contextmanager
def watching_fit(method: Method, sources: Sequence[Trials], *, quick: bool) -> Iterator[None]:
    """Follow one fit outside a study."""
    trainings = planned_steps(method, [Selection(source) for source in sources])
    with Watch([Piece(trainings=trainings)], quick=quick) as watch, listening(partial(watch, 0)):
        watch(0, Started())
        yield
