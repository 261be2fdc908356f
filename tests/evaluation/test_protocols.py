import logging
from dataclasses import replace

import numpy as np
import pytest

from eegtl import EegtlError
from eegtl.data.calibration import first_trials
from eegtl.evaluation.protocols import Protocol
from tests.support import noise_trials

DATASET = [noise_trials(f"00{subject}", session) for subject in "1234" for session in "12"]


def trial_ids(selection):
    trials = selection.trials()
    return set(trials.X[:, 0, 0].tolist())


@pytest.mark.parametrize(
    "protocol",
    [
        Protocol(calibration=10),
        Protocol(calibration=[4, 0.5], folds=3),
        Protocol(calibration=8, stratify=True, splits=2),
        Protocol(name="cross_session", calibration=None),
        Protocol(name="pairwise", calibration=6),
        Protocol(name="pairwise", calibration=6, pairs="sessions"),
        Protocol(name="group", calibration=[0.2, 0.8], stratify=True, splits=2),
    ],
    ids=repr,
)
def test_no_test_trial_is_ever_a_source_or_calibrates(protocol):
    for fold in protocol.make_folds(DATASET):
        learnt = set().union(*map(trial_ids, fold.sources))
        for case in fold.cases:
            tested = set(case.target.X[case.test, 0, 0].tolist())
            assert tested
            assert tested <= trial_ids(case.rest)
            assert not tested & (learnt | trial_ids(case.calibration))
            if protocol.name != "group" and protocol.pairs == "subjects":
                assert case.target.subject not in {s.session.subject for s in fold.sources}


def test_targets_change_nobodys_sources():
    everyone = Protocol(folds=2).make_folds(DATASET)
    (fold,) = Protocol(folds=2).make_folds(DATASET, targets=["3"])
    assert [case.target.subject for case in fold.cases] == ["003", "003"]
    assert [s.session for s in fold.sources] == [s.session for s in everyone[1].sources]


def sources_by_target(dataset=DATASET, **options):
    folds = Protocol().make_folds(dataset, **options)
    return {f.cases[0].target.subject: {s.session.subject for s in f.sources} for f in folds}


def test_own_sources_are_nested_serve_equally_and_go_by_name_alone():
    one, two = sources_by_target(own_sources=1), sources_by_target(own_sources=2)
    assert all(one[name] < two[name] and name not in two[name] for name in one)
    assert sorted(name for names in two.values() for name in names) == sorted([*one] * 2)
    other_data = [replace(s, y=1 - s.y, X=s.X[::-1]) for s in DATASET]
    assert sources_by_target(other_data, own_sources=2) == two
    assert sources_by_target(own_sources=2, targets=["3"]) == {"003": two["003"]}
    assert any(sources_by_target(own_sources=1, seed=seed) != one for seed in (1, 2, 3))


@pytest.mark.parametrize("name", ["cross_subject", "pairwise", "group"])
def test_a_short_session_is_no_target(name, caplog):
    dataset = [*DATASET[:4], short := noise_trials("009", n_trials=24)]
    folds = Protocol(name=name).make_folds(dataset, skip_short=True)
    assert {case.target for fold in folds for case in fold.cases} == set(DATASET[:4])
    assert any(s.session is short for f in folds for s in f.sources) == (name != "group")
    assert "subject 009, session 1 (24 trials)" in caplog.text
    with pytest.raises(EegtlError, match="needs 25 trials"):
        Protocol(name=name).make_folds(dataset, targets=["9"], skip_short=True)


def test_swapped_halves_change_places():
    protocol = Protocol(calibration=0.5, stratify=True, splits=2, swap=True)
    first, second = protocol.make_folds([noise_trials(s, n_trials=32) for s in "12"])[0].cases
    assert first.calibration.index.tolist() == second.test.tolist()


def test_the_points_of_a_curve_share_their_test_trials():
    cases = Protocol(calibration=[4, 12]).make_folds(DATASET)[0].cases[:2]
    assert [case.calibration.index.tolist() for case in cases] == [[*range(4)], [*range(12)]]
    assert [case.test.tolist() for case in cases] == [[*range(12, 30)]] * 2


def test_the_first_session_calibrates_across_sessions(caplog):
    caplog.set_level(logging.INFO, "eegtl")
    (case,) = Protocol(name="cross_session", calibration=None).make_folds(DATASET)[0].cases
    assert (case.calibration.trials().session, case.target.session) == ("1", "2")
    assert len(case.calibration.trials()) == len(case.test) == 30
    assert "calibrates, and the later ones test: session 1." in caplog.text


def test_random_draws_are_stratified_and_differ_by_split():
    rare = [noise_trials(s, n_trials=60, y=(np.arange(60) % 6 == 0).astype(int)) for s in "12"]
    protocol = Protocol(name="group", calibration=0.2, stratify=True, splits=2)
    first, _, second, _ = (fold.cases[0].calibration for fold in protocol.make_folds(rare))
    assert first.trials().class_counts().tolist() == [10, 2]
    assert first.index.tolist() != second.index.tolist()


@pytest.mark.parametrize(("amount", "expected"), [(0, 0), (3, 10), (19, 10), (20, 20), (0.5, 10)])
def test_a_speller_calibrates_on_whole_characters(amount, expected):
    assert first_trials(noise_trials(character=np.arange(30) // 10), amount) == expected


@pytest.mark.parametrize(
    ("settings", "dataset", "targets", "message"),
    [
        ({}, DATASET[:2], None, "Only subject 001"),
        ({"calibration": 30}, DATASET, None, "needs 31 trials, but subject 001, session 1 has 30"),
        ({"calibration": 2.5}, DATASET, None, "number of trials or a fraction"),
        ({"folds": 5}, DATASET, None, "only 4 subjects"),
        ({"name": "cross_session"}, DATASET[::2], None, "two sessions"),
        ({"name": "pairwize"}, DATASET, None, "Did you mean 'pairwise'"),
        ({}, DATASET, ["9"], "Unknown target subject '9'"),
    ],
)
def test_mistakes_are_named(settings, dataset, targets, message):
    with pytest.raises(EegtlError, match=message):
        Protocol(**settings).make_folds(dataset, targets=targets)


@pytest.mark.parametrize("name", ["S1", "s01", "S001"])
def test_targets_are_named_as_subjects_are(name):
    dataset = [noise_trials(subject) for subject in ("S01", "S02", "S10")]
    (fold,) = Protocol().make_folds(dataset, targets=[name])
    assert fold.cases[0].target.subject == "S01"
