"""An experiment ready to run, and the work that it divides into."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

from eegtl.data.trials import Trials
from eegtl.digest import digest, without_unused_additions
from eegtl.errors import EegtlError
from eegtl.evaluation.access import visible_calibration
from eegtl.evaluation.evaluate import Pipeline
from eegtl.evaluation.protocols import Case, Fold, Protocol
from eegtl.evaluation.run_folder import RunFolder
from eegtl.evaluation.speller import WANTED_ACCURACY, is_speller
from eegtl.progress import say_once

# Every stored row is keyed by this, so it does not follow the package's version. A change to one
# method's results raises that method's `revision` instead.
_RESULTS_VERSION = "0.1.0"


@dataclass(frozen=True, kw_only=True)
class Work:
    """One pipeline on one fold.

    Attributes
    ----------
    parts : dict
        The cases still to do, by the key of the part that will hold them: one per subject.
    under : dict
        The hash of the settings of each scope that the results depend on.
    rank : int
        The pipeline's place in the tables.
    showcase : Case or None
        The one case whose features are kept for the report.
    """

    dataset: str
    fold: Fold
    pipeline: Pipeline
    parts: dict[str, list[Case]]
    under: dict[str, str]
    rank: int
    showcase: Case | None


@dataclass(frozen=True, kw_only=True)
class Study:
    """Data, a protocol and pipelines.

    Attributes
    ----------
    extra_sources, own_sources, skip_short, learn_from
        As in `Protocol.make_folds`.
    name : str
        The `dataset` column; by default the dataset's own name.
    model_settings : dict
        By model, what all of its pipelines share. A change outdates the rows of all of them.
    variant : str
        Sets this job apart from others of a sweep that differ in a setting without a column.
    config : dict
        Recorded in run.json.
    """

    dataset: Sequence[Trials]
    protocol: Protocol
    pipelines: Sequence[Pipeline]
    source_dataset: Sequence[Trials] | None = None
    extra_sources: Sequence[Trials] = ()
    own_sources: int | None = None
    skip_short: bool = False
    learn_from: str = "person"
    targets: Sequence[str] | None = None
    seed: int = 0
    predictions: bool = True
    name: str = ""
    model_settings: dict[str, Any] = field(default_factory=dict)
    variant: str = ""
    config: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def folds(self) -> list[Fold]:
        folds = self.protocol.make_folds(
            self.dataset,
            seed=self.seed,
            targets=self.targets,
            source_dataset=self.source_dataset,
            extra_sources=self.extra_sources,
            own_sources=self.own_sources,
            skip_short=self.skip_short,
            learn_from=self.learn_from,
            needs_sources=any(pipeline.method.needs_sources for pipeline in self.pipelines),
        )
        # In a sweep over the sources, the job that changes nothing is a point of the curve too.
        counted = (
            self._sources or "own_sources=" in self.variant or "extra_sources=" in self.variant
        )
        return list(map(self._with_source_columns, folds)) if counted else folds

    def description(self) -> dict[str, Any]:
        """The dataset's entry in run.json."""
        info = self.dataset[0].info
        entry = {
            "paradigm": info.paradigm,
            "classes": info.classes,
            "simulated": any(t.info.simulated for t in (*self.dataset, *self._other_sources)),
            "hash": digest(list(self.dataset)),
            "grid": info.grid,
            "subjects": list(dict.fromkeys(c.target.subject for f in self.folds for c in f.cases)),
            "protocol": self.protocol.name,
            "calibration": self.protocol.calibration,
            "settings": self.config.get("data"),
        }
        return {self._name: entry}

    def conditions(self, pipeline: Pipeline) -> dict[str, Any]:
        """The settings behind a pipeline's rows, by scope."""
        model_name = pipeline.method.model_name
        model = f"{self._name}{self.variant}/{model_name}"
        # The sources belong here, so that the rows of other sources stay in force beside these.
        own = {**pipeline.settings, **self._sources, "predictions": self.predictions}
        if self.learn_from != "person":
            own["learn_from"] = self.learn_from
        if is_speller(self.dataset[0]) and pipeline.speller_accuracy != WANTED_ACCURACY:
            own["speller_accuracy"] = pipeline.speller_accuracy
        conditions = {
            self._name: {
                "data": digest(list(self.dataset), self._other_sources),
                "protocol": without_unused_additions(Protocol, asdict(self.protocol)),
                "eegtl": _RESULTS_VERSION,
            },
            f"{model}/{pipeline.name}": own,
        }
        if model_name in self.model_settings:
            conditions[model] = self.model_settings[model_name]
        return conditions

    def pending(self, folder: RunFolder) -> list[list[Work]]:
        """Return the work that the folder does not hold yet, in batches for one process each."""
        batches: dict[str, list[Work]] = {}
        hashes = [folder.hashes(self.conditions(pipeline)) for pipeline in self.pipelines]
        for fold in self.folds:
            for rank, (pipeline, under) in enumerate(zip(self.pipelines, hashes, strict=True)):
                subjects: dict[str, list[Case]] = {}
                for case in _possible_cases(pipeline, fold):
                    subjects.setdefault(case.target.subject, []).append(case)
                keyed = {digest(under, self.seed, fold.name, s): c for s, c in subjects.items()}
                parts = {key: cases for key, cases in keyed.items() if not folder.has_part(key)}
                if parts:
                    showcase = next(iter(subjects.values()))[0] if fold is self.folds[0] else None
                    work = Work(
                        dataset=self._name,
                        fold=fold,
                        pipeline=pipeline,
                        parts=parts,
                        under=under,
                        rank=rank,
                        showcase=showcase,
                    )
                    batches.setdefault(fold.batch, []).append(work)
        return list(batches.values())

    @cached_property
    def _sources(self) -> dict[str, Any]:
        """What sets the sources apart from the usual ones."""
        borrowed = digest(list(self.extra_sources)) if self.extra_sources else None
        settings = {"own_sources": self.own_sources, "extra_sources": borrowed}
        return {key: value for key, value in settings.items() if value is not None}

    def _with_source_columns(self, fold: Fold) -> Fold:
        people = {s.session.subject for s in fold.sources if s.session not in self.extra_sources}
        borrowed = dict.fromkeys(
            trials.info.dataset + (" (simulated)" if trials.info.simulated else "")
            for trials in self.extra_sources
        )

        def columns(case: Case) -> dict[str, str | float]:
            own = people if self.source_dataset else people - {case.target.subject}
            return {"own_sources": len(own), "extra_sources": " + ".join(borrowed)}

        return replace(fold, cases=[replace(c, keys=c.keys | columns(c)) for c in fold.cases])

    @property
    def _name(self) -> str:
        return self.name or self.dataset[0].info.dataset

    @property
    def _other_sources(self) -> list[Trials]:
        return list(self.source_dataset or ())


def _possible_cases(pipeline: Pipeline, fold: Fold) -> list[Case]:
    """A curve may start at 0 trials, and then has no such point for a pipeline that needs some."""
    calibrated = [case for case in fold.cases if case.keys.get("calibration") != 0]
    if len(calibrated) in (0, len(fold.cases)):
        return fold.cases
    sources = [source.trials() for source in fold.sources]
    no_trials = visible_calibration(pipeline.method, fold.cases[0].target[:0])
    try:
        pipeline.method.check(sources, no_trials)
    except EegtlError:  # if it has another cause, the other points will raise it
        say_once(f"{pipeline.name} needs calibration trials, so its curve has no point at 0.")
        return calibrated
    return fold.cases
