"""A person's own earlier sessions as the sources, and runs on one person."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score

import eegtl
from eegtl import EegtlError
from eegtl.cli.main import main
from eegtl.evaluation.protocols import Protocol
from eegtl.evaluation.tables import read_table
from tests.support import noise_trials, simulated

DATASET = [noise_trials(subject, f"0{session}") for subject in "ABC" for session in (1, 2, 3, 4)]


def divide(test_sessions=None, dataset=DATASET, **options):
    protocol = Protocol(name="within_subject", calibration=10, test_sessions=test_sessions)
    return protocol.make_folds(dataset, **options)


def names(sessions):
    return " ".join(f"{trials.subject}{int(trials.session)}" for trials in sessions)


def sources(fold):
    return names(source.session for source in fold.sources)


@pytest.mark.parametrize(
    ("test_sessions", "options", "learnt", "tested"),
    [
        (None, {}, "B1 B2 B3", "B4"),
        (["3", "4"], {}, "B1 B2", "B3 B4"),
        (["2", "4"], {}, "B1", "B2 B4"),
        (["3"], {"learn_from": "others"}, "A1 A2 A3 A4 C1 C2 C3 C4", "B3"),
        (["3"], {"learn_from": "both"}, "A1 A2 A3 A4 B1 B2 C1 C2 C3 C4", "B3"),
        (None, {"learn_from": "both", "own_sources": 0}, "B1 B2 B3", "B4"),
        (None, {"extra_sources": [noise_trials("X")]}, "B1 B2 B3 X1", "B4"),
    ],
)
def test_a_person_learns_from_nothing_later_than_the_test(test_sessions, options, learnt, tested):
    (fold,) = divide(test_sessions, targets=["B"], **options)
    assert sources(fold) == learnt
    assert names(case.target for case in fold.cases) == tested
    assert all(list(case.test) == list(range(10, 30)) for case in fold.cases)


def test_own_sources_counts_the_others_who_join_the_person():
    for fold in divide(learn_from="both", own_sources=1):
        people = {source.session.subject for source in fold.sources}
        assert len(people - {fold.cases[0].target.subject}) == 1
        assert len(fold.sources) == 3 + 4


def test_other_protocols_keep_to_the_test_sessions_and_keep_their_sources():
    fold = Protocol(calibration=10, test_sessions=["4"]).make_folds(DATASET)[0]
    assert names(case.target for case in fold.cases) == "A4"
    assert len(fold.sources) == 8


def test_a_person_without_an_earlier_session_is_left_out_with_notice(caplog):
    assert [fold.name for fold in divide(dataset=DATASET[:5])] == ["subject A"]
    assert "subject B" in caplog.text


@pytest.mark.parametrize(
    ("test_sessions", "options", "message"),
    [
        (["1"], {}, "no session before session 01"),
        (["7"], {}, "Unknown session in test_sessions '7'"),
        ([], {}, "test_sessions is empty"),
        (None, {"learn_from": "all"}, "Choose from: person, others, both"),
        (None, {"own_sources": 1}, "needs learn_from=both"),
        (None, {"source_dataset": DATASET[:1]}, "extra_sources"),
        (None, {"dataset": DATASET[:4], "learn_from": "others"}, "Only subject A"),
    ],
)
def test_what_cannot_be_divided_is_refused(test_sessions, options, message):
    with pytest.raises(EegtlError, match=message):
        divide(test_sessions, **options)


def test_one_person_alone_is_decoded_from_earlier_sessions(tmp_path):
    person = simulated(n_subjects=1, n_sessions=3, n_trials=64)
    settings = {"pipelines": ["ea_tangent"], "out": tmp_path}
    with pytest.raises(EegtlError, match="protocol=within_subject learns"):
        eegtl.run(person, **settings)
    results = eegtl.run(person, **settings, overrides={"protocol": "within_subject", "jobs": 1})
    assert list(results["session"]) == ["3"]
    assert results["score"].item() > 0.65


def test_a_baseline_without_sources_runs_on_one_session_of_one_person(tmp_path, monkeypatch):
    (session,) = simulated(n_subjects=1, n_trials=64)
    np.savez(tmp_path / "S1.npz", X=session.X, y=session.y, sfreq=session.info.sfreq)
    (tmp_path / "dataset.yaml").write_text("pattern: S{subject}.npz\nband: null\n")
    monkeypatch.chdir(tmp_path)
    command = ["train", "data.path=.", "jobs=1", "out=run"]
    assert main([*command, "pipelines=[csp_lda,subject_wise]"]) == 0
    results = read_table(tmp_path / "run" / "results.csv")
    assert list(zip(results["n_calibration"], results["n_test"], strict=True)) == [(24, 40)] * 2
    assert results["score"].min() > 0.6
    for learns_from_sources in ("ea_tangent", "galia"):
        assert main([*command, f"pipelines=[csp_lda,{learns_from_sources}]"]) == 1


def test_sources_with_other_channels_are_led_to_extra_sources():
    source = noise_trials()
    target = replace(source, info=replace(source.info, ch_names=("C3", "Cz", "Pz")))
    with pytest.raises(EegtlError, match="extra_sources"):
        eegtl.SharedNetwork().check([source], target)


def test_cross_val_score_is_told_how_to_calibrate():
    people = simulated(n_subjects=2)
    X, y = np.vstack([each.X for each in people]), np.hstack([each.y for each in people])
    folds = {"groups": np.repeat([1, 2], 40), "cv": LeaveOneGroupOut(), "error_score": "raise"}
    classifier = eegtl.TransferClassifier("ea_tangent", sfreq=people[0].info.sfreq)
    with pytest.raises(EegtlError, match=r"X_target_unlabeled=.*such as ea_running"):
        cross_val_score(classifier, X, y, **folds)
    classifier.set_params(pipeline="ea_running", overrides={"trainer.max_epochs": 1})
    assert np.isfinite(cross_val_score(classifier, X, y, **folds)).all()
