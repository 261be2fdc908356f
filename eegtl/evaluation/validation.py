"""A score that an outside optimiser may see: of the same study, on data that is never tested."""

from dataclasses import replace
from pathlib import Path

from eegtl.data.trials import by_subject
from eegtl.errors import EegtlError
from eegtl.evaluation.study import Study
from eegtl.evaluation.tables import read_table


class NoSourceScore(EegtlError):
    """Nothing would be left to score, were the targets taken away."""


def on_sources_alone(study: Study) -> Study:
    """Return the study in which the sources take the targets' place, and no target takes part.

    The mean of a source score over the study's own folds would not do: each fold's target is a
    source in the others.
    """
    protocol = replace(study.protocol, test_sessions=None)
    if protocol.name == "within_subject":
        dataset, targets = study.protocol.earlier_sessions(study.dataset), study.targets
        needed = "two sessions before the tested ones"
    else:
        tested = {case.target.subject for fold in study.folds for case in fold.cases}
        untested = [trials for trials in study.dataset if trials.subject not in tested]
        dataset, targets = list(study.source_dataset or untested), None
        needed = "people who are never tested, two as a rule: name the others with targets=[...]"
    refusal = f"A score from the sources alone needs {needed}."
    n_people = len(by_subject(dataset))
    if n_people == 0:
        raise NoSourceScore(refusal)
    if protocol.folds is not None and protocol.folds >= n_people:
        protocol = replace(protocol, folds=None)
    own_sources = study.own_sources and min(study.own_sources, n_people - 1)
    inner = replace(
        study,
        dataset=dataset,
        source_dataset=None,
        protocol=protocol,
        targets=targets,
        own_sources=own_sources,
    )
    try:
        inner.description()
    except EegtlError as error:
        raise NoSourceScore(f"{refusal} Among these: {error}") from error
    return inner


def mean_score(study: Study, run: Path) -> float:
    """Return the mean score of a finished study: over sessions, then subjects, then pipelines."""
    ((dataset, facts),) = study.description().items()
    rows = read_table(run / "results.csv")
    rows = rows[(rows["dataset"] == dataset) & (rows["seed"] == study.seed)]
    rows = rows[rows["subject"].isin(facts["subjects"])]
    means = []
    for pipeline in study.pipelines:
        is_own = (rows["pipeline"] == pipeline.name) & (rows["model"] == pipeline.method.model_name)
        sessions = rows[is_own].groupby(["subject", "session"])["score"].mean()
        means.append(sessions.groupby("subject").mean().mean())
    return float(sum(means) / len(means))
