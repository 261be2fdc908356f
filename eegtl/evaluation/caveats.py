"""What a reader of the scores must know: the warnings about the data, and the level of chance.

run.json keeps them under `caveats`, an entry for each job. An entry holds for as long as its
dataset's conditions do, and the same job replaces it.
"""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from eegtl.arrays import IntArray
from eegtl.atomic import write_whole
from eegtl.data.alerts import warn_of_data, warnings_so_far
from eegtl.data.names import listing, select_names
from eegtl.data.trials import by_subject
from eegtl.digest import digest
from eegtl.evaluation.protocols import Case
from eegtl.evaluation.run_folder import RunFolder, read_manifest

if TYPE_CHECKING:  # a report reads the caveats, and must not load the methods
    from eegtl.evaluation.study import Study

# Shares that are nearer to equal than this count as equal, and than that deserve no warning.
_NEARLY_EQUAL = 0.02
_UNEQUAL = 0.15
# A subject's own commonest class counts if it leads by this many standard errors.
_SURELY_COMMONER = 3


def keep_caveats(folder: RunFolder, study: "Study") -> None:
    """Check how the study divides its trials, and keep that with the job's warnings so far."""
    (dataset,) = study.description()
    cases = [case for fold in study.folds for case in fold.cases]
    _warn_of_calibrations(cases)
    _warn_of_untested(study)
    chance = _chance_by_subject(cases)
    borrowed = [trials.info.dataset for trials in study.extra_sources]
    # A warning about one model's weights must outlast the job of another model.
    job = digest(dataset, study.variant, study.targets, borrowed, sorted(study.model_settings))
    _keep(folder, job, {"dataset": dataset, "warnings": warnings_so_far(), "chance": chance})


def keep_decoder_caveats(folder: RunFolder) -> None:
    """Keep the warnings about the data that the folder's decoder was fitted on."""
    _keep(folder, "decoder", {"dataset": None, "warnings": warnings_so_far(), "chance": {}})


def read_caveats(manifest: dict[str, Any], dataset: str) -> tuple[list[str], dict[str, float]]:
    """Return a dataset's warnings, and the level of chance by subject if classes are unequal."""
    warnings: list[str] = []
    chance: dict[str, float] = {}
    for entry in _in_force(manifest).values():
        if entry["dataset"] == dataset:
            warnings += entry["warnings"]
            chance |= entry["chance"]
    return list(dict.fromkeys(warnings)), chance


def _keep(folder: RunFolder, job: str, entry: dict[str, Any]) -> None:
    with folder.lock():
        manifest = read_manifest(folder.path)
        entry["under"] = digest(manifest["conditions"].get(entry["dataset"]))
        manifest["caveats"] = _in_force(manifest) | {job: entry}
        write_whole(folder.path / "run.json", json.dumps(manifest, indent=1))


def _in_force(manifest: dict[str, Any]) -> dict[str, Any]:
    entries = {}
    for job, entry in manifest.get("caveats", {}).items():
        if entry["under"] == digest(manifest["conditions"].get(entry["dataset"])):
            entries[job] = entry
    return entries


def _warn_of_calibrations(cases: Sequence[Case]) -> None:
    lacking: dict[str, None] = {}
    for case in cases:
        session, index = case.calibration.session, case.calibration.index
        labels = session.labels if index is None else session.labels[index]
        absent = np.setdiff1d(case.target.labels[case.test], labels)
        if len(labels) and len(absent):
            names = listing((session.info.classes[label] for label in absent), 4)
            lacking[f"{session.name} (no {names} in {len(labels)} trials)"] = None
    if lacking:
        warn_of_data(
            f"The calibration lacks a class: {listing(lacking, 3, '; ')}. Pipelines that align or "
            "adapt then take a class's traits for the person's, and those that use labels cannot "
            "learn it. Raise calibration, or set stratify=true."
        )


def _warn_of_untested(study: "Study") -> None:
    subjects = by_subject(study.dataset)
    wanted = select_names("target subject", study.targets, list(subjects))
    tested = {case.target.subject for fold in study.folds for case in fold.cases}
    sources = {source.session for fold in study.folds for source in fold.sources}
    untested = []
    for subject, sessions in subjects.items():
        if subject in wanted and subject not in tested:
            size = "one session" if len(sessions) == 1 else f"{len(sessions)} sessions"
            role = " and serves only as a source" if sources.intersection(sessions) else ""
            untested.append(f"subject {subject} has {size}{role}")
    if untested:
        warn_of_data(
            f"Not tested by protocol={study.protocol.name} with this calibration: "
            f"{listing(untested, 12, '; ')}."
        )


def _chance_by_subject(cases: Sequence[Case]) -> dict[str, float]:
    """Return the accuracy of always naming the commonest class; nothing if all are as common."""
    info = cases[0].target.info
    if info.has_rare_class:  # scored by balanced accuracy
        return {}
    n_classes = len(info.classes)
    even = 1 / n_classes
    counts: dict[str, list[IntArray]] = {}
    for case in cases:
        tested = np.bincount(case.target.labels[case.test], minlength=n_classes)
        counts.setdefault(case.target.subject, []).append(tested)
    shares = {}
    for subject, own in counts.items():
        shares[subject] = np.mean([tested / tested.sum() for tested in own], axis=0)
    commonest = np.mean(list(shares.values()), axis=0).argmax()

    chance = {}
    for subject, share in shares.items():
        standard_error = np.sqrt(even * (1 - even) / counts[subject][0].sum())
        has_own = share.max() - even > _SURELY_COMMONER * standard_error
        chance[subject] = float(share.max() if has_own else share[commonest])
    level = np.mean(list(chance.values()))
    if level - even > _UNEQUAL:
        warn_of_data(
            f"The classes are unequal: always naming the commonest scores {level:.1%} on the test "
            "trials. Judge the accuracy against that, or use balanced_accuracy in results.csv."
        )
    return chance if level - even > _NEARLY_EQUAL else {}
