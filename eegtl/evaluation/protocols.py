"""Protocols: who serves as a source, and which trials calibrate and test."""

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import permutations, takewhile
from typing import Any, ClassVar

import numpy as np

from eegtl.arrays import IntArray
from eegtl.data.alerts import warn_of_data
from eegtl.data.calibration import check_amount, count, first_trials, stratified_order
from eegtl.data.names import listing, select_names
from eegtl.data.trials import Trials, by_subject
from eegtl.digest import digest
from eegtl.errors import EegtlError, check_choice, check_count

PROTOCOLS = ("cross_subject", "cross_session", "within_subject", "pairwise", "group")

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Selection:
    """Some trials of a session, by position. The signal is not copied until it is needed."""

    session: Trials
    index: IntArray | None = None

    def trials(self) -> Trials:
        index = self.index
        if index is None:
            return self.session
        if len(index) and index[-1] - index[0] == len(index) - 1:
            return self.session[int(index[0]) : int(index[-1]) + 1]
        return self.session[index]


@dataclass(frozen=True, eq=False)
class Case:
    """One row of results. `rest` is what offline methods see; `test` is scored and lies in it."""

    calibration: Selection
    rest: Selection
    test: IntArray
    keys: dict[str, str | float]

    @property
    def target(self) -> Trials:
        return self.rest.session


@dataclass(frozen=True, eq=False)
class Fold:
    """One fit and the targets that it is tested on. Folds of one `batch` share a process."""

    name: str
    sources: list[Selection]
    cases: list[Case]
    batch: str = ""


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """How trials are divided.

    Attributes
    ----------
    calibration : number, list of numbers, or None
        Trials, or a fraction of the session. None, for `cross_session`, is the whole first one.
    folds : int or None
        Groups of subjects held out together; None holds out one subject at a time.
    stratify, splits
        Draw the calibration trials at random by class, and that many times.
    swap : bool
        Every second split draws from the other end, so that two halves change places.
    pairs : "subjects" or "sessions"
        What `pairwise` pairs.
    test_sessions : list of str, or None
        Test only these. None tests all, or for `within_subject` each person's last.
    """

    name: str = "cross_subject"
    calibration: float | list[float] | None = 24
    folds: int | None = None
    stratify: bool = False
    splits: int | None = None
    swap: bool = False
    pairs: str = "subjects"
    test_sessions: list[str] | None = None

    added_fields: ClassVar[dict[str, Any]] = {"swap": False, "test_sessions": None}

    def __post_init__(self) -> None:
        check_choice("protocol", self.name, PROTOCOLS)
        check_choice("value of pairs", self.pairs, ("subjects", "sessions"))
        if self.calibration is not None or self.name != "cross_session":
            amounts: list[Any] = [*self._amounts] or [self.calibration]
            for amount in amounts:
                check_amount(amount)
        if self.folds is not None:
            check_count("folds", self.folds, minimum=2)
            if self.name in ("within_subject", "pairwise", "group"):
                raise EegtlError(f"folds has no meaning with protocol={self.name}. Leave it out.")
        if self.splits is not None:
            check_count("splits", self.splits)
            if not self.stratify:
                raise EegtlError("splits repeats a random draw, so it needs stratify=true.")
        if self.swap and (self.splits or 1) % 2:
            raise EegtlError("swap pairs the splits, so it needs an even number of them.")
        if self.test_sessions is not None and not self.test_sessions:
            raise EegtlError("test_sessions is empty. Name sessions, or leave it out.")

    def make_folds(
        self,
        dataset: Sequence[Trials],
        *,
        seed: int = 0,
        targets: Sequence[str] | None = None,
        source_dataset: Sequence[Trials] | None = None,
        extra_sources: Sequence[Trials] = (),
        own_sources: int | None = None,
        skip_short: bool = False,
        learn_from: str = "person",
        needs_sources: bool = True,
    ) -> list[Fold]:
        """Divide the dataset.

        Parameters
        ----------
        targets : list of str, optional
            Limits who is tested, and changes nobody's result.
        source_dataset : list of Trials, optional
            The sources, instead of the dataset's other subjects.
        extra_sources : list of Trials
            They join the sources.
        own_sources : int, optional
            How many of the dataset's other subjects are sources; by default all.
        skip_short : bool
            Test on no session that is too short for the calibration, instead of raising.
        learn_from : "person", "others" or "both"
            The sources of `within_subject`: the earlier sessions, the other subjects, or both.
        needs_sources : bool
            Refuse a fold without sources.
        """
        self._check_learn_from(learn_from, source_dataset, own_sources)
        if self.folds is not None and source_dataset is not None:
            raise EegtlError("With source_data no target is a source, so leave folds out.")
        if own_sources is not None and (source_dataset or self._pairs_sessions):
            other = "source_data" if source_dataset else "pairs=sessions"
            raise EegtlError(f"With {other} no other subject is a source: leave own_sources out.")
        if targets is not None and not targets:
            raise EegtlError("targets is empty. Name subjects, or leave it out to test all.")
        people = list(by_subject(dataset))
        wanted = select_names("target subject", targets, people)
        tested = self._long_enough(dataset, wanted) if skip_short else dataset
        scored = self._scored_sessions(dataset)
        if self.name == "group":
            folds = self._group(tested, source_dataset, seed)
        elif self.name == "within_subject":
            tests = [s for s in tested if s in scored and s.subject in wanted]
            folds = self._within(dataset, tests, learn_from, seed)
        elif self.name == "pairwise":
            folds = self._pairwise(dataset, tested, source_dataset, extra_sources, seed)
        else:
            # Where no target is a source, one fit serves them all.
            others = [] if own_sources == 0 else source_dataset
            folds = self._leave_out(dataset, tested, others, seed)
        kept = []
        for fold in folds:
            if own_sources is not None:
                fold = self._limited(fold, people, own_sources, seed)
            # In a pairwise run, a borrowed subject has a fold of its own.
            joining = extra_sources if self.name != "pairwise" or self._pairs_sessions else ()
            sources = [*fold.sources, *map(Selection, joining)]
            cases = [c for c in fold.cases if c.target.subject in wanted and c.target in scored]
            if cases:
                kept.append(Fold(fold.name, sources, cases, fold.batch or fold.name))
        if own_sources == 0 and not any(fold.sources for fold in kept):
            raise no_sources()
        if not kept:
            by_session = self.name == "cross_session" or self.pairs == "sessions"
            lacking = "a target with two sessions" if by_session else "at least two subjects"
            if self.test_sessions is not None:
                lacking = f"a target to test on in session {listing(self.test_sessions)}"
            raise EegtlError(f"protocol={self.name} needs {lacking}, and the data has none such.")
        if needs_sources and not all(fold.sources for fold in kept):
            raise self._lack_of_sources(kept[0].cases[0].target, dataset)
        if self.name == "cross_session":
            _say_which_calibrate(kept)
        return kept

    def _lack_of_sources(self, target: Trials, dataset: Sequence[Trials]) -> EegtlError:
        problem = (
            f"Only subject {target.subject} was found. Transfer needs at least two: one to learn "
            "from and one to test on."
        )
        if self.name == "within_subject" and not self.earlier_sessions(dataset):
            problem = f"Subject {target.subject} has no session before session {target.session}."
        elif self.name != "within_subject" and len(dataset) > 1:
            problem += " protocol=within_subject learns from the person's earlier sessions."
        return EegtlError(
            f"{problem} You can borrow sources with extra_sources=[...], or keep to pipelines that "
            "need none, such as csp_lda, lda or subject_wise."
        )

    def earlier_sessions(self, dataset: Sequence[Trials]) -> list[Trials]:
        """Return each person's sessions before the first one that is tested."""
        scored = self._scored_sessions(dataset)
        earlier: list[Trials] = []
        for sessions in by_subject(dataset).values():
            earlier += takewhile(lambda session: session not in scored, sessions)
        return earlier

    def _scored_sessions(self, dataset: Sequence[Trials]) -> set[Trials]:
        if self.test_sessions is None and self.name == "within_subject":
            return {sessions[-1] for sessions in by_subject(dataset).values()}
        available = [trials.session for trials in dataset]
        names = select_names("session in test_sessions", self.test_sessions, available)
        return {trials for trials in dataset if trials.session in names}

    def _check_learn_from(
        self, learn_from: str, source_dataset: Sequence[Trials] | None, own_sources: int | None
    ) -> None:
        check_choice("value of learn_from", learn_from, ("person", "others", "both"))
        if self.name != "within_subject":
            if learn_from != "person":
                raise EegtlError(f"learn_from={learn_from} needs protocol=within_subject.")
        elif source_dataset is not None:
            raise EegtlError("protocol=within_subject takes other datasets as extra_sources.")
        elif own_sources and learn_from == "person":
            raise EegtlError("own_sources counts other subjects, so it needs learn_from=both.")

    def _within(
        self, dataset: Sequence[Trials], tests: Sequence[Trials], learn_from: str, seed: int
    ) -> Iterator[Fold]:
        """One fit for each person, which sees no session of theirs from the first tested one on."""
        earlier, targets = by_subject(self.earlier_sessions(dataset)), by_subject(tests)
        newcomers = [subject for subject in targets if subject not in earlier]
        if newcomers and len(newcomers) < len(targets):
            logger.warning(
                "Left out of the targets, as they have no earlier session to learn from: "
                f"{listing(f'subject {name}' for name in newcomers)}."
            )
            targets = {name: each for name, each in targets.items() if name in earlier}
        for subject, sessions in targets.items():
            usable: set[Trials] = set()
            if learn_from != "others":
                usable.update(earlier.get(subject, ()))
            if learn_from != "person":
                usable.update(trials for trials in dataset if trials.subject != subject)
            sources = [Selection(trials) for trials in dataset if trials in usable]
            yield Fold(f"subject {subject}", sources, list(self.subject_cases(sessions, seed)))

    @property
    def _pairs_sessions(self) -> bool:
        return self.name == "pairwise" and self.pairs == "sessions"

    def _long_enough(self, dataset: Sequence[Trials], wanted: Collection[str]) -> Sequence[Trials]:
        """Return the sessions that leave a trial to test; all of them, if no target's does."""
        short = [s for s in dataset if max(self._sizes(s)) >= len(s) and self._amounts]
        kept = [session for session in dataset if session not in short]
        if not any(session.subject in wanted for session in kept):
            return [session for session in dataset if session.subject in wanted]
        if names := [f"{s.name} ({len(s)} trials)" for s in short if s.subject in wanted]:
            warn_of_data(
                f"Left out of the targets, as calibration={self.calibration} would leave nothing "
                f"to test: {listing(names, separator='; ')}. A lower calibration would keep them."
            )
        return kept

    def _limited(self, fold: Fold, people: Sequence[str], n: int, seed: int) -> Fold:
        """Keep `n` of the dataset's other subjects as the sources of each target."""
        owners = {source.session.subject for source in fold.sources}
        if self.name == "pairwise":
            cases = [
                case
                for case in fold.cases
                if owners.isdisjoint(people)
                or owners <= choose_people(people, n, seed, besides=[case.target.subject])
            ]
            return replace(fold, cases=cases)
        # The sources of `group` and `within_subject` include the target's other sessions.
        held_out = [name for name in people if name not in owners]
        if self.name in ("group", "within_subject"):
            held_out = [fold.cases[0].target.subject]
        chosen = choose_people(people, n, seed, besides=held_out) | set(held_out)
        return replace(fold, sources=[s for s in fold.sources if s.session.subject in chosen])

    @property
    def _amounts(self) -> list[float]:
        if isinstance(self.calibration, list):
            return list(dict.fromkeys(self.calibration))
        return [] if self.calibration is None else [self.calibration]

    def _leave_out(
        self,
        dataset: Sequence[Trials],
        tested: Sequence[Trials],
        others: Sequence[Trials] | None,
        seed: int,
    ) -> Iterator[Fold]:
        subjects, sessions = by_subject(dataset), by_subject(tested)
        if self.folds is not None and self.folds > len(subjects):
            raise EegtlError(f"folds={self.folds}, but there are only {len(subjects)} subjects.")
        n_folds = 1 if others is not None else self.folds or len(subjects)
        for group in np.array_split(np.array(list(subjects), dtype=object), n_folds):
            sources = [t for t in dataset if t.subject not in group] if others is None else others
            own = [sessions[name] for name in group if name in sessions]
            cases = [case for each in own for case in self.subject_cases(each, seed)]
            name = f"subject {group[0]}" if len(group) == 1 else f"subjects {group[0]}-{group[-1]}"
            yield Fold(name, [Selection(trials) for trials in sources], cases)

    def subject_cases(self, sessions: list[Trials], seed: int) -> Iterator[Case]:
        """Divide one person's sessions into calibration and test trials."""
        if self.name != "cross_session":
            for session in sessions:
                yield from self._cases(session, seed)
            return
        first, *later = sessions
        for session in later:
            everything = np.arange(len(session))
            for index, _, keys in self._draws(first, seed, must_leave=0):
                yield Case(Selection(first, index), Selection(session), everything, keys)

    def _pairwise(
        self,
        dataset: Sequence[Trials],
        tested: Sequence[Trials],
        others: Sequence[Trials] | None,
        extra_sources: Sequence[Trials],
        seed: int,
    ) -> Iterator[Fold]:
        cases = {target: list(self._cases(target, seed)) for target in tested}

        def against(source: str, targets: Sequence[Trials]) -> list[Case]:
            return [
                Case(case.calibration, case.rest, case.test, {**case.keys, "source": source})
                for target in targets
                for case in cases.get(target, ())
            ]

        if self.pairs == "sessions":
            if others is not None:
                raise EegtlError("pairs=sessions stays within a subject, so drop source_data.")
            for subject, sessions in by_subject(dataset).items():
                for source, target in permutations(sessions, 2):
                    name = f"{source.name} to {target.session}"
                    paired = against(source.session, [target])
                    yield Fold(name, [Selection(source)], paired, f"subject {subject}")
            return
        for subject, sessions in by_subject(others or dataset).items():
            targets = [trials for trials in dataset if others or trials.subject != subject]
            label = f"{sessions[0].info.dataset}:{subject}" if others else subject
            yield Fold(f"source {label}", list(map(Selection, sessions)), against(label, targets))
        for label, sessions in by_subject(extra_sources).items():
            yield Fold(f"source {label}", list(map(Selection, sessions)), against(label, dataset))

    def _group(
        self, dataset: Sequence[Trials], others: Sequence[Trials] | None, seed: int
    ) -> Iterator[Fold]:
        domains = [*dataset, *(others or ())]
        for cases in zip(*(self._cases(domain, seed) for domain in domains), strict=True):
            batch = ", ".join(f"{key} {value}" for key, value in cases[0].keys.items()) or "group"
            group = cases[len(dataset) :] or cases
            for case in cases[: len(dataset)]:
                sources = [other.calibration for other in group if other is not case]
                yield Fold(f"{case.target.name}, {batch}", sources, [case], batch)

    def _cases(self, session: Trials, seed: int) -> Iterator[Case]:
        everything = np.arange(len(session))
        for index, largest, keys in self._draws(session, seed, must_leave=1):
            rest = np.setdiff1d(everything, index)
            # The points of a curve share their test trials; a group's splits use all they can.
            test = rest if self.name == "group" else np.setdiff1d(everything, largest)
            yield Case(Selection(session, index), Selection(session, rest), test, keys)

    def _sizes(self, session: Trials) -> list[int]:
        size = count if self.stratify else first_trials
        return [size(session, amount) for amount in self._amounts or [len(session)]]

    def _draws(
        self, session: Trials, seed: int, must_leave: int
    ) -> Iterator[tuple[IntArray, IntArray, dict[str, str | float]]]:
        """Yield calibration trials, the largest such set of the same draw, and the row's keys."""
        amounts, sizes = self._amounts or [len(session)], self._sizes(session)
        if max(sizes) + must_leave > len(session):
            raise EegtlError(
                f"calibration={max(amounts, key=lambda amount: count(session, amount))} needs "
                f"{max(sizes) + must_leave} trials, but {session.name} has {len(session)}. "
                "Lower calibration, or leave that subject out with data.subjects."
            )
        for split in range(self.splits or 1):
            draw, swapped = divmod(split, 2) if self.swap else (split, 0)
            order: IntArray = np.arange(len(session))
            if self.stratify:
                order = stratified_order(session, seed, draw)[:: -1 if swapped else 1]
            for amount, size in zip(amounts, sizes, strict=True):
                keys: dict[str, str | float] = {}
                if self.splits is not None:
                    keys["split"] = split
                if isinstance(self.calibration, list):
                    keys["calibration"] = amount
                yield np.sort(order[:size]), order[: max(sizes)], keys


def choose_people(
    people: Sequence[str], n: int, seed: int, besides: Collection[str] = ()
) -> set[str]:
    """Return `n` people who are not `besides`, going by nothing but their names and the seed.

    All sit in a circle, and those who follow the targets are chosen. So everyone serves equally
    often, and a larger `n` keeps the people of a smaller one.
    """
    circle = sorted(people, key=lambda name: digest(seed, name))
    first = next((seat for seat, name in enumerate(circle) if name in besides), 0)
    others = [name for name in circle[first:] + circle[:first] if name not in besides]
    if n > len(others):
        raise EegtlError(f"own_sources={n}, but only {len(others)} subject(s) can be sources.")
    return set(others[:n])


def no_sources() -> EegtlError:
    return EegtlError("own_sources=0 leaves no source. Borrow some with extra_sources=[...].")


def _say_which_calibrate(folds: Sequence[Fold]) -> None:
    sessions = dict.fromkeys(case.calibration.session for fold in folds for case in fold.cases)
    names = {session.session for session in sessions}
    which = f"session {min(names)}"
    if len(names) > 1:
        which = listing((session.name for session in sessions), separator="; ")
    logger.info(f"Each target's first session calibrates, and the later ones test: {which}.")
